//! Addresses that netfilter translates on the sending host, as it does a Kubernetes service's.

use std::net::SocketAddr;

use anyhow::Result;
use least_tests::lab::{DEVICE, Medium, RECEIVER_V6};
use least_tests::peer::Step;

use crate::trials::Trials;

#[test]
fn a_service_address_gives_the_figures_of_a_direct_connection() -> Result<()> {
    let mut trials = Trials::new(Medium::Tun)?;
    let sink = trials.scene.sink;
    let sink_v6 = trials.scene.receiver.serve(RECEIVER_V6, &[Step::Drain])?;
    let service: SocketAddr = "10.96.0.1:80".parse()?;
    let service_v6: SocketAddr = "[fd96::1]:80".parse()?;
    let (near, options) = (&trials.scene.lab.sender, trials.config.route_options());
    near.ip(&format!(
        "route add 10.96.0.1 dev {DEVICE} {options}
         route add fd96::1 dev {DEVICE} {options}"
    ))?;
    let rules = format!(
        "table inet services {{
             chain out {{
                 type nat hook output priority -100
                 ip daddr 10.96.0.1 tcp dport 80 dnat ip to {sink}
                 ip6 daddr fd96::1 tcp dport 80 dnat ip6 to {sink_v6}
             }}
         }}"
    );
    near.run("nft", &["-f", "/dev/stdin"], &rules)?;

    let older = trials.scene.sender.connect(service)?;
    let watch = trials.scene.watch()?;
    trials.with_sack_on(older, sink)?;
    trials.with_sack(sink, sink)?;
    trials.with_sack(service, sink)?;
    trials.with_sack(service_v6, sink_v6)?;
    trials.without_sack(service, sink)?;
    trials.check(watch)
}
