//! When reports come, when a run ends, and the table.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use least_tests::lab::Config;
use least_tests::peer::Step;
use least_tests::watch::Watch;
use least_tests::wire::script::{both, hold_until_resent, lose};
use nix::sys::signal::Signal;

use crate::scene::{Ending, FORTY, Figures, Scene, figures};

const FORTY_AND_STAY: &[Step] = &[Step::Segments(40), Step::Settle];

fn watch(scene: &Scene, options: &[&str]) -> Result<Watch> {
    Watch::start(&[&["--pid", &scene.sender.pid().to_string()], options].concat())
}

fn stopped_by(signal: Signal) -> Result<()> {
    let mut scene = Scene::new(&Config::scripted(), lose([15]))?;
    let mut watch = scene.watch()?;
    let socket = scene.sender.connect(scene.sink)?;
    scene.sender.run(socket, FORTY_AND_STAY)?;
    watch.signal(signal)?;
    figures(41, 1, 1).assert(&Ending::new(&scene.lab, watch.finish()?)?, socket)?;
    Ok(())
}

#[test]
fn a_lost_tail_costs_its_probes_wait_and_lands_in_one_period() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted(), lose([40]))?;
    let ports = format!("7,{0}-{0}", scene.sink.port());
    let options = ["--format=Json", "--interval=100ms", "--port", &ports];
    let watch = watch(&scene, &options)?;
    let socket = scene.sender.connect(scene.sink)?;
    scene.sender.run(socket, FORTY_AND_STAY)?;
    let report = watch.stop()?.report()?;
    let log = scene.lab.link.log()?;
    let truth = log.delayed(socket.local, socket.remote).as_secs_f64() * 1e3;
    let figure = report.summary["delayed_ms"].as_f64().context("no delay")?;
    // `cargo xtask accuracy` holds the figure to its target. Here a busy host must not matter.
    assert!((0.3..3.0).contains(&(figure / truth)), "{figure}, {truth}");
    let periods = report.others.iter().filter(|it| it["type"] == "period");
    let losses = periods
        .map(|it| it.count("lost"))
        .collect::<Result<Vec<_>>>()?;
    assert_eq!(losses.iter().sum::<u64>(), 1, "{losses:?}");
    Ok(())
}

#[test]
fn sigint_reports_open_connections() -> Result<()> {
    stopped_by(Signal::SIGINT)
}

#[test]
fn sigterm_reports_open_connections() -> Result<()> {
    stopped_by(Signal::SIGTERM)
}

#[test]
fn duration_ends_the_run() -> Result<()> {
    // Nothing is sent, for a slow machine could not promise to send it in time.
    let scene = Scene::new(&Config::scripted(), lose([]))?;
    let start = Instant::now();
    let output = watch(&scene, &["--format", "json", "--duration", "1s"])?.finish()?;
    assert!(start.elapsed() >= Duration::from_secs(1));
    assert!(output.report()?.connections.is_empty());
    scene.sender.exit()
}

#[test]
fn interval_reports_on_a_connection_still_open() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted(), lose([15, 55]))?;
    let mut watch = watch(&scene, &["--format", "json", "--interval", "200ms"])?;
    let socket = scene.sender.connect(scene.sink)?;
    scene.sender.run(socket, FORTY_AND_STAY)?;
    let interim = watch
        .wait_for(|row| row.is_of(socket) && row["segments_sent"] == 41 && row["lost"] == 1)?;
    assert_eq!(interim["final"], false);

    scene.sender.run(socket, FORTY)?;
    figures(82, 2, 2).assert(&scene.end(watch)?, socket)?;
    Ok(())
}

#[test]
fn the_table_puts_the_worst_first_and_ends_with_the_findings() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted(), lose([15]))?;
    let watch = watch(&scene, &["--format", "table"])?;
    let mild = scene.sender.transfer(scene.sink, FORTY)?.socket;
    (scene.lab.link).script(both(hold_until_resent(5..=5), lose(25..=28)));
    let worst = scene.sender.transfer(scene.sink, FORTY)?.socket;
    let Ending { log, output } = scene.end(watch)?;
    assert_eq!(Figures::on_link(&log, mild), figures(41, 1, 1));
    assert_eq!(Figures::on_link(&log, worst), figures(45, 5, 4));

    let table = output.stdout;
    assert!(table.lines().all(|line| line.chars().count() <= 100));
    let [worst, mild] = [worst, mild].map(|socket| table.find(&socket.local.to_string()));
    assert!(worst.context("a row is missing")? < mild.context("a row is missing")?);

    let ending: Vec<_> = table
        .lines()
        .skip_while(|line| !line.contains("retransmitted:"))
        .collect();
    // There is a range if the receiver happened to merge two ACKs.
    let counts = "6 retransmitted: 5 really lost (5.81% of all sent";
    assert!(
        ending[0].starts_with(counts) && ending[0].ends_with("), 1 needless."),
        "{table}"
    );
    assert!(ending[2].starts_with("1. The path to 10.77.0.2"), "{table}");
    assert!(!table.contains("Inbound"), "{table}");
    Ok(())
}
