//! Devices on top of devices, where TC ingress runs more than once for each ACK.

use anyhow::Result;
use least_tests::lab::{DEVICE, Medium, Netns, RECEIVER_V4, SENDER_V4};

use crate::trials::Trials;

/// Has `commands` make the device `top`, and moves the address there.
fn stack(trials: &Trials, netns: &Netns, address: std::net::IpAddr, commands: &str) -> Result<()> {
    netns.ip(&format!(
        "route del 10.77.0.0/24
         address del {address}/24 dev {DEVICE}
         {commands}
         link set top up
         address add {address}/24 dev top noprefixroute
         route add 10.77.0.0/24 dev top {}",
        trials.config.route_options()
    ))
}

fn through(near: &str, far: Option<&str>) -> Result<()> {
    let mut trials = Trials::new(Medium::Tap)?;
    stack(&trials, &trials.scene.lab.sender, SENDER_V4, near)?;
    if let Some(far) = far {
        stack(&trials, &trials.scene.lab.receiver, RECEIVER_V4, far)?;
    }
    let watch = trials.scene.watch()?;
    trials.with_and_without_sack()?;
    trials.check(watch)
}

#[test]
fn bridge() -> Result<()> {
    let commands = format!(
        "link add top type bridge
         link set {DEVICE} master top"
    );
    through(&commands, None)
}

#[test]
fn macvlan() -> Result<()> {
    through(&format!("link add top link {DEVICE} type macvlan"), None)
}

#[test]
#[ignore = "needs the bonding module, which the VM has"]
fn bond() -> Result<()> {
    let commands = format!(
        "link add top type bond mode active-backup
         link set {DEVICE} down
         link set {DEVICE} master top"
    );
    through(&commands, None)
}

#[test]
#[ignore = "needs the 8021q module, which the VM has"]
fn vlan() -> Result<()> {
    let commands = format!("link add link {DEVICE} name top type vlan id 7");
    through(&commands, Some(&commands))
}

#[test]
#[ignore = "needs the bonding and 8021q modules, which the VM has"]
fn bridge_on_a_vlan_on_a_bond() -> Result<()> {
    let near = format!(
        "link add name pair type bond mode active-backup
         link set {DEVICE} down
         link set {DEVICE} master pair
         link set pair up
         link add link pair name tagged type vlan id 7
         link add top type bridge
         link set tagged master top up"
    );
    let far = format!("link add link {DEVICE} name top type vlan id 7");
    through(&near, Some(&far))
}
