//! The tool, Prometheus and every client run in the sender's namespace, and talk over its loopback.

use std::fs;
use std::io::Read;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::symlink;
use std::process::Command;

use anyhow::{Context, Result};
use least_tests::lab::{Config, Lab, Netns, RECEIVER_V4};
use least_tests::peer::{Peer, Step};
use least_tests::wait_until;
use least_tests::watch::Watch;
use least_tests::wire::script::{hold_until_resent, lose};
use serde_json::{Value, json};

use crate::packaging::RULES;
use crate::server::{self, get, send};
use crate::{given, source};

/// The tool, with no more capabilities than the systemd unit leaves it.
fn as_the_service(netns: &Netns) -> Result<Command> {
    let unit = fs::read_to_string(source("packaging/least-bpf.service")?)?;
    let allowed = (unit.lines())
        .find_map(|line| line.strip_prefix("CapabilityBoundingSet="))
        .context("the unit bounds no capabilities")?;
    let allowed = allowed
        .replace("CAP_", ",+")
        .replace(' ', "")
        .to_lowercase();
    let mut command = netns.command("setpriv");
    command.args(["--no-new-privs", &format!("--bounding-set=-all{allowed}")]);
    command.arg(Watch::command()?.get_program());
    Ok(command)
}

/// Watches a process, and returns the address that port 0 became.
fn serve(netns: &Netns, pid: u32, group_by: &str) -> Result<(Watch, SocketAddr)> {
    let mut command = as_the_service(netns)?;
    command.args([
        "--pid",
        &pid.to_string(),
        "--listen=0",
        "--group-by",
        group_by,
    ]);
    let watch = Watch::spawn(&mut command)?.watching()?;
    let listeners = netns.run("ss", &["-Hltn"], "")?;
    let address = listeners.split_whitespace().nth(3).context("no listener")?;
    Ok((watch, address.parse()?))
}

/// The value that Prometheus gives for an expression.
fn query(netns: &Netns, expression: &str) -> Result<f64> {
    let series = server::series(netns, expression)?;
    let value = series.first().and_then(|first| first["value"][1].as_str());
    Ok(value
        .with_context(|| format!("{expression} gave nothing"))?
        .parse()?)
}

/// Each of its queries gives a number, with Grafana's variables filled in.
fn check_dashboard(netns: &Netns, text: &str) -> Result<()> {
    let dashboard: Value = serde_json::from_str(text)?;
    let panels = dashboard["panels"].as_array().context("no panels")?;
    let targets = Vec::from_iter(
        panels
            .iter()
            .filter_map(|panel| panel["targets"].as_array())
            .flatten(),
    );
    assert!(targets.len() >= panels.len());
    for target in targets {
        let expression = target["expr"].as_str().context("no query")?;
        let mut expression = expression
            .replace("$instance", ".*")
            .replace("$group", "remote")
            .replace("$__rate_interval", "1m");
        // Its series come with the first drop, and this host has dropped nothing.
        if expression.contains("host_drop_reasons") {
            expression += " or vector(0)";
        }
        wait_until(&expression, || Ok(query(netns, &expression).is_ok()))?;
    }
    Ok(())
}

fn check_metrics(netns: &Netns, page: &str) -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, page)?;
    let mut command = netns.command("sh");
    command.args(["-c", r#""$0" check metrics < "$1""#]);
    let output = Watch::spawn(command.arg(given("PROMTOOL")?).arg(file.path()))?.exited()?;
    assert!(output.status.success(), "{}\n{page}", output.stderr);
    Ok(())
}

#[test]
fn prometheus_learns_what_the_link_dropped_despite_stuck_clients() -> Result<()> {
    let lab = Lab::new(&Config::scripted_with_timeouts())?;
    let netns = &lab.sender;
    let (mut sender, mut receiver) = (Peer::spawn(netns)?, Peer::spawn(&lab.receiver)?);
    let sink = receiver.serve(RECEIVER_V4, &[Step::Drain])?;
    let (watch, address) = serve(netns, sender.pid(), "remote")?;
    assert!(address.ip().is_loopback());
    let dir = tempfile::tempdir()?;
    let job = json!({"job_name": "least-bpf", "static_configs": [{"targets": [address]}]});
    let _prometheus = server::start(netns, &job, &json!({}), dir.path())?;
    let is = |expression: &str, value| Ok(query(netns, expression).is_ok_and(|got| got == value));
    wait_until("the first scrape", || {
        is("sum(least_bpf_segments_lost_total)", 0.0)
    })?;

    let stuck = (0..40).map(|_| send(netns, address, "GET /met"));
    let mut stuck = stuck.collect::<Result<Vec<_>>>()?;
    let mut sockets = Vec::new();
    for script in [lose([5, 6, 20]), hold_until_resent(40..)] {
        lab.link.script(script);
        sockets.push(
            sender
                .transfer(sink, &[Step::Segments(40), Step::Finish])?
                .socket,
        );
    }
    let log = lab.link.drained()?;
    let [mut sent, mut resent, mut dropped] = [0; 3];
    for socket in sockets {
        let truth = log.truth(socket.local, socket.remote);
        sent += truth.segments;
        resent += truth.retransmitted;
        dropped += truth.dropped;
    }
    assert_eq!((sent, resent, dropped), (84, 4, 3), "{log}");
    for (name, labels, truth) in [
        ("segments_sent", "", sent),
        ("segments_retransmitted", "", resent),
        ("segments_lost", "", dropped),
        ("segments_spurious", "", resent - dropped),
        ("timeouts", ",cause='spurious'", 1),
        ("connections", "", 2),
    ] {
        let series = format!("least_bpf_{name}_total{{remote='{RECEIVER_V4}'{labels}}}");
        wait_until(&format!("{series} to be {truth}"), || {
            is(&series, truth as f64)
        })?;
    }
    for doubt in ["events_dropped", "connections_warned", "overcounted"] {
        assert_eq!(query(netns, &format!("sum(least_bpf_{doubt}_total)"))?, 0.0);
    }

    let page = get(netns, address, "/metrics")?;
    check_metrics(netns, &page)?;
    let dashboard = fs::read_to_string(source("packaging/grafana.json")?)?;
    check_dashboard(netns, &dashboard)?;
    let rules = fs::read_to_string(source(RULES)?)? + &dashboard;
    let words = rules.split(|c: char| c != '_' && !c.is_alphanumeric());
    for name in words.filter(|word| word.starts_with("least_bpf_")) {
        // A histogram's series have suffixes.
        let name = name.trim_end_matches("_sum").trim_end_matches("_bucket");
        assert!(page.contains(&format!("# TYPE {name} ")), "no {name}");
    }
    // Nothing has pushed the newest one out, so it is the time limit that ends it.
    assert_eq!(stuck[39].read(&mut [0])?, 0);

    let output = watch.stop()?;
    assert!(output.stderr.contains(&format!("http://{address}/metrics")));
    assert!(output.stdout.lines().count() < 30, "{}", output.stdout);
    Ok(())
}

#[test]
fn an_odd_name_is_a_valid_label_while_its_connection_is_open() -> Result<()> {
    let lab = Lab::new(&Config::scripted())?;
    let dir = tempfile::tempdir()?;
    let program = dir.path().join("a\"}\n\x1b[2J\\");
    symlink(Peer::program()?, &program)?;
    let mut sender = Peer::start(&mut lab.sender.command(program))?;
    let mut receiver = Peer::spawn(&lab.receiver)?;
    let sink = receiver.serve(RECEIVER_V4, &[Step::Drain])?;
    let (_watch, address) = serve(&lab.sender, sender.pid(), "process")?;
    let socket = sender.connect(sink)?;
    sender.run(socket, &[Step::Segments(7), Step::Settle])?;

    let line = r#"least_bpf_segments_sent_total{process="a\"}\\n\\x1b[2J\\\\"} 7"#;
    let page = || get(&lab.sender, address, "/metrics");
    wait_until(line, || Ok(page()?.lines().any(|given| given == line)))?;
    check_metrics(&lab.sender, &page()?)
}

#[test]
fn a_port_in_use_is_refused_before_anything_else() -> Result<()> {
    let netns = Netns::new()?;
    netns.ip("link set lo up")?;
    let taken = netns.enter(|| Ok(TcpListener::bind("127.0.0.1:0")?))?;
    let port = taken.local_addr()?.port().to_string();
    let mut command = netns.command(Watch::command()?.get_program());
    // The selector would fail too, but only once the watch is being set up.
    command.args(["--netns", "/nonexistent", "--listen", &port]);
    let output = Watch::spawn(&mut command)?.exited()?;
    assert_eq!(output.status.code(), Some(1));
    assert!(
        output.stderr.contains("give --listen another port"),
        "{}",
        output.stderr
    );
    Ok(())
}
