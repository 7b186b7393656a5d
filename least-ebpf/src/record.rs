//! What the programs tell user space. No record holds payload.
//!
//! The kinds on the ring differ in size, which is how the reader tells them apart.

use bytemuck::{Pod, Zeroable};

const _: () = assert!(
    size_of::<Segment>() < size_of::<Retransmit>()
        && size_of::<Retransmit>() < size_of::<Ack>()
        && size_of::<Ack>() < size_of::<Dropped>()
        && size_of::<Dropped>() < size_of::<Snapshot>()
);

/// An IPv6 address, or an IPv4-mapped one, in network order.
pub type Address = [u32; 4];

/// One end's view of a connection.
#[repr(C, align(8))]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Tuple {
    /// The inode of the network namespace.
    pub netns: u32,
    /// In network order.
    pub local_port: u16,
    /// In network order.
    pub remote_port: u16,
    /// This end's address.
    pub local: Address,
    /// The peer's address.
    pub remote: Address,
}

/// The process that holds a socket; all zero if unknown.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable, PartialEq, Eq, Hash)]
pub struct Owner {
    /// The id of its cgroup.
    pub cgroup: u64,
    /// Its name, ended by a zero byte.
    pub comm: [u8; 16],
    /// Its pid in the observer's namespace; 0 if it has none there.
    pub pid: u32,
    /// Unused.
    pub padding: u32,
}

/// All that is known of a socket at one moment.
///
/// Counters run from the start of the watch and wrap, so a snapshot makes up for any earlier
/// snapshots that did not fit in the ring.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Snapshot {
    /// `CLOCK_MONOTONIC`, in nanoseconds.
    pub time: u64,
    /// The connection, by a random number. 0 in a snapshot of a namespace, which has only `flags`.
    pub id: u64,
    /// Its addresses, as the socket knows them.
    pub tuple: Tuple,
    /// Its owner.
    pub owner: Owner,
    /// New data that TCP tried to send and this host refused.
    pub refused_bytes: u64,
    /// See [`flag`].
    pub flags: u32,
    /// The socket's `data_segs_out`.
    pub data_segs_out: u32,
    /// The socket's `data_segs_in`.
    pub data_segs_in: u32,
    /// The socket's `total_retrans`.
    pub total_retrans: u32,
    /// The socket's `dsack_dups`.
    pub dsack_dups: u32,
    /// How the tracepoint accounted for `total_retrans`.
    pub traced: Traced,
    /// The current segment size.
    pub mss: u32,
    /// The socket's shortest recent round trip in microseconds; `u32::MAX` if it has none.
    pub rtt_min_us: u32,
    /// The oldest unacknowledged byte.
    pub snd_una: u32,
    /// Bytes written and not yet acknowledged.
    pub unacknowledged: u32,
    /// For how many microseconds ACKs will still be submitted after the close.
    pub linger_us: u32,
    /// The socket's `total_retrans` with no baseline taken off, as other records have it.
    pub retrans_mark: u32,
    /// Bytes of data sent and not yet acknowledged.
    pub in_flight: u32,
    /// The segments that hold `in_flight`; 0 after a reset or a timeout, which empty the queue.
    pub packets_out: u32,
    /// The mean payload of the originals sent since the socket was made.
    pub mean_size: u32,
    /// The mean payload of the segments that were acknowledged.
    pub mean_acked: u32,
    /// At most so many originals were never acknowledged, by the socket's counts.
    pub undelivered: u32,
    /// The socket's `segs_in`.
    pub packets_at_socket: u32,
    /// The packets that moved the ingress program's cursor, counted in the same way.
    pub packets_at_cursor: u32,
    /// Packets that passed TC and did not move the cursor: SYNs, resets, and any that found it locked.
    pub packets_beside_cursor: u32,
    /// The socket's `rcv_ooopack`: segments that it received beyond a hole.
    pub out_of_order: u32,
    /// Inbound segments that the network card merged, and that `data_segs_in` lacks.
    pub merged_segments: u32,
    /// As in [`Inflow`](crate::inflow::Inflow).
    pub possible_tails: u32,
    /// The IP ID that the peer's next packet should bear.
    pub next_ip_id: u32,
    /// The next byte expected from the peer.
    pub rcv_nxt: u32,
    /// For how many ticks the peer's window was closed while data waited.
    pub zero_window: u32,
    /// SYNs or SYN-ACKs that were retransmitted. For a listener, the connections that it turned away.
    pub retries: u32,
    /// How long the handshake took, or has taken so far, in microseconds; 0 if unknown.
    pub handshake_us: u32,
    /// Segments retransmitted before the peer had acknowledged any data.
    pub early_retransmits: u16,
    /// The socket's pending error.
    pub error: u16,
}

/// Retransmitted segments by what they were.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Traced {
    /// Data that went on the path again.
    pub data: u32,
    /// SYNs, SYN-ACKs, bare FINs and Fast Open data that the peer did not take from the SYN.
    pub control: u32,
    /// Probes into a closed window, which `data_segs_out` counts as data.
    pub probes: u32,
    /// Sends that this host refused, on kernels that trace them.
    pub refused: u32,
}

/// Whether this error of `__tcp_retransmit_skb` means that TCP put the retransmission off, and not
/// that the host refused it: the last transmission is still queued, or the window has shrunk.
#[inline(always)]
pub fn is_postponed(error: i32) -> bool {
    const EAGAIN: i32 = 11;
    const EBUSY: i32 = 16;
    error == -EAGAIN || error == -EBUSY
}

/// Bits of [`Snapshot::flags`].
pub mod flag {
    /// The socket has closed, and this is its last snapshot.
    pub const CLOSED: u32 = 1 << 0;
    /// The connection is older than the watch.
    pub const PARTIAL: u32 = 1 << 1;
    /// SACK was agreed.
    pub const SACK: u32 = 1 << 2;
    /// A process outside the selection turned out to have accepted it.
    pub const FOREIGN: u32 = 1 << 3;
    /// A process outside the selection shares the listener, and may have accepted the connection.
    pub const MAYBE_FOREIGN: u32 = 1 << 4;
    /// Some of its records did not fit in the ring.
    pub const DROPPED: u32 = 1 << 5;
    /// Another socket has its addresses, so the ingress program cannot tell which packets are its own.
    pub const UNSEEN: u32 = 1 << 6;
    /// The namespace has netfilter hooks, and so may translate addresses.
    pub const NETFILTER: u32 = 1 << 7;
    /// The socket's `snd_una` is above every ACK that moved the cursor.
    pub const ACKED_PAST_CURSOR: u32 = 1 << 8;
    /// Some of its records of inbound data did not fit in the ring.
    pub const DATA_DROPPED: u32 = 1 << 9;
    /// The peer's IP IDs are sequential.
    pub const SEQUENTIAL_IDS: u32 = 1 << 10;
    /// Timestamps were agreed.
    pub const TIMESTAMPS: u32 = 1 << 11;
    /// The peer sent its SYN-ACK again after the handshake.
    pub const SYN_AGAIN: u32 = 1 << 12;
    /// The peer probed this socket's closed window.
    pub const PROBED: u32 = 1 << 13;
    /// It closed in a state that follows its own FIN.
    pub const AFTER_FIN: u32 = 1 << 14;
    /// The peer opened the connection.
    pub const ACCEPTED: u32 = 1 << 15;
    /// It was closed by its holder, and no reset was seen to arrive.
    pub const ORPHANED: u32 = 1 << 16;
    /// This is no connection, but an attempt at one that has failed or is being retried.
    pub const ATTEMPT: u32 = 1 << 17;
    /// This is no connection, but a listener.
    pub const LISTENER: u32 = 1 << 18;
    /// The socket was in use on another CPU, so its counters may be out of step with each other.
    pub const SOCKET_BUSY: u32 = 1 << 19;
    /// The listener's accept queue has been half full or more.
    pub const QUEUE_CROWDED: u32 = 1 << 20;
    /// It closed while no process held it or had ever done so.
    pub const UNHELD: u32 = 1 << 21;
}

/// One batch of data that went on the path again.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Retransmit {
    /// When TCP began to send it.
    pub time: u64,
    /// The connection.
    pub id: u64,
    /// Its first byte.
    pub seq: u32,
    /// The length of its payload.
    pub len: u32,
    /// The timestamp option's value.
    pub tsval: u32,
    /// The oldest unacknowledged byte.
    pub snd_una: u32,
    /// One past the highest byte sent.
    pub snd_nxt: u32,
    /// The segments between `snd_una` and `snd_nxt`.
    pub packets_out: u32,
    /// As in [`Snapshot`].
    pub rtt_min_us: u32,
    /// The smoothed round trip in microseconds.
    pub srtt_us: u32,
    /// The retransmission timeout in jiffies.
    pub rto: u32,
    /// The socket's `total_retrans`, this batch included.
    pub total_retrans: u32,
    /// How long after `time` pacing lets it leave, in microseconds.
    pub paced_us: u32,
    /// The ticks since the peer last sent data or an ACK.
    pub quiet: u32,
    /// If the path's MTU has fallen since the last retransmission, the segment size before; else 0.
    pub former_mss: u32,
    /// The number of packets.
    pub segments: u16,
    /// The payload of each packet, if there are several.
    pub segment_size: u16,
    /// The congestion state, `TCP_CA_*`.
    pub ca_state: u8,
    /// The timer that is armed, `ICSK_TIME_*`.
    pub pending: u8,
    /// The batch's `TCPCB_*` marks.
    pub sacked: u8,
    /// 1 if the connection uses timestamps.
    pub has_tsval: u8,
    /// 1 if TCP took the loss for congestion, which it does not after an ICMP "too big".
    pub congested: u8,
    /// Unused.
    pub padding: [u8; 3],
}

/// A packet from the peer, or a GRO batch, that was not the one expected.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Segment {
    /// When it arrived.
    pub time: u64,
    /// The connection.
    pub id: u64,
    /// Its sequence number.
    pub seq: u32,
    /// The length of its payload.
    pub len: u32,
    /// One past the highest sequence number before it.
    pub expected: u32,
    /// The timestamp option's value.
    pub tsval: u32,
    /// The ticks since data last came.
    pub pause: u32,
    /// As in [`Snapshot`].
    pub rtt_min_us: u32,
    /// The window that the socket offers, in bytes.
    pub rcv_wnd: u32,
    /// The next byte that the socket expects.
    pub rcv_nxt: u32,
    /// The socket's `segs_in`, since the watch began.
    pub packets: u32,
    /// As in [`Snapshot`].
    pub out_of_order: u32,
    /// Unused.
    pub padding: u32,
    /// The size of the peer's segments, as the socket guesses it.
    pub rcv_mss: u16,
    /// The number of packets.
    pub segments: u16,
    /// The first packet's IPv4 identification.
    pub ip_id: u16,
    /// How far `ip_id` lies beyond the expected IP ID.
    pub id_step: i16,
    /// See [`segment_flag`].
    pub flags: u32,
}

/// Bits of [`Segment::flags`].
pub mod segment_flag {
    /// The peer's IP IDs are sequential, so `id_step` counts packets.
    pub const SEQUENTIAL_IDS: u32 = 1 << 0;
    /// `tsval` is set.
    pub const TSVAL: u32 = 1 << 1;
    /// The peer had nothing to acknowledge since its last packet.
    pub const ONE_WAY: u32 = 1 << 2;
    /// The data before it did not end a write.
    pub const MID_WRITE: u32 = 1 << 3;
    /// The peer's IP IDs have stayed sequential while the connection waited.
    pub const OWN_IDS: u32 = 1 << 4;
    /// The packet found the cursor locked or gone, so `id_step` and `pause` are not set.
    pub const UNORDERED: u32 = 1 << 5;
    /// The socket has closed, so its counters are not set.
    pub const LATE: u32 = 1 << 6;
}

/// A packet of a watched end that this machine's kernel dropped.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Dropped {
    /// When the packet was dropped.
    pub time: u64,
    /// The connection. For a SYN or a SYN-ACK it means nothing.
    pub id: u64,
    /// The addresses as the watched end has them, without its namespace.
    pub tuple: Tuple,
    /// The name of the packet's device, ended by a zero byte; empty if it had none.
    pub device: [u8; 16],
    /// The `skb_drop_reason`.
    pub reason: u32,
    /// The inode of the namespace in which it was dropped; 0 if unknown.
    pub netns: u32,
    /// The number of packets.
    pub segments: u16,
    /// See [`drop_flag`].
    pub flags: u16,
    /// Gives this kind of record a size of its own.
    pub padding: [u32; 3],
}

/// Bits of [`Dropped::flags`]. A packet with neither `DATA` nor `HANDSHAKE` is a pure ACK or a FIN.
pub mod drop_flag {
    /// The packet had payload.
    pub const DATA: u16 = 1 << 0;
    /// It was a SYN or a SYN-ACK.
    pub const HANDSHAKE: u16 = 1 << 1;
    /// It was on its way to the watched end.
    pub const INBOUND: u16 = 1 << 2;
    /// It had yet to leave the watched end's namespace, or had come into it.
    pub const OWN_NAMESPACE: u16 = 1 << 3;
    /// Its other end is watched too, and gets a record of its own.
    pub const BOTH_WATCHED: u16 = 1 << 4;
    /// The kernel gave no general reason, and the code that dropped it is a qdisc's.
    pub const BY_QDISC: u16 = 1 << 5;
    /// The same, but the code is that which resolves neighbours.
    pub const BY_NEIGHBOUR: u16 = 1 << 6;
}

/// The most bytes of options in a TCP header.
pub const MAX_OPTIONS: usize = 40;

/// One segment from the peer.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Ack {
    /// When it arrived.
    pub time: u64,
    /// The connection.
    pub id: u64,
    /// Its header's fields.
    pub this: AckFields,
    /// The fields of the ACK before it, if that ACK was skipped.
    pub previous: AckFields,
    /// One past the highest byte sent.
    pub snd_nxt: u32,
    /// The socket's `total_retrans`, which rises before a retransmission is traced.
    pub total_retrans: u32,
    /// The socket's segment size.
    pub mss: u16,
    /// Skipped ACKs that repeated `previous.ack` with another window.
    pub repeats: u16,
    /// See [`ack_flag`].
    pub flags: u16,
    /// The bytes of `options` in use.
    pub options_len: u16,
    /// The TCP options.
    pub options: [u8; MAX_OPTIONS],
}

/// The fields that tell one ACK from the next, in host order.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct AckFields {
    /// The cumulative acknowledgment.
    pub ack: u32,
    /// The window, unscaled.
    pub window: u16,
    /// The IPv4 identification.
    pub ip_id: u16,
}

/// Bits of [`Ack::flags`].
pub mod ack_flag {
    /// No data and no FIN.
    pub const PURE: u16 = 1 << 0;
    /// `this.ip_id` is set.
    pub const IP_ID: u16 = 1 << 1;
    /// `previous` is set.
    pub const RESUMES: u16 = 1 << 2;
    /// `previous.ip_id` is set.
    pub const PREVIOUS_IP_ID: u16 = 1 << 3;
    /// The socket has closed, so `total_retrans` and `mss` are not set.
    pub const LATE: u16 = 1 << 4;
}

/// A selected thread and its network namespace, or another namespace in which it holds a socket.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Thread {
    /// Its id in the observer's pid namespace; 0 for a socket's namespace.
    pub tid: u32,
    /// The inode of its network namespace; 0 if it is exiting.
    pub netns: u32,
    /// 1 if this pass added its process to the selection.
    pub added: u32,
}
