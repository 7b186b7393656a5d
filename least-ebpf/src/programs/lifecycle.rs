//! Follows sockets from `connect` or `listen` to their close.

use aya_ebpf::EbpfContext;
use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use least_ebpf::config::{counter, hooked};
use least_ebpf::record::{Snapshot, Tuple, flag};

use crate::explain::{Why, explain};
use crate::kernel::{Ptr, Sock, Task, Tcp, now, state};
use crate::maps::{HOOKED, LAYOUT, Priority, SPILLED, count, submit};
use crate::socket::{Socket, holder, stage};
use crate::verifier::zeroed;
use crate::{attempt, listener, select};

#[btf_tracepoint(function = "inet_sock_set_state")]
fn least_state(ctx: BtfTracePointContext) {
    on_state(&ctx);
}

/// The kernel does not re-enter a program that a softirq has interrupted on the same CPU. This
/// second program then handles the event. Otherwise it finds the work done, and changes nothing.
#[btf_tracepoint(function = "inet_sock_set_state")]
fn least_state_backup(ctx: BtfTracePointContext) {
    on_state(&ctx);
}

/// The old and the new state. They are read anew after each branch, so that the verifier's paths merge.
#[inline(always)]
fn states(ctx: &BtfTracePointContext) -> (u8, u8) {
    // SAFETY: the context is an array of the tracepoint's three arguments.
    let argument = |index| unsafe { ctx.as_ptr().cast::<u64>().add(index).read_volatile() as u8 };
    (argument(1), argument(2))
}

#[inline(always)]
fn on_state(ctx: &BtfTracePointContext) {
    let sock = Sock(Ptr(ctx.arg(0)));
    let (old, new) = states(ctx);
    let Some(tcp) = sock.as_tcp() else {
        // An MPTCP socket stands for its subflows.
        match new {
            state::SYN_SENT | state::LISTEN if sock.is_stream() => {
                select_for_caller(sock, sock.net().inode());
            }
            state::CLOSE => Socket::forget(sock),
            _ => {}
        }
        return;
    };
    match (old, new) {
        (_, state::SYN_SENT) => {
            if let Some(socket) = select_for_caller(sock, tcp.netns()) {
                socket.connected_at = now();
                attempt::note(tcp);
            }
        }
        (_, state::LISTEN) => {
            if let Some(socket) = select_for_caller(sock, tcp.netns()) {
                socket.flags = flag::LISTENER;
                socket.base_retrans = tcp.u32(&LAYOUT.drops);
                listener::enter(tcp, Some(&socket.owner));
            }
        }
        (state::LISTEN, state::SYN_RECV) => listener::inherit(tcp),
        // A Fast Open SYN can bear a FIN, and its server can send and close before the handshake ends.
        (_, state::ESTABLISHED) | (state::SYN_RECV, state::CLOSE_WAIT | state::FIN_WAIT1) => {
            open(tcp)
        }
        _ => {}
    }
    let (old, new) = states(ctx);
    if !matches!(new, state::FIN_WAIT1 | state::LAST_ACK | state::CLOSE) {
        return;
    }
    let socket = Socket::current(tcp);
    if new != state::CLOSE && socket.as_ref().is_none_or(|it| it.stage == stage::WAITING) {
        count_if_selected(tcp);
        return;
    }
    let Some(socket) = socket else { return };
    if socket.stage == stage::OPEN {
        note_closer(socket, tcp, old, new);
        if states(ctx).1 == state::CLOSE {
            submit_snapshot(socket, tcp, true);
        }
    } else if matches!(old, state::SYN_SENT | state::LISTEN) {
        end_unconnected(socket, tcp);
        if states(ctx).0 == state::LISTEN {
            // If another listener shares the port, the next sweep enters that again.
            listener::enter(tcp, None);
        }
    }
    if states(ctx).1 == state::CLOSE {
        Socket::forget(sock);
    }
}

/// Counts a connection that its holder is closing, and that should have been watched and was not.
#[inline(never)]
fn count_if_selected(tcp: Tcp) -> bool {
    zeroed!(let tuple: Tuple);
    let is_selected = select::netns(tcp.netns()) && select::task(Task::current()) && {
        tcp.read_tuple(tuple);
        select::tuple(tuple)
    };
    if is_selected {
        count(counter::UNOPENED);
    }
    is_selected
}

/// Makes an entry for a socket if the current task, which called `connect` or `listen`, is selected.
#[inline(always)]
fn select_for_caller(sock: Sock, netns: u32) -> Option<&'static mut Socket> {
    let task = Task::current();
    let is_selected = select::netns(netns) && !task.is_kernel_thread() && select::task(task);
    let socket = Socket::begin(sock, is_selected)?;
    socket.note_holder(task, true);
    Some(socket)
}

#[inline(always)]
fn open(tcp: Tcp) {
    let Some(socket) = Socket::selected(tcp) else {
        return explain(Why::NotSelected, tcp.ports());
    };
    if socket.stage == stage::WAITING && socket.open(tcp) {
        submit_snapshot(socket, tcp, false);
    }
}

#[inline(always)]
fn note_closer(socket: &mut Socket, tcp: Tcp, old: u8, new: u8) {
    // No tracepoint tells who accepted a socket, but `close` and `shutdown` run in its holder's
    // context. An abort by `close` differs from a reset in having shut both directions first.
    // An MPTCP subflow is also shut down from softirq.
    let by_holder = new != state::CLOSE
        || matches!(old, state::ESTABLISHED | state::CLOSE_WAIT) && tcp.is_shut_down();
    if by_holder && socket.holder != holder::SEEN {
        let task = Task::current();
        if !task.is_kernel_thread() && tcp.sock().file_sock().address() == tcp.sock().address() {
            socket.note_holder(task, select::task(task));
        }
    }
}

/// Submits an attempt that has failed, or a listener's last count.
#[inline(never)]
fn end_unconnected(socket: &mut Socket, tcp: Tcp) -> bool {
    zeroed!(let snapshot: Snapshot);
    socket.snapshot_unconnected(tcp, true, snapshot) && submit(snapshot, Priority::Low)
}

/// Submits a connection's first or last snapshot, and tells whether it fitted in the ring.
#[inline(never)]
fn submit_snapshot(socket: &mut Socket, tcp: Tcp, closing: bool) -> bool {
    zeroed!(let snapshot: Snapshot);
    socket.snapshot(tcp, snapshot);
    let mut priority = Priority::Normal;
    if closing {
        socket.close(tcp, snapshot);
    } else {
        // SAFETY: the value is copied at once.
        let hooks = unsafe { HOOKED.get(snapshot.tuple.netns) }.copied();
        if hooks != Some(hooked::TRANSLATING) && tcp.sock().net().has_netfilter() {
            snapshot.flags |= flag::NETFILTER;
        }
        // User space must attach to a new namespace, or start to follow NAT, without delay.
        if hooks.is_none() || snapshot.flags & flag::NETFILTER != 0 {
            priority = Priority::Urgent;
        }
    }
    if submit(snapshot, priority) {
        return true;
    }
    socket.flags |= flag::DROPPED;
    if closing && SPILLED.insert(snapshot.id, &*snapshot, 0).is_err() {
        count(counter::MISSED);
    }
    false
}
