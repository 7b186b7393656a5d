//! A Prometheus on the loopback of a test's namespace, and the HTTP to talk to it.

use std::fs;
use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;

use anyhow::{Context, Result};
use least_tests::DEADLINE;
use least_tests::lab::Netns;
use least_tests::watch::Watch;
use serde_json::{Value, json};

use crate::given;

const ADDRESS: &str = "127.0.0.1:9090";

pub(crate) fn send(netns: &Netns, to: SocketAddr, request: &str) -> Result<TcpStream> {
    let mut stream = netns.enter(|| Ok(TcpStream::connect(to)?))?;
    stream.set_read_timeout(Some(DEADLINE))?;
    stream.write_all(request.as_bytes())?;
    Ok(stream)
}

pub(crate) fn get(netns: &Netns, from: SocketAddr, path: &str) -> Result<String> {
    let stream = send(netns, from, &format!("GET {path} HTTP/1.0\r\n\r\n"))?;
    let response = io::read_to_string(stream)?;
    Ok(response.split_once("\r\n\r\n").context("no body")?.1.into())
}

/// Starts it with one scrape job and one file of rules. It reads them as YAML, which includes JSON.
pub(crate) fn start(netns: &Netns, job: &Value, rules: &Value, dir: &Path) -> Result<Watch> {
    let config = json!({
        "global": {"scrape_interval": "250ms", "evaluation_interval": "250ms"},
        "rule_files": ["rules.yml"],
        "scrape_configs": [job],
    });
    fs::write(dir.join("config.yml"), config.to_string())?;
    fs::write(dir.join("rules.yml"), rules.to_string())?;
    let mut command = netns.command(given("PROMETHEUS")?);
    command.args(["--config.file=config.yml", "--storage.tsdb.path=data"]);
    command.arg(format!("--web.listen-address={ADDRESS}"));
    Watch::spawn(command.current_dir(dir))
}

/// The series that an expression gives now, each with its `metric` and its `value`.
pub(crate) fn series(netns: &Netns, expression: &str) -> Result<Vec<Value>> {
    let encoded: String = expression.bytes().map(|b| format!("%{b:02x}")).collect();
    let path = format!("/api/v1/query?query={encoded}");
    let answer: Value = serde_json::from_str(&get(netns, ADDRESS.parse()?, &path)?)?;
    let series = answer["data"]["result"].as_array().cloned();
    series.with_context(|| format!("{expression} gave {answer}"))
}
