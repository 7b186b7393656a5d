//! Where the running kernel keeps the fields that the programs read.
//!
//! rustc emits no CO-RE relocations, so user space looks each field up in the kernel's BTF and
//! writes its offset into the object before loading it.

use bytemuck::{Pod, Zeroable};

/// The offset of an optional field that this kernel lacks.
pub const ABSENT: u32 = u32::MAX;

/// A field to look up.
pub struct Field {
    /// The struct, then the members that lead to the field, with dots between them.
    pub path: &'static str,
    /// Its width in bits, which the programs rely on; 0 for an array or a struct.
    pub bits: u32,
    /// Whether the programs work without it.
    pub optional: bool,
}

macro_rules! layout {
    ($($name:ident $path:literal $bits:literal $($optional:ident)?,)*) => {
        /// The offset of each field in bits, in the order of [`FIELDS`].
        #[repr(C)]
        #[derive(Clone, Copy, Pod, Zeroable)]
        pub struct Layout {
            $(#[doc = $path] pub $name: u32,)*
        }

        /// Every field of [`Layout`].
        pub const FIELDS: &[Field] = &[$(Field {
            path: $path,
            bits: $bits,
            optional: !stringify!($($optional)?).is_empty(),
        },)*];
    };
}

layout! {
    family "sock_common.skc_family" 16,
    state "sock_common.skc_state" 8,
    local_v4 "sock_common.skc_rcv_saddr" 32,
    remote_v4 "sock_common.skc_daddr" 32,
    local_v6 "sock_common.skc_v6_rcv_saddr" 0 optional,
    remote_v6 "sock_common.skc_v6_daddr" 0 optional,
    remote_port "sock_common.skc_dport" 16,
    sock_net "sock_common.skc_net.net" 64,
    local_port "inet_sock.inet_sport" 16,
    protocol "sock.sk_protocol" 16,
    sock_type "sock.sk_type" 16,
    shutdown "sock.sk_shutdown" 8,
    sock_socket "sock.sk_socket" 64,
    lock_owned "sock.sk_lock.owned" 32,
    lock_word "sock.sk_lock.slock" 0,
    error "sock.sk_err" 32,
    drops "sock.sk_drops.counter" 32,
    accept_queue "sock.sk_ack_backlog" 32,
    max_accept_queue "sock.sk_max_ack_backlog" 32,
    socket_sock "socket.sk" 64,
    socket_file "socket.file" 64,
    file_private "file.private_data" 64,

    ca_state "inet_connection_sock.icsk_ca_state" 5,
    pending "inet_connection_sock.icsk_pending" 8,
    rto "inet_connection_sock.icsk_rto" 32,
    path_mtu "inet_connection_sock.icsk_pmtu_cookie" 32,
    last_data_tick "inet_connection_sock.icsk_ack.lrcvtime" 32,
    last_ack_tick "tcp_sock.rcv_tstamp" 32,
    ts_recent "tcp_sock.rx_opt.ts_recent" 32,
    rcv_tsval "tcp_sock.rx_opt.rcv_tsval" 32,
    snd_una "tcp_sock.snd_una" 32,
    snd_nxt "tcp_sock.snd_nxt" 32,
    snd_wnd "tcp_sock.snd_wnd" 32,
    rcv_nxt "tcp_sock.rcv_nxt" 32,
    rcv_wnd "tcp_sock.rcv_wnd" 32,
    rcv_mss "inet_connection_sock.icsk_ack.rcv_mss" 16,
    advmss "tcp_sock.advmss" 16,
    rcv_ooopack "tcp_sock.rcv_ooopack" 32,
    segs_in "tcp_sock.segs_in" 32,
    segs_out "tcp_sock.segs_out" 32,
    delivered "tcp_sock.delivered" 32,
    tsq_next "tcp_sock.tsq_node.next" 64,
    write_seq "tcp_sock.write_seq" 32,
    mss "tcp_sock.mss_cache" 32,
    srtt "tcp_sock.srtt_us" 32,
    rtt_min "tcp_sock.rtt_min.s.v" 32,
    packets_out "tcp_sock.packets_out" 32,
    undo_marker "tcp_sock.undo_marker" 32,
    data_segs_out "tcp_sock.data_segs_out" 32,
    data_segs_in "tcp_sock.data_segs_in" 32,
    total_retrans "tcp_sock.total_retrans" 32,
    dsack_dups "tcp_sock.dsack_dups" 32,
    bytes_sent "tcp_sock.bytes_sent" 64,
    bytes_retrans "tcp_sock.bytes_retrans" 64,
    bytes_acked "tcp_sock.bytes_acked" 64,
    tsoffset "tcp_sock.tsoffset" 32,
    usec_ts "tcp_sock.tcp_usec_ts" 1 optional,
    tstamp_ok "tcp_sock.rx_opt.tstamp_ok" 1,
    sack_ok "tcp_sock.rx_opt.sack_ok" 3,
    snd_wscale "tcp_sock.rx_opt.snd_wscale" 4,

    skb_cb "sk_buff.cb" 0,
    skb_len "sk_buff.len" 32,
    skb_sock "sk_buff.sk" 64,
    skb_dev "sk_buff.dev" 64,
    skb_sent "sk_buff.skb_mstamp_ns" 64,
    skb_head "sk_buff.head" 64,
    skb_end "sk_buff.end" 32,
    skb_device_in "sk_buff.skb_iif" 32,
    gso_segs "skb_shared_info.gso_segs" 16,
    skb_mac_len "sk_buff.mac_len" 16,
    skb_network "sk_buff.network_header" 16,
    skb_inner_network "sk_buff.inner_network_header" 16,
    skb_is_tunnelled "sk_buff.encapsulation" 1,
    skb_conntrack "sk_buff._nfct" 64 optional,
    conntrack_tuple "nf_conn.tuplehash.tuple" 0 optional,
    skb_transport "sk_buff.transport_header" 16,
    cb_seq "tcp_skb_cb.seq" 32,
    cb_segs "tcp_skb_cb.tcp_gso_segs" 16,
    cb_segment_size "tcp_skb_cb.tcp_gso_size" 16,
    cb_sacked "tcp_skb_cb.sacked" 8,

    dev_index "net_device.ifindex" 32,
    dev_name "net_device.name" 0,
    dev_net "net_device.nd_net.net" 64,
    net_inode "net.ns.inum" 32,
    net_settings_v4 "net.ipv4.devconf_all" 64,
    forwarding_v4 "ipv4_devconf.data" 32,
    net_settings_v6 "net.ipv6.devconf_all" 64 optional,
    forwarding_v6 "ipv6_devconf.forwarding" 32 optional,
    net_hooks_v4 "net.nf.hooks_ipv4" 0 optional,
    net_hooks_v6 "net.nf.hooks_ipv6" 0 optional,
    seq_private "seq_file.private" 64,
    seq_net "seq_net_private.net" 64,

    task_flags "task_struct.flags" 32,
    task_tid "task_struct.pid" 32,
    task_tgid "task_struct.tgid" 32,
    task_comm "task_struct.comm" 0,
    task_leader "task_struct.group_leader" 64,
    task_parent "task_struct.real_parent" 64,
    task_pid "task_struct.thread_pid" 64,
    task_signal "task_struct.signal" 64,
    task_nsproxy "task_struct.nsproxy" 64,
    task_cgroups "task_struct.cgroups" 64,
    signal_live "signal_struct.live.counter" 32,
    nsproxy_net "nsproxy.net_ns" 64,
    pid_level "pid.level" 32,
    pid_number "pid.numbers.nr" 32,
    pid_namespace "pid.numbers.ns" 64,
    pid_namespace_inode "pid_namespace.ns.inum" 32,
    default_cgroup "css_set.dfl_cgrp" 64,
    cgroup_parent "cgroup.self.parent" 64,
    cgroup_node "cgroup.kn" 64,
    node_id "kernfs_node.id" 64,
}
