//! The live view, in a real terminal.

use std::fs;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use least_tests::lab::Config;
use least_tests::peer::{Socket, Step};
use least_tests::wait_until;
use least_tests::watch::Watch;
use least_tests::wire::script::{Action, lose, on_data};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::scene::Scene;

const FORTY_AND_STAY: &[Step] = &[Step::Segments(40), Step::Settle];
const REPORT: &str = "1 retransmitted: 1 really lost";

/// A tmux server of the test's own, with one shell of 80 by 24.
struct Tmux {
    server: Child,
    directory: TempDir,
}

impl Tmux {
    fn start() -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let server = Self::command(&directory)
            .arg("-D")
            .stdin(Stdio::null())
            .spawn();
        let tmux = Self {
            server: server.context("cannot run tmux")?,
            directory,
        };
        wait_until("tmux to listen", || {
            Ok(tmux.run(&["-N", "show-options", "-s"]).is_ok())
        })?;
        tmux.run(&[
            "new-session",
            "-d",
            "-x",
            "80",
            "-y",
            "24",
            "env",
            "PS1=ready> ",
            "sh",
            "-i",
        ])?;
        tmux.shows(&["ready>"])?;
        Ok(tmux)
    }

    fn command(directory: &TempDir) -> Command {
        let mut command = Command::new("tmux");
        command
            .args(["-u", "-f", "/dev/null", "-S", "socket"])
            .current_dir(directory);
        command
            .env("LC_ALL", "C.UTF-8")
            .env_remove("NO_COLOR")
            .env_remove("TMUX");
        command
    }

    fn run(&self, arguments: &[&str]) -> Result<String> {
        let output = Self::command(&self.directory).args(arguments).output()?;
        ensure!(
            output.status.success(),
            "tmux: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(String::from_utf8(output.stdout)?)
    }

    fn press(&self, keys: &[&str]) -> Result<()> {
        self.run(&[&["send-keys"], keys].concat()).map(drop)
    }

    fn shows(&self, texts: &[&str]) -> Result<String> {
        let mut screen = String::new();
        wait_until("the screen", || {
            screen = self.run(&["capture-pane", "-p", "-J"])?;
            Ok(texts.iter().all(|text| screen.contains(text)))
        })
        .with_context(|| format!("not all of {texts:?} in:\n{screen}"))?;
        Ok(screen)
    }

    /// Types the command that watches the scene's sender, after noting the terminal's settings.
    fn watch(&self, scene: &Scene, before: &str, options: &str) -> Result<()> {
        let (program, pid) = (Watch::command()?, scene.sender.pid());
        let program = program.get_program().display();
        let script = format!("echo $$ >pid; exec env {before} '{program}' -p {pid} {options}");
        fs::write(self.directory.path().join("watch"), script)?;
        self.press(&["stty -g >settings; sh watch", "Enter"])
    }

    fn pid(&self) -> Result<Pid> {
        let pid = fs::read_to_string(self.directory.path().join("pid"))?;
        Ok(Pid::from_raw(pid.trim().parse()?))
    }

    /// Checks that the shell has its screen, its cursor and its settings back.
    fn assert_restored(&self, status: u8) -> Result<()> {
        wait_until("the prompt", || {
            Ok(self.shows(&[])?.trim_end().ends_with("ready>"))
        })?;
        self.press(&[
            "s=$?; stty -g | cmp - settings && echo restored $s.",
            "Enter",
        ])?;
        self.shows(&[&format!("restored {status}.")])?;
        assert_eq!(
            self.run(&["display", "-p", "#{alternate_on} #{cursor_flag}"])?,
            "0 1\n"
        );
        Ok(())
    }
}

impl Drop for Tmux {
    fn drop(&mut self) {
        let _ = self.server.kill();
        let _ = self.server.wait();
    }
}

/// The view of an open connection that has lost one segment in 41.
fn one_loss(environment: &str, options: &str) -> Result<(Tmux, Scene, Socket)> {
    let (tmux, mut scene) = (
        Tmux::start()?,
        Scene::new(&Config::scripted(), lose([15, 55]))?,
    );
    tmux.watch(&scene, environment, options)?;
    tmux.shows(&["Waiting for a connection"])?;
    let socket = scene.sender.connect(scene.sink)?;
    scene.sender.run(socket, FORTY_AND_STAY)?;
    tmux.shows(&[
        "Lost 1 (2.44%)",
        "retransmitted 1",
        "sent 41",
        &socket.remote.to_string(),
    ])?;
    Ok((tmux, scene, socket))
}

#[test]
fn keys_and_resizing_work_and_q_leaves_the_report() -> Result<()> {
    let (tmux, mut scene, socket) = one_loss("", "")?;
    assert!(
        tmux.run(&["capture-pane", "-p", "-e"])?
            .contains("[38;5;1m")
    );
    tmux.press(&["?"])?;
    tmux.shows(&["pause the display"])?;
    tmux.press(&["?", "Enter"])?;
    tmux.shows(&["Triggers       fast 1", "copy 1: needed"])?;
    tmux.press(&["Left", "/", "nobody", "Enter"])?;
    tmux.shows(&["Nothing matches."])?;
    tmux.press(&["Escape"])?;
    tmux.shows(&["1/1"])?;

    tmux.press(&["p"])?;
    tmux.shows(&["PAUSED"])?;
    scene.sender.run(socket, FORTY_AND_STAY)?;
    tmux.run(&["resize-window", "-x", "12", "-y", "3"])?;
    tmux.shows(&["q quit"])?;
    tmux.run(&["resize-window", "-x", "120", "-y", "30"])?;
    tmux.shows(&[&"─".repeat(120), "SENDER -> RECEIVER", "sent 41"])?;
    tmux.press(&["p"])?;
    tmux.shows(&["Lost 2 (2.44%)", "sent 82"])?;

    tmux.press(&["q"])?;
    tmux.assert_restored(0)?;
    let screen = tmux.shows(&["least-bpf: watching", "2 retransmitted: 2 really lost"])?;
    assert!(!screen.contains("copy 1"), "{screen}");
    Ok(())
}

#[test]
fn ctrl_c_and_signals_restore_the_terminal() -> Result<()> {
    for signal in [None, Some(Signal::SIGTERM), Some(Signal::SIGHUP)] {
        let (tmux, _scene, _) = one_loss("NO_COLOR=1", "")?;
        assert!(!tmux.run(&["capture-pane", "-p", "-e"])?.contains("[38;"));
        match signal {
            Some(signal) => kill(tmux.pid()?, signal)?,
            None => tmux.press(&["C-c"])?,
        }
        tmux.assert_restored(0)?;
        tmux.shows(&[REPORT])?;
    }
    Ok(())
}

#[test]
fn ctrl_z_gives_the_terminal_back_until_fg() -> Result<()> {
    let (tmux, scene, _) = one_loss("", "")?;
    tmux.press(&["C-z"])?;
    tmux.assert_restored(128 + Signal::SIGTSTP as u8)?;
    tmux.press(&["fg", "Enter"])?;
    tmux.shows(&["Lost 1 (2.44%)"])?;
    scene.sender.exit()?;
    tmux.assert_restored(0)?;
    tmux.shows(&[REPORT]).map(drop)
}

#[test]
fn log_messages_wait_for_the_view_to_end() -> Result<()> {
    let (tmux, mut scene, socket) = one_loss("", "")?;
    scene.lab.link.script(on_data(|_, _| Action::Drop));
    scene.sender.run(socket, &[Step::Segments(1)])?;
    scene.sender.exit()?;
    let screen = tmux.shows(&["the last process has exited", "q quit"])?;
    assert!(
        screen.starts_with("least-bpf  pid") && !screen.contains("least-bpf:"),
        "{screen}"
    );
    tmux.press(&["q"])?;
    tmux.assert_restored(0)?;
    let history = tmux.run(&["capture-pane", "-p", "-J", "-S", "-"])?;
    assert!(
        history.contains("\nleast-bpf: the last process has exited"),
        "{history}"
    );
    Ok(())
}

#[test]
fn a_terminal_that_goes_away_ends_the_run() -> Result<()> {
    let (tmux, _scene, _) = one_loss("", "")?;
    let stat = format!("/proc/{}/stat", tmux.pid()?);
    drop(tmux);
    wait_until("least-bpf to exit", || {
        Ok(fs::read_to_string(&stat)
            .ok()
            .is_none_or(|stat| stat.contains(") Z ")))
    })
}

#[test]
fn the_plain_table_stays_where_the_view_does_not_belong() -> Result<()> {
    let scene = Scene::new(&Config::scripted(), lose([]))?;
    for (environment, options) in [
        ("TERM=dumb", ""),
        ("", "--events"),
        ("", "--interval 1h"),
        ("", "--format table"),
        ("", "</dev/null"),
    ] {
        let tmux = Tmux::start()?;
        tmux.watch(&scene, environment, options)?;
        tmux.shows(&["least-bpf: watching"])?;
        // Only a terminal that was left alone echoes.
        tmux.press(&["quiet"])?;
        tmux.shows(&["Ctrl-C stops it", "\nquiet"])?;
        tmux.press(&["C-c"])?;
        tmux.shows(&["No TCP connection matched"])?;
    }
    Ok(())
}
