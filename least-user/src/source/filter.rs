//! Narrows a run by port and by peer.

use ipnet::IpNet;

/// A connection must match one entry of each list that has any.
#[derive(Clone, Debug, Default)]
pub(crate) struct Filter {
    /// The local or the remote port.
    pub(crate) ports: Vec<u16>,
    /// The peer's address.
    pub(crate) remotes: Vec<IpNet>,
}
