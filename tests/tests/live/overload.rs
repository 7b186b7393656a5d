//! Full buffers and stalled readers: counted and warned of, with `retransmitted` still right.

use std::io::{self, PipeReader, PipeWriter, Write};
use std::process::Stdio;
use std::thread;

use anyhow::{Result, anyhow};
use least_tests::lab::Config;
use least_tests::peer::{Socket, Step};
use least_tests::watch::Watch;
use least_tests::wire::script::lose;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::Signal;

use crate::bpf::tc_state;
use crate::mixed::{self, MIXED, assert_right_or_warned, warns};
use crate::scene::{Ending, FORTY, Figures, Scene, figures};

fn watch(scene: &Scene, options: &[&str], pipe: Option<PipeWriter>) -> Result<Watch> {
    let mut command = Watch::command()?;
    command.args(["--pid", &scene.sender.pid().to_string(), "--format", "json"]);
    let stdout = pipe.map_or_else(Stdio::piped, Into::into);
    Watch::spawn_into(command.args(options), stdout)?.watching()
}

/// Transfers whose records far exceed a ring of 4K. The last one stays open.
fn flood(scene: &mut Scene) -> Result<Vec<Socket>> {
    let mut sockets = Vec::new();
    for _ in 0..12 {
        // A port each, so that no two connections share an address tuple.
        let sink = scene.receiver.serve(scene.sink.ip(), &[Step::Drain])?;
        sockets.push(scene.sender.transfer(sink, FORTY)?.socket);
    }
    let open = scene.sender.connect(scene.sink)?;
    scene
        .sender
        .run(open, &[Step::Segments(40), Step::Settle])?;
    sockets.push(open);
    Ok(sockets)
}

fn assert_reconciled(ending: &Ending, sockets: &[Socket]) -> Result<()> {
    let report = ending.output.report()?;
    for &socket in sockets {
        assert_eq!(Figures::on_link(&ending.log, socket), MIXED);
        assert_right_or_warned(report.of(socket)?, "events_dropped")?;
        assert_eq!(report.of(socket)?["partial"], false);
    }
    assert!(report.summary.count("events_dropped")? > 0);
    assert!(warns(&report.summary, "events_dropped"));
    assert_eq!(report.summary["connections_missed"], 0);
    Ok(())
}

#[test]
fn a_stopped_reader_and_a_full_ring() -> Result<()> {
    let mut scene = mixed::scene()?;
    let mut watch = watch(&scene, &["--ring-size", "4K"], None)?;
    watch.signal(Signal::SIGSTOP)?;
    let sockets = flood(&mut scene)?;
    watch.signal(Signal::SIGCONT)?;
    watch.wait_for(|row| row.is_of(sockets[11]))?;
    // The warning stays with the rows that earned it.
    let clean = scene.receiver.serve(scene.sink.ip(), &[Step::Drain])?;
    let later = scene
        .sender
        .transfer(clean, &[Step::Segments(5), Step::Finish])?;
    let ending = Ending::new(&scene.lab, watch.stop()?)?;

    figures(5, 0, 0).assert(&ending, later.socket)?;
    assert_reconciled(&ending, &sockets)
}

/// A pipe that is full from the start, with blanks that JSON allows.
fn full_pipe() -> Result<(PipeReader, PipeWriter)> {
    let (reader, mut writer) = io::pipe()?;
    let room = fcntl(&writer, FcntlArg::F_SETPIPE_SZ(1))?;
    writer.write_all(&vec![b' '; room as usize])?;
    Ok((reader, writer))
}

#[test]
fn with_its_output_blocked_it_still_drains_the_ring() -> Result<()> {
    let mut scene = mixed::scene()?;
    let (reader, writer) = full_pipe()?;
    let watch = watch(
        &scene,
        &["--ring-size", "32K", "--interval", "100ms"],
        Some(writer),
    )?;
    let sockets = flood(&mut scene)?;
    let reading = thread::spawn(|| io::read_to_string(reader));
    let mut output = watch.stop()?;
    output.stdout = reading
        .join()
        .map_err(|_| anyhow!("the reader panicked"))??;
    let ending = Ending::new(&scene.lab, output)?;
    sockets
        .into_iter()
        .try_for_each(|socket| MIXED.assert(&ending, socket).map(drop))
}

#[test]
fn with_its_output_blocked_it_answers_a_signal_and_says_what_is_missing() -> Result<()> {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let mut scene = mixed::scene()?;
        let (_reader, writer) = full_pipe()?;
        let mut watch = watch(&scene, &[], Some(writer))?;
        scene.sender.transfer(scene.sink, FORTY)?;
        watch.signal(signal)?;
        let output = watch.exited()?;
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        assert!(
            output
                .stderr
                .contains("2 lines of the report were not written"),
            "{output:?}"
        );
    }
    Ok(())
}

#[test]
fn a_closed_pipe_ends_the_run_quietly() -> Result<()> {
    let scene = mixed::scene()?;
    let before = tc_state(&scene.lab.sender)?;
    let (reader, writer) = io::pipe()?;
    let watch = watch(&scene, &[], Some(writer))?;
    drop(reader);
    let output = watch.finish()?;
    assert_eq!(output.stderr.lines().count(), 1, "{output:?}");
    assert_eq!(tc_state(&scene.lab.sender)?, before);
    Ok(())
}

#[test]
fn a_full_table() -> Result<()> {
    let mut scene = mixed::scene()?;
    let watch = watch(&scene, &["--max-connections", "2"], None)?;
    let [first, second] = [(); 2].map(|()| scene.sender.connect(scene.sink));
    let mut watched = vec![first?, second?];
    for _ in 0..3 {
        MIXED.assert_socket(&scene.sender.transfer(scene.sink, FORTY)?);
    }
    for &socket in &watched {
        scene.sender.run(socket, FORTY)?;
    }
    watched.push(scene.sender.transfer(scene.sink, FORTY)?.socket);
    let ending = scene.end(watch)?;

    for socket in watched {
        MIXED.assert(&ending, socket)?;
    }
    let report = ending.output.report()?;
    assert_eq!(report.connections.len(), 3);
    assert_eq!(report.summary["connections_missed"], 3);
    assert!(warns(&report.summary, "connections_missed"));
    Ok(())
}

#[test]
fn a_download_after_one_resent_request_stays_off_the_ring() -> Result<()> {
    let (request, response) = (100, 1000 * 1448);
    let mut scene = Scene::new(&Config::scripted_with_timeouts(), lose([1]))?;
    let server = scene
        .receiver
        .serve(scene.sink.ip(), &[Step::Answer { request, response }])?;
    let watch = watch(&scene, &["-v"], None)?;
    let ask = Step::Ask {
        count: 1,
        request,
        response,
    };
    let socket = scene.sender.transfer(server, &[ask, Step::Finish])?.socket;
    let ending = scene.end(watch)?;
    figures(2, 1, 1).assert(&ending, socket)?;

    let said = ending
        .output
        .stderr
        .split(" records came through the ring")
        .next();
    let records: u32 = said
        .and_then(|said| said.rsplit(' ').next())
        .unwrap_or_default()
        .parse()?;
    assert!(records < 10, "{records} records");
    Ok(())
}
