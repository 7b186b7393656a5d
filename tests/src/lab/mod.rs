//! Two network namespaces, joined by a link in user space whose log is the ground truth.
//!
//! Nothing here touches the host's own network, so any number of labs can run at once.

mod config;
mod device;
mod firewall;
mod link;
mod netns;
pub mod smoltcp;
pub mod veth;

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Result;

pub use config::{Config, ReceiverKind};
pub use device::{DEVICE, Medium};
pub use link::Link;
pub use netns::Netns;

use crate::wire::Wire;

/// The sender's IPv4 address.
pub const SENDER_V4: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 77, 0, 1));
/// The receiver's IPv4 address.
pub const RECEIVER_V4: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 77, 0, 2));
/// The sender's IPv6 address.
pub const SENDER_V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0xfd77, 0, 0, 0, 0, 0, 0, 1));
/// The receiver's IPv6 address.
pub const RECEIVER_V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0xfd77, 0, 0, 0, 0, 0, 0, 2));
/// An IPv4 address that the sender routes to the receiver's side, free for a [`smoltcp::Server`].
pub const SMOLTCP_V4: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 77, 0, 3));
/// The same for IPv6.
pub const SMOLTCP_V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0xfd77, 0, 0, 0, 0, 0, 0, 3));

/// Packets that a device keeps for the link. An overflow would be loss that no log shows.
const DEVICE_QUEUE: u32 = 20_000;
/// How long GRO waits for more, in nanoseconds. A TUN device would else flush at every write.
const GRO_WAIT: &str = "200000";

/// The two namespaces and the link. Dropping it removes them.
pub struct Lab {
    /// The link.
    pub link: Link,
    /// The side to watch.
    pub sender: Netns,
    /// The far side.
    pub receiver: Netns,
}

impl Lab {
    /// Builds a lab, which takes root and `ip`.
    pub fn new(config: &Config) -> Result<Self> {
        let (sender, near) = side(config, SENDER_V4, SENDER_V6, false)?;
        let (receiver, far) = side(config, RECEIVER_V4, RECEIVER_V6, config.gro)?;
        receiver.sysctl(config.receiver.sysctls())?;
        let wire = Wire::new(&config.path, config.seed);
        Ok(Self {
            link: Link::start([near, far], config, wire)?,
            sender,
            receiver,
        })
    }
}

fn side(config: &Config, v4: IpAddr, v6: IpAddr, gro: bool) -> Result<(Netns, File)> {
    let netns = Netns::new()?;
    let device = netns.enter(|| config.medium.open(gro))?;
    netns.sysctl(&config.sysctls())?;
    if gro {
        netns.sysfs(&format!("{DEVICE}/gro_flush_timeout"), GRO_WAIT)?;
    }
    let (mtu, options) = (config.mtu, config.route_options());
    let mut commands = format!(
        "link set lo up
         link set {DEVICE} mtu {mtu} txqueuelen {DEVICE_QUEUE} up
         address add {v4}/24 dev {DEVICE} noprefixroute
         route add 10.77.0.0/24 dev {DEVICE} {options}\n"
    );
    if mtu >= 1280 {
        commands += &format!(
            "address add {v6}/64 dev {DEVICE} noprefixroute nodad
             route add fd77::/64 dev {DEVICE} {options}"
        );
    }
    netns.ip(&commands)?;
    Ok((netns, device))
}
