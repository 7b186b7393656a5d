//! Reads the kernel's structures at the offsets that the loader found.

use core::ffi::c_void;

use aya_ebpf::helpers::{bpf_probe_read_kernel, generated};
use bytemuck::Pod;
use least_ebpf::config::FIRST_PID_NAMESPACE;
use least_ebpf::layout::ABSENT;
use least_ebpf::record::{Address, Owner, Tuple};

use crate::maps::{CONFIG, LAYOUT, loaded};

/// Values of `sk_state`.
pub(crate) mod state {
    pub(crate) const ESTABLISHED: u8 = 1;
    pub(crate) const SYN_SENT: u8 = 2;
    pub(crate) const SYN_RECV: u8 = 3;
    pub(crate) const FIN_WAIT1: u8 = 4;
    pub(crate) const FIN_WAIT2: u8 = 5;
    pub(crate) const CLOSE: u8 = 7;
    pub(crate) const CLOSE_WAIT: u8 = 8;
    pub(crate) const LAST_ACK: u8 = 9;
    pub(crate) const LISTEN: u8 = 10;
    pub(crate) const CLOSING: u8 = 11;
}

pub(crate) const IPPROTO_TCP: u8 = 6;
const IPPROTO_MPTCP: u16 = 262;
const SHUTDOWN_MASK: u8 = 3;

/// `CLOCK_MONOTONIC`, in nanoseconds.
#[inline(always)]
pub(crate) fn now() -> u64 {
    // SAFETY: the helper takes no argument.
    unsafe { generated::bpf_ktime_get_ns() }
}

/// The kernel's count of ticks, which costs next to nothing to read.
#[inline(always)]
pub(crate) fn tick() -> u32 {
    // SAFETY: the helper takes no argument.
    unsafe { generated::bpf_jiffies64() as u32 }
}

/// Converts microseconds to ticks, and adds one for the part of a tick that has already passed.
#[inline(always)]
pub(crate) fn ticks(micros: u32) -> u32 {
    whole_ticks(micros) + 1
}

/// Converts microseconds to ticks, rounded down.
#[inline(always)]
pub(crate) fn whole_ticks(micros: u32) -> u32 {
    micros / loaded(&CONFIG.jiffy_us).max(1)
}

/// An IPv4 address in its IPv6 form.
#[inline(always)]
pub(crate) fn mapped(address: u32) -> Address {
    [0, 0, 0xffff_u32.to_be(), address]
}

/// An address in the kernel. Reading through a bad one gives zeros.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Ptr(pub(crate) *mut c_void);

impl Ptr {
    #[inline(always)]
    pub(crate) fn is_null(self) -> bool {
        self.0.is_null()
    }

    /// The address `bytes` further on.
    #[inline(always)]
    pub(crate) fn add(self, bytes: usize) -> Ptr {
        Ptr(self.0.wrapping_byte_add(bytes))
    }

    /// The address of a field.
    #[inline(always)]
    pub(crate) fn at(self, field: &'static u32) -> Ptr {
        self.add(loaded(field) as usize / 8)
    }

    #[inline(always)]
    pub(crate) fn read<T: Pod>(self) -> T {
        let mut value = core::mem::MaybeUninit::<T>::uninit();
        // SAFETY: the helper checks the source, and fills all of `value`, with zeros if it faults.
        // Any bytes are a valid `T`.
        unsafe {
            let size = size_of::<T>() as u32;
            generated::bpf_probe_read_kernel(value.as_mut_ptr().cast(), size, self.0);
            value.assume_init()
        }
    }

    #[inline(always)]
    pub(crate) fn get<T: Pod>(self, field: &'static u32) -> T {
        self.at(field).read()
    }

    /// A bit field of up to 8 bits; 0 if this kernel lacks it.
    #[inline(always)]
    pub(crate) fn bits(self, field: &'static u32, width: u32) -> u8 {
        match loaded(field) {
            ABSENT => 0,
            offset => (self.get::<u16>(field) >> (offset % 8)) as u8 & ((1 << width) - 1) as u8,
        }
    }

    /// The pointer in a field.
    #[inline(always)]
    pub(crate) fn follow(self, field: &'static u32) -> Ptr {
        // SAFETY: the helper checks the source.
        let pointer = unsafe { bpf_probe_read_kernel(self.at(field).0.cast::<*mut c_void>()) };
        Ptr(pointer.unwrap_or_default())
    }

    /// A field without a helper's cost, for a pointer whose type the verifier knows.
    #[inline(always)]
    pub(crate) fn get_typed<T: Pod>(self, field: &'static u32) -> T {
        // SAFETY: the verifier checks this load against BTF, and the kernel guards it from faults.
        unsafe { self.at(field).0.cast::<T>().read_volatile() }
    }

    /// A pointer in a field without a helper's cost, for a pointer whose type the verifier knows.
    #[inline(always)]
    pub(crate) fn follow_typed(self, field: &'static u32) -> Ptr {
        // SAFETY: the verifier checks this load against BTF, and the kernel guards it from faults.
        Ptr(unsafe { self.at(field).0.cast::<*mut c_void>().read_volatile() })
    }
}

/// A `struct net`.
#[derive(Clone, Copy)]
pub(crate) struct Net(pub(crate) Ptr);

impl Net {
    #[inline(always)]
    pub(crate) fn inode(self) -> u32 {
        self.0.get(&LAYOUT.net_inode)
    }

    /// Whether it forwards packets, over IPv4 or IPv6.
    #[inline(always)]
    pub(crate) fn forwards(self) -> bool {
        let is_set = |settings, forwarding: &'static u32| {
            loaded(forwarding) != ABSENT && self.0.follow(settings).get::<u32>(forwarding) != 0
        };
        // `forwarding` is the first of the settings for IPv4.
        is_set(&LAYOUT.net_settings_v4, &LAYOUT.forwarding_v4)
            || is_set(&LAYOUT.net_settings_v6, &LAYOUT.forwarding_v6)
    }

    /// Whether anything hooks `NF_INET_LOCAL_IN`, as every kind of netfilter NAT does.
    #[inline(always)]
    pub(crate) fn has_netfilter(self) -> bool {
        let hooked = |hooks: &'static u32| {
            loaded(hooks) != ABSENT && self.0.at(hooks).add(8).read::<u64>() != 0
        };
        hooked(&LAYOUT.net_hooks_v4) || hooked(&LAYOUT.net_hooks_v6)
    }
}

/// A `struct sock`, and for TCP the structures that extend it.
#[derive(Clone, Copy)]
pub(crate) struct Sock(pub(crate) Ptr);

impl Sock {
    #[inline(always)]
    pub(crate) fn u32(self, field: &'static u32) -> u32 {
        self.0.get(field)
    }

    #[inline(always)]
    pub(crate) fn state(self) -> u8 {
        self.0.get(&LAYOUT.state)
    }

    #[inline(always)]
    pub(crate) fn address(self) -> u64 {
        self.0.0 as u64
    }

    /// The socket behind this one's file: itself, its MPTCP parent, or null if it has no file.
    #[inline(always)]
    pub(crate) fn file_sock(self) -> Sock {
        let file = self.0.follow(&LAYOUT.sock_socket);
        if file.is_null() {
            return Sock(file);
        }
        Sock(file.follow(&LAYOUT.socket_sock))
    }

    /// Casts to a full TCP socket. The verifier must already know that the pointer is a socket.
    #[inline(always)]
    pub(crate) fn as_tcp(self) -> Option<Tcp> {
        // SAFETY: the verifier checks that this is a socket. Null for a request or a time-wait one.
        let tcp = Ptr(unsafe { generated::bpf_skc_to_tcp_sock(self.0.0) }.cast());
        (!tcp.is_null()).then_some(Tcp(tcp))
    }

    /// Whether it is a TCP socket, or an MPTCP one that stands for its subflows.
    #[inline(always)]
    pub(crate) fn is_stream(self) -> bool {
        const SOCK_STREAM: u16 = 1;
        let protocol: u16 = self.0.get(&LAYOUT.protocol);
        (protocol == IPPROTO_TCP.into() || protocol == IPPROTO_MPTCP)
            && self.0.get::<u16>(&LAYOUT.sock_type) == SOCK_STREAM
    }

    /// Whether a listener's accept queue is half full or more.
    #[inline(always)]
    pub(crate) fn is_crowded(self) -> bool {
        self.u32(&LAYOUT.accept_queue) >= self.u32(&LAYOUT.max_accept_queue) / 2
    }

    #[inline(always)]
    pub(crate) fn has_sack(self) -> bool {
        self.0.bits(&LAYOUT.sack_ok, 3) != 0
    }

    #[inline(always)]
    pub(crate) fn net(self) -> Net {
        Net(self.0.follow(&LAYOUT.sock_net))
    }

    /// The value of the timestamp option at `time`.
    #[inline(always)]
    pub(crate) fn tsval_at(self, time: u64) -> u32 {
        ((time / self.timestamp_tick()) as u32).wrapping_add(self.u32(&LAYOUT.tsoffset))
    }

    /// The unit of the timestamp option, in nanoseconds.
    #[inline(always)]
    pub(crate) fn timestamp_tick(self) -> u64 {
        if self.0.bits(&LAYOUT.usec_ts, 1) != 0 {
            1000
        } else {
            1_000_000
        }
    }
}

/// A `struct tcp_sock` whose type the verifier knows, so that a field takes one load.
#[derive(Clone, Copy)]
pub(crate) struct Tcp(pub(crate) Ptr);

impl Tcp {
    #[inline(always)]
    pub(crate) fn sock(self) -> Sock {
        Sock(self.0)
    }

    #[inline(always)]
    pub(crate) fn u32(self, field: &'static u32) -> u32 {
        self.0.get_typed(field)
    }

    #[inline(always)]
    pub(crate) fn u64(self, field: &'static u32) -> u64 {
        self.0.get_typed(field)
    }

    /// In `inet_sock_set_state`, this is still the old state.
    #[inline(always)]
    pub(crate) fn state(self) -> u8 {
        self.0.get_typed(&LAYOUT.state)
    }

    #[inline(always)]
    pub(crate) fn srtt_us(self) -> u32 {
        self.u32(&LAYOUT.srtt) >> 3
    }

    #[inline(always)]
    pub(crate) fn netns(self) -> u32 {
        let net = self.0.follow_typed(&LAYOUT.sock_net);
        net.get_typed(&LAYOUT.net_inode)
    }

    /// The local and the remote port, in network order.
    #[inline(always)]
    pub(crate) fn ports(self) -> [u16; 2] {
        let port = |field| self.0.get_typed(field);
        [port(&LAYOUT.local_port), port(&LAYOUT.remote_port)]
    }

    #[inline(always)]
    pub(crate) fn read_tuple(self, tuple: &mut Tuple) {
        const AF_INET6: u16 = 10;
        tuple.netns = self.netns();
        [tuple.local_port, tuple.remote_port] = self.ports();
        if self.0.get_typed::<u16>(&LAYOUT.family) == AF_INET6 {
            tuple.local = self.0.get(&LAYOUT.local_v6);
            tuple.remote = self.0.get(&LAYOUT.remote_v6);
        } else {
            tuple.local = mapped(self.u32(&LAYOUT.local_v4));
            tuple.remote = mapped(self.u32(&LAYOUT.remote_v4));
        }
    }

    /// Whether a process or a softirq holds its lock.
    #[inline(always)]
    pub(crate) fn is_locked(self) -> bool {
        self.u32(&LAYOUT.lock_owned) | self.0.get::<u32>(&LAYOUT.lock_word) != 0
    }

    /// Whether both directions are shut down, as they are after `close`.
    #[inline(always)]
    pub(crate) fn is_shut_down(self) -> bool {
        self.0.get_typed::<u8>(&LAYOUT.shutdown) == SHUTDOWN_MASK
    }

    /// Whether `snd_nxt` includes a FIN.
    #[inline(always)]
    pub(crate) fn has_sent_fin(self) -> bool {
        !matches!(
            self.state(),
            state::ESTABLISHED | state::SYN_SENT | state::SYN_RECV | state::CLOSE_WAIT
        ) && self.u32(&LAYOUT.snd_nxt) == self.u32(&LAYOUT.write_seq)
    }

    /// Bytes counted as sent for the first time.
    #[inline(always)]
    pub(crate) fn original_bytes(self) -> u64 {
        (self.u64(&LAYOUT.bytes_sent)).wrapping_sub(self.u64(&LAYOUT.bytes_retrans))
    }

    /// [`Tcp::original_bytes`] less the sequence space that data has used. This grows only when the
    /// host refuses a send, since TCP then counts the same bytes as new data again.
    #[inline(always)]
    pub(crate) fn excess_bytes(self) -> u64 {
        let in_flight = (self.u32(&LAYOUT.snd_nxt)).wrapping_sub(self.u32(&LAYOUT.snd_una));
        let used = self.u64(&LAYOUT.bytes_acked).wrapping_add(in_flight.into());
        (self.original_bytes().wrapping_sub(used)).wrapping_add(self.has_sent_fin().into())
    }
}

/// A `struct task_struct`.
#[derive(Clone, Copy)]
pub(crate) struct Task(pub(crate) Ptr);

impl Task {
    #[inline(always)]
    pub(crate) fn current() -> Task {
        // SAFETY: the helper takes no argument.
        let address = unsafe { generated::bpf_get_current_task() };
        Task(Ptr(address as *mut c_void))
    }

    /// The pid of its process in the first pid namespace.
    #[inline(always)]
    pub(crate) fn tgid(self) -> u32 {
        self.0.get(&LAYOUT.task_tgid)
    }

    #[inline(always)]
    pub(crate) fn is_leader(self) -> bool {
        self.0.get::<u32>(&LAYOUT.task_tid) == self.tgid()
    }

    #[inline(always)]
    pub(crate) fn is_kernel_thread(self) -> bool {
        const PF_KTHREAD: u32 = 0x0020_0000;
        self.0.get::<u32>(&LAYOUT.task_flags) & PF_KTHREAD != 0
    }

    /// Whether every thread of its process has begun to exit.
    #[inline(always)]
    pub(crate) fn has_exited(self) -> bool {
        let signal = self.0.follow(&LAYOUT.task_signal);
        signal.get::<u32>(&LAYOUT.signal_live) == 0
    }

    #[inline(always)]
    pub(crate) fn net(self) -> Net {
        let nsproxy = self.0.follow(&LAYOUT.task_nsproxy);
        Net(nsproxy.follow(&LAYOUT.nsproxy_net))
    }

    /// Its `struct cgroup` in the v2 hierarchy.
    #[inline(always)]
    pub(crate) fn cgroup(self) -> Ptr {
        let css_set = self.0.follow(&LAYOUT.task_cgroups);
        css_set.follow(&LAYOUT.default_cgroup)
    }

    /// Its thread id in the observer's pid namespace; 0 if it has none there.
    #[inline(never)]
    pub(crate) fn visible_id(self) -> u32 {
        const MAX_PID_NS_LEVEL: u32 = 32;
        const UPID_SIZE: usize = 16;
        if loaded(&CONFIG.pid_namespace) == FIRST_PID_NAMESPACE {
            return self.0.get(&LAYOUT.task_tid);
        }
        let pid = self.0.follow(&LAYOUT.task_pid);
        let deepest: u32 = pid.get(&LAYOUT.pid_level);
        for level in 0..MAX_PID_NS_LEVEL + 1 {
            let upid = pid.add(level as usize * UPID_SIZE);
            let namespace = upid.follow(&LAYOUT.pid_namespace);
            let inode: u32 = namespace.get(&LAYOUT.pid_namespace_inode);
            if inode == loaded(&CONFIG.pid_namespace) {
                return upid.get(&LAYOUT.pid_number);
            }
            if level >= deepest {
                break;
            }
        }
        0
    }

    #[inline(never)]
    pub(crate) fn read_owner(self, owner: &mut Owner) {
        let leader = Task(self.0.follow(&LAYOUT.task_leader));
        owner.cgroup = cgroup_id(self.cgroup());
        owner.comm = leader.0.get(&LAYOUT.task_comm);
        owner.pid = leader.visible_id();
    }
}

/// The id of a `struct cgroup`, which is also its directory's inode.
#[inline(always)]
pub(crate) fn cgroup_id(cgroup: Ptr) -> u64 {
    cgroup.follow(&LAYOUT.cgroup_node).get(&LAYOUT.node_id)
}
