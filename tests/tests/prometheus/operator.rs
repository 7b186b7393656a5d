//! The PodMonitor, under a real Prometheus that scrapes a real least-bpf.
//!
//! There is no cluster. `scrape_job` turns the PodMonitor into relabelling rules as Prometheus
//! Operator does (`generatePodMonitorConfig` in its `pkg/prometheus/promcfg.go`), and `target` gives
//! the labels that Kubernetes' service discovery would find on a pod of the DaemonSet.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use least_tests::lab::Netns;
use least_tests::peer::{Peer, Step};
use least_tests::wait_until;
use least_tests::watch::Watch;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::packaging::RULES;
use crate::{server, source};

const TOOL: &str = "127.0.0.1:19464";
// Where the DaemonSet's pod runs, and what it is called.
const NODE: &str = "node-1";
const NAMESPACE: &str = "monitoring";
const OWN_POD: &str = "least-bpf-x7k2p";
/// The names and UIDs of the pods that it watches, in the namespace `shop`.
const PODS: [(&str, &str); 2] = [
    ("checkout", "0b3c9f0e-6d1a-4c1e-9a57-2f6f3c1d7e44"),
    ("cart", "7e1d2a90-44b7-4f0a-8c3e-91d5b6a2f803"),
];

/// A PodMonitor's `spec`. A field that `scrape_job` does not translate is an error.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Monitor {
    selector: Selector,
    job_label: Option<String>,
    pod_metrics_endpoints: [Endpoint; 1],
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Selector {
    match_labels: BTreeMap<String, String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Endpoint {
    port: String,
    relabelings: Vec<Relabeling>,
}

/// Read with the Operator's names, and written with those of Prometheus.
#[derive(Deserialize, Serialize)]
#[serde(rename_all(deserialize = "camelCase"), deny_unknown_fields)]
struct Relabeling {
    #[serde(skip_serializing_if = "Option::is_none")]
    action: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    source_labels: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    target_label: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    regex: Option<String>,
}

fn yaml(path: &str) -> Result<Value> {
    let text = fs::read_to_string(source(path)?)?;
    serde_yaml_ng::from_str(&text).with_context(|| format!("cannot parse {path}"))
}

/// The name under which service discovery gives a pod's label.
fn discovered(label: &str) -> String {
    let label = label.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    format!("__meta_kubernetes_pod_label_{label}")
}

fn target() -> Result<Value> {
    let daemon_set = yaml("packaging/daemonset.yml")?;
    let pod = &daemon_set["spec"]["template"];
    let container = &pod["spec"]["containers"][0];
    let mut labels = json!({
        "__meta_kubernetes_namespace": NAMESPACE,
        "__meta_kubernetes_pod_name": OWN_POD,
        "__meta_kubernetes_pod_node_name": NODE,
        "__meta_kubernetes_pod_container_name": container["name"],
        "__meta_kubernetes_pod_container_port_name": container["ports"][0]["name"],
    });
    for (label, value) in pod["metadata"]["labels"].as_object().context("no labels")? {
        labels[discovered(label)] = value.clone();
    }
    Ok(json!({"targets": [TOOL], "labels": labels}))
}

fn scrape_job(name: &str, monitor: &Monitor) -> Result<Value> {
    let keep = |label: &str, value: &str| json!({"action": "keep", "source_labels": [label], "regex": value});
    let copy = |from: &str, to: &str| json!({"source_labels": [from], "regex": "(.+)", "target_label": to});
    let set = |label: &str, value: &str| json!({"target_label": label, "replacement": value});
    let [endpoint] = &monitor.pod_metrics_endpoints;

    let mut rules = Vec::new();
    for (label, value) in &monitor.selector.match_labels {
        rules.push(keep(&discovered(label), value));
    }
    rules.extend([
        keep("__meta_kubernetes_pod_container_port_name", &endpoint.port),
        copy("__meta_kubernetes_namespace", "namespace"),
        copy("__meta_kubernetes_pod_container_name", "container"),
        copy("__meta_kubernetes_pod_name", "pod"),
        set("job", &format!("{NAMESPACE}/{name}")),
    ]);
    if let Some(label) = &monitor.job_label {
        rules.push(copy(&discovered(label), "job"));
    }
    rules.push(set("endpoint", &endpoint.port));
    for relabeling in &endpoint.relabelings {
        rules.push(serde_json::to_value(relabeling)?);
    }
    Ok(json!({
        "job_name": format!("podMonitor/{NAMESPACE}/{name}/0"),
        "static_configs": [target()?],
        "relabel_configs": rules,
    }))
}

/// The shipped rules without their waiting times, and two more. Once `Up` or `Down` fires, the
/// shipped ones have been evaluated in that state for a second, so a silent one will stay silent.
fn rules() -> Result<Value> {
    let mut file = yaml(RULES)?;
    let rules = file["groups"][0]["rules"].as_array_mut();
    let rules = rules.context("no rules")?;
    for rule in rules.iter_mut() {
        rule["for"] = "0s".into();
    }
    rules.push(json!({"alert": "Up", "expr": "up == 1", "for": "1s"}));
    rules.push(json!({"alert": "Down", "expr": "up == 0", "for": "1s"}));
    Ok(file)
}

/// The dashboard's query for loss by service, with Grafana's variables filled in.
fn loss_by_pod() -> Result<String> {
    let dashboard = yaml("packaging/grafana.json")?;
    let panels = dashboard["panels"].as_array().context("no panels")?;
    let query = (panels.iter())
        .filter_map(|panel| panel["targets"][0]["expr"].as_str())
        .find(|query| query.contains("$group"))
        .context("no panel is by group")?;
    Ok(query
        .replace("$instance", ".*")
        .replace("$group", "pod")
        .replace("$__rate_interval", "1m"))
}

/// A cgroup with one below it for each of `PODS`. Declare it before its members, since only an
/// empty one can be removed.
struct Kubepods(PathBuf);

impl Kubepods {
    fn new(netns: &Netns) -> Result<Self> {
        let roots = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"].map(Path::new);
        let root = (roots.iter())
            .find(|root| root.join("cgroup.controllers").exists())
            .context("cgroup2 is not mounted")?;
        let name = format!("least-{}-{}-kubepods", std::process::id(), netns.inode()?);
        let kubepods = Self(root.join(name));
        for (_, uid) in PODS {
            fs::create_dir_all(kubepods.pod(uid))?;
        }
        Ok(kubepods)
    }

    fn pod(&self, uid: &str) -> PathBuf {
        self.0.join(format!("pod{uid}"))
    }
}

impl Drop for Kubepods {
    fn drop(&mut self) {
        for (_, uid) in PODS {
            let _ = fs::remove_dir(self.pod(uid));
        }
        let _ = fs::remove_dir(&self.0);
    }
}

/// Watches the pods with room for one group. `logs` is its `/var/log`, in a mount namespace of its own.
fn watch_pods(netns: &Netns, kubepods: &Kubepods, logs: &Path) -> Result<Watch> {
    let mut command = netns.command("unshare");
    command.args(["--mount", "sh", "-c"]);
    command.arg(r#"mount --bind "$0" /var/log && exec "$@""#);
    command.arg(logs).arg(Watch::command()?.get_program());
    command.args(["--listen", TOOL, "--group-by=pod", "--max-metric-groups=1"]);
    Watch::spawn(command.arg("--cgroup").arg(&kubepods.0))?.watching()
}

/// The values that a label has in what an expression gives.
fn values(netns: &Netns, label: &str, expression: &str) -> Result<Vec<String>> {
    let series = server::series(netns, expression)?;
    let values = (series.iter()).filter_map(|series| series["metric"][label].as_str());
    Ok(Vec::from_iter(BTreeSet::from_iter(
        values.map(String::from),
    )))
}

/// What a user of the dashboard and the alerts is shown.
struct Shown {
    pods: Vec<String>,
    containers: Vec<String>,
    hosts: Vec<String>,
    alerts_past_the_cap: Vec<String>,
    alerts_when_stopped: Vec<String>,
}

/// Two pods send data, of which the second is past the cap on groups. Then least-bpf stops.
fn shown_with(amend: impl FnOnce(&mut Monitor)) -> Result<Shown> {
    let manifest = yaml("packaging/podmonitor.yml")?;
    let name = manifest["metadata"]["name"].as_str().context("no name")?;
    let mut monitor = Monitor::deserialize(&manifest["spec"])?;
    amend(&mut monitor);

    let netns = &Netns::new()?;
    netns.ip("link set lo up")?;
    let dir = tempfile::tempdir()?;
    let kubepods = Kubepods::new(netns)?;
    let mut senders = Vec::new();
    for (pod, uid) in PODS {
        fs::create_dir_all(dir.path().join(format!("pods/shop_{pod}_{uid}")))?;
        let sender = Peer::spawn(netns)?;
        let members = kubepods.pod(uid).join("cgroup.procs");
        fs::write(members, sender.pid().to_string())?;
        senders.push(sender);
    }
    let mut receiver = Peer::spawn(netns)?;
    let sink = receiver.serve(Ipv4Addr::LOCALHOST.into(), &[Step::Drain])?;
    let watch = watch_pods(netns, &kubepods, dir.path())?;
    for (sender, group) in senders.iter_mut().zip(["shop/checkout", "(all others)"]) {
        sender.transfer(sink, &[Step::Segments(3), Step::Finish])?;
        let line = format!("least_bpf_connections_total{{pod=\"{group}\"}} 1");
        wait_until(&line, || {
            Ok(server::get(netns, TOOL.parse()?, "/metrics")?.contains(&line))
        })?;
    }

    let job = scrape_job(name, &monitor)?;
    let _prometheus = server::start(netns, &job, &rules()?, dir.path())?;
    let wait_for = |expression: &str| {
        wait_until(expression, || {
            Ok(server::series(netns, expression).is_ok_and(|series| !series.is_empty()))
        })
    };
    let alerts_when = |state: &str| {
        wait_for(&format!(
            "ALERTS{{alertstate='firing',alertname='{state}'}}"
        ))?;
        let firing = "ALERTS{alertstate='firing',alertname=~'LeastBpf(TooManyGroups|Down)'}";
        values(netns, "alertname", firing)
    };
    let alerts_past_the_cap = alerts_when("Up")?;
    let panel = loss_by_pod()?;
    wait_for(&panel)?;
    let pods = values(netns, "pod", &panel)?;
    let containers = values(netns, "container", "least_bpf_connections_total")?;
    let hosts = values(netns, "instance", "least_bpf_refreshes_total")?;
    watch.stop()?;
    Ok(Shown {
        pods,
        containers,
        hosts,
        alerts_past_the_cap,
        alerts_when_stopped: alerts_when("Down")?,
    })
}

#[test]
fn our_pod_monitor_keeps_the_pod_label_and_both_alerts() -> Result<()> {
    let shown = shown_with(|_| ())?;
    assert_eq!(shown.pods, ["(all others)", "(unknown)", "shop/checkout"]);
    // The target has no such label, so that of `--group-by container` would survive too.
    assert_eq!(shown.containers, [""; 0]);
    assert_eq!(shown.hosts, [NODE]);
    assert_eq!(shown.alerts_past_the_cap, ["LeastBpfTooManyGroups"]);
    assert_eq!(shown.alerts_when_stopped, ["LeastBpfDown"]);
    Ok(())
}

#[test]
fn the_operators_defaults_lose_the_pod_label_and_both_alerts() -> Result<()> {
    let shown = shown_with(|monitor| {
        monitor.job_label = None;
        monitor.pod_metrics_endpoints[0].relabelings.clear();
    })?;
    assert_eq!(shown.pods, [OWN_POD]);
    assert_eq!(shown.containers, ["least-bpf"]);
    assert_eq!(shown.hosts, [TOOL]);
    assert_eq!(shown.alerts_past_the_cap, [""; 0]);
    assert_eq!(shown.alerts_when_stopped, [""; 0]);
    Ok(())
}
