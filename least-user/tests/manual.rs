//! Keeps the manual in step with the program, and the first recordings readable.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

/// Requests over a link that loses and reorders, in format version 1. Never replace it.
const RECORDING: &str = "tests/recordings/v1-lab.least";

type Names = BTreeSet<String>;

fn run(arguments: &[&str]) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_least-bpf"));
    let output = command
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .args(arguments)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn file(path: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

fn objects(more: &[&str]) -> Vec<Value> {
    let text = run(&[&["read", RECORDING, "--format=json"], more].concat());
    text.lines().map(|line| line.parse().unwrap()).collect()
}

fn long_options(text: &str) -> Names {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '-');
    let is_option = |word: &&str| {
        word.strip_prefix("--")
            .is_some_and(|name| name.starts_with(char::is_alphabetic))
    };
    words.filter(is_option).map(String::from).collect()
}

/// What the first `columns` of the tables under a heading put in backticks.
fn listed(page: &str, heading: &str, columns: usize) -> Names {
    let (_, section) = page.split_once(&format!("\n## {heading}\n")).unwrap();
    let rows = section
        .split("\n## ")
        .next()
        .unwrap()
        .lines()
        .filter(|line| line.starts_with('|'));
    let cells = rows.flat_map(|row| row.split('|').skip(1).take(columns));
    cells
        .flat_map(|cell| cell.split('`').skip(1).step_by(2))
        .map(String::from)
        .collect()
}

/// The strings in a source file that look like codes.
fn codes(source: &str) -> Names {
    let is_code = |text: &&str| text.chars().all(|c| c.is_ascii_lowercase() || c == '_');
    file(source)
        .split('"')
        .skip(1)
        .step_by(2)
        .filter(is_code)
        .map(String::from)
        .collect()
}

#[test]
fn a_version_1_recording_gives_what_the_link_did() {
    let [connection, summary] = &objects(&[])[..] else {
        panic!("not one connection")
    };
    let counts = ["segments_sent", "retransmitted", "lost"].map(|field| &connection[field]);
    assert_eq!(counts, [1517, 17, 13]);
    assert_eq!(connection["comm"], "least-peer");
    assert_eq!(summary["warnings"], Value::Array(Vec::new()));
}

#[test]
fn the_gate_and_the_filters_work_on_a_recording() {
    let status = |limit| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_least-bpf"));
        command.current_dir(env!("CARGO_MANIFEST_DIR")).args([
            "read",
            RECORDING,
            "--fail-above",
            limit,
        ]);
        command.output().unwrap().status.code()
    };
    assert_eq!(["0.5%", "1%", "1"].map(status), [Some(3), Some(0), Some(2)]);
    assert_eq!(objects(&["--remote", "10.77.0.0/24"]).len(), 2);
    assert_eq!(objects(&["--port", "1"]).len(), 1);
}

#[test]
fn the_options_are_those_documented() {
    let real = long_options(&(run(&["-h"]) + &run(&["read", "-h"])));
    let recipes = listed(&file("../docs/recipes.md"), "Options", 1);
    let limits = listed(&file("../docs/limits.md"), "Sizes", 3);
    assert_eq!(
        long_options(&Vec::from_iter(&recipes | &limits).join(" ")),
        real
    );
}

#[test]
fn the_fields_are_those_documented() {
    let objects = objects(&["--events", "--group-by=port", "--interval=1s"]);
    let fields = objects
        .iter()
        .flat_map(|object| object.as_object().unwrap().keys().cloned());
    let types = objects
        .iter()
        .map(|object| object["type"].as_str().unwrap().to_owned());
    // The recording has no timeout, inbound row or handshake.
    let others = "timeout backoff outstanding duplicates reordered handshake outcome \
                  syn_retransmits delay_ms";
    let others = others.split(' ').map(String::from);
    let real: Names = fields.chain(types).chain(others).collect();

    let page = file("../docs/report.md");
    let in_words = ["schema", "final"].map(String::from);
    let mut documented = listed(&page, "Fields", 1);
    documented.extend(listed(
        &page.replace("### The objects", "## Objects"),
        "Objects",
        2,
    ));
    documented.extend(in_words);
    assert_eq!(documented, real);
}

#[test]
fn the_codes_are_those_documented() {
    let report = file("../docs/report.md");
    assert_eq!(
        listed(&report, "Warnings", 1),
        codes("../least-core/src/warning.rs")
    );

    let timeouts = objects(&[]).remove(0)["timeouts"].take();
    let causes = timeouts
        .as_object()
        .unwrap()
        .keys()
        .filter(|&cause| cause != "total");
    assert_eq!(
        listed(&report, "Causes of a timeout", 1),
        causes.cloned().collect()
    );

    let mut documented = listed(&file("../docs/how-it-works.md"), "The evidence", 1);
    documented.extend(["needed", "spurious", "needless_and_lost"].map(String::from));
    assert_eq!(documented, codes("../least-core/src/report/verdict.rs"));
}

#[test]
fn every_page_is_in_the_readme_and_every_link_leads_somewhere() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let readme = file("../README.md");
    let pages = std::fs::read_dir(root.join("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let pages: Vec<_> = pages
        .filter(|path| path.extension().is_some_and(|end| end == "md"))
        .collect();
    for page in &pages {
        let name = page.file_name().unwrap().to_str().unwrap();
        assert!(
            readme.contains(&format!("(docs/{name})")),
            "{name} is not in the README"
        );
    }
    for page in pages.into_iter().chain([root.join("README.md")]) {
        let text = std::fs::read_to_string(&page).unwrap();
        for link in text
            .split("](")
            .skip(1)
            .filter(|link| !link.starts_with(['#']) && !link.starts_with("http"))
        {
            let target = link.split([')', '#']).next().unwrap();
            assert!(
                page.with_file_name(target).exists(),
                "{page:?} links to {target}"
            );
        }
    }
}
