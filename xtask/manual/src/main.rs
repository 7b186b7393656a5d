//! Writes the man pages into `DIR/man` and the completions into `DIR/completions`.

use std::path::PathBuf;
use std::{env, fs};

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::{Generator, Shell};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

const NAME: &str = "least-bpf";
const SEE_ALSO: &str = "ss(8), tcpdump(8), and the manual in /usr/share/doc/least-bpf";

fn main() -> Result<()> {
    let dir = PathBuf::from(env::args_os().nth(1).context("usage: least-manual DIR")?);
    let (man, completions) = (dir.join("man"), dir.join("completions"));
    fs::create_dir_all(&man)?;
    fs::create_dir_all(&completions)?;
    for (name, page) in pages()? {
        fs::write(man.join(name), page)?;
    }
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        fs::write(completions.join(shell.file_name(NAME)), completion(shell)?)?;
    }
    Ok(())
}

fn completion(shell: Shell) -> Result<String> {
    let full = least_user::command_line();
    // With `-- COMMAND` left in, zsh would take a subcommand's name for it.
    let mut command = Command::new(NAME)
        .version(env!("CARGO_PKG_VERSION"))
        .args(full.get_arguments().filter(|arg| !arg.is_last_set()))
        .subcommands(full.get_subcommands());
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, NAME, &mut script);
    let script = String::from_utf8(script)?;
    Ok(match shell {
        // clap_complete spells the name's hyphen in two ways, so that no subcommand would match.
        Shell::Bash => script.replace("least__subcmd__bpf", "least__bpf"),
        // argparse fails on an option that awaits its value, and no value would be offered.
        Shell::Fish => script.replace("or return\n", "or return 0\n"),
        _ => script,
    })
}

/// The file name and the text of a page for the command, and of one for each subcommand.
fn pages() -> Result<Vec<(String, String)>> {
    let mut top = least_user::command_line()
        .disable_help_subcommand(true)
        .subcommand_help_heading("SUBCOMMANDS");
    top.build();
    let source = format!("least-bpf {}", env!("CARGO_PKG_VERSION"));
    let page = |command: &Command| {
        // An empty date would be left out, and the source would take its place.
        let man = Man::new(command.clone()).date("\"\"").source(&source);
        let mut text = Vec::new();
        man.render_title(&mut text)?;
        man.render_name_section(&mut text)?;
        man.render_synopsis_section(&mut text)?;
        man.render_description_section(&mut text)?;
        if command.has_subcommands() {
            man.render_subcommands_section(&mut text)?;
        }
        man.render_options_section(&mut text)?;
        closing_sections(command).to_writer(&mut text)?;
        Ok((man.get_filename(), String::from_utf8(text)?))
    };
    [&top]
        .into_iter()
        .chain(top.get_subcommands())
        .map(page)
        .collect()
}

/// What follows the options in `--help`. clap_mangen would run it all into one paragraph.
fn closing_sections(command: &Command) -> Roff {
    let text = command.get_after_long_help().or(command.get_after_help());
    let text = text.map(ToString::to_string).unwrap_or_default();
    let mut roff = Roff::new();
    for line in text.lines().filter(|line| !line.is_empty()) {
        if !line.starts_with(' ') {
            let heading = line.trim_end_matches(':');
            roff.control("SH", [heading.to_uppercase().as_str()]);
        } else if let Some(example) = line.strip_prefix("    ") {
            roff.control("nf", [])
                .text([bold(example)])
                .control("fi", []);
        } else if let Some((term, meaning)) = line.trim().split_once("  ") {
            roff.control("TP", [])
                .text([bold(term)])
                .text([roman(meaning.trim())]);
        } else {
            roff.control("TP", []).text([roman(line.trim())]);
        }
    }
    roff.control("SH", ["SEE ALSO"]);
    if command.has_subcommands() {
        roff.text([roman(SEE_ALSO)]);
    } else {
        roff.text([roman("least-bpf(1)")]);
    }
    roff
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bash_completes_the_options_of_a_subcommand() -> Result<()> {
        let script = completion(Shell::Bash)?
            + "COMP_WORDS=(least-bpf read --ev) COMP_CWORD=2
               _least__bpf least-bpf --ev read
               echo ${COMPREPLY[*]}";
        let output = std::process::Command::new("bash")
            .args(["-c", &script])
            .output()?;
        assert_eq!(String::from_utf8(output.stdout)?, "--events\n");
        Ok(())
    }

    #[test]
    fn the_pages_hold_examples_statuses_and_subcommands() -> Result<()> {
        let (names, texts): (Vec<_>, Vec<_>) = pages()?.into_iter().unzip();
        assert_eq!(
            names,
            [
                "least-bpf.1",
                "least-bpf-read.1",
                "least-bpf-compare.1",
                "least-bpf-probe.1",
                "least-bpf-check.1"
            ]
        );
        for part in [
            ".SH EXAMPLES",
            ".SH SUBCOMMANDS",
            // An example that ends like a heading.
            "backup.tar host:",
            ".SH \"EXIT STATUS\"",
            r"least\-bpf\-read(1)",
            r"\-\-pid",
        ] {
            assert!(texts[0].contains(part), "no {part} in:\n{}", texts[0]);
        }
        assert!(texts[1].contains(".SH EXAMPLES"));
        Ok(())
    }
}
