//! What user space tells the programs.

use bytemuck::{Pod, Zeroable};

use crate::record::Address;

/// The most ranges of ports, and the most networks, that one run can select.
pub const MAX_FILTERS: usize = 16;

/// The inode of the host's own pid namespace.
pub const FIRST_PID_NAMESPACE: u32 = 0xefff_fffc;

/// Fixed at load time, so that the verifier prunes whatever a run does not use.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Config {
    /// 1 if only the subtrees of the cgroups in `CGROUPS` are selected.
    pub by_cgroup: u64,
    /// The size of the ring in bytes.
    pub ring_size: u64,
    /// The inode of the selected network namespace; 0 for any.
    pub netns: u32,
    /// The inode of the observer's pid namespace, in which all pids are given.
    pub pid_namespace: u32,
    /// 1 if only the processes in the `TARGETS` map are selected.
    pub by_pid: u32,
    /// 1 if `tcp_retransmit_skb` has an error argument, and so fires on failure too.
    pub traces_failures: u32,
    /// 1 to log through aya-log.
    pub verbose: u32,
    /// How many of `ports` are set; 0 for any port.
    pub port_count: u32,
    /// How many of `remotes` are set; 0 for any peer.
    pub remote_count: u32,
    /// The length of the kernel's tick, in microseconds.
    pub jiffy_us: u32,
    /// How many arguments `kfree_skb` has: 3 with a reason, and 4 with the receiving socket too.
    pub drop_arguments: u32,
    /// 1 if the iterator over sockets holds each one's lock.
    pub sweeps_lock: u32,
    /// The [`drop_trait`]s of each `skb_drop_reason`; 0 if it never means a loss.
    pub drop_traits: [u8; 256],
    /// Ranges of local or remote ports: the first, and how many follow it.
    pub ports: [[u16; 2]; MAX_FILTERS],
    /// The peers' networks.
    pub remotes: [Network; MAX_FILTERS],
}

/// A range of addresses.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Network {
    /// The first address.
    pub address: Address,
    /// The bits that must match.
    pub mask: Address,
}

/// Bits of [`Config::drop_traits`]. A reason with any of them can mean that TCP has lost a packet.
pub mod drop_trait {
    /// It always does, and nothing else is special.
    pub const LOSS: u8 = 1 << 0;
    /// It comes as a packet arrives, before the kernel has noted by which device.
    pub const ON_ARRIVAL: u8 = 1 << 1;
    /// The packet lay in a socket's queue, whose links have overwritten the pointer to its device.
    pub const QUEUED_IN_SOCKET: u8 = 1 << 2;
    /// It means a loss only if it comes from certain functions.
    pub const IF_BY_CALLER: u8 = 1 << 3;
    /// It means a loss only for new data whose timestamp is far too old.
    pub const IF_ANCIENT: u8 = 1 << 4;
}

/// A key of the `HOMES` map, whose value is the watched namespace that has the address.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Home {
    /// An address of one of its interfaces.
    pub address: Address,
    /// That namespace, or [`Home::ANYWHERE`]. Each address is entered in both ways, since several
    /// namespaces can have it.
    pub netns: u32,
}

impl Home {
    /// Stands for whichever namespace has the address.
    pub const ANYWHERE: u32 = 0;
}

/// Values of the `TARGETS` and `SEEDS` maps.
pub mod target {
    /// A selected process that still runs.
    pub const LIVE: u32 = 1;
    /// A selected process that has exited. It stays selected while the kernel closes its files.
    pub const EXITED: u32 = 2;
    /// A process that is not selected itself, but whose future children are.
    pub const PARENT: u32 = 3;
}

/// Values of the `HOOKED` map, which holds the network namespaces that user space knows of.
pub mod hooked {
    /// The program that follows NAT is not attached.
    pub const PLAIN: u32 = 1;
    /// The program that follows NAT is attached.
    pub const TRANSLATING: u32 = 2;
}

/// Indices into the `COUNTERS` map.
pub mod counter {
    /// Records that did not fit in the ring.
    pub const DROPPED: u32 = 0;
    /// Connections and processes that did not fit in a map.
    pub const MISSED: u32 = 1;
    /// Selected connections that began to close while they were not watched.
    pub const UNOPENED: u32 = 2;
    /// The size of the map.
    pub const COUNT: u32 = 3;
}

/// The tables of sockets and of flows, whose maps user space makes.
pub mod table {
    /// The index of the map that is there from the start.
    pub const SMALL: u32 = 0;
    /// The index of the map that is added when the small one may fill up.
    pub const LARGE: u32 = 1;
    /// The size of the programs' `Socket`, whose key is its address. They assert all three sizes.
    pub const SOCKET_SIZE: usize = 160;
    /// The size of a flow's entry, whose key is a [`Tuple`](crate::record::Tuple).
    pub const FLOW_SIZE: usize = 168;
    /// The size of a closed connection's entry, whose key is a `Tuple` too.
    pub const CLOSED_SIZE: usize = 40;
}
