//! Follows sockets from `connect` or `listen` to their close.

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use aya_log_ebpf::debug;
use bytemuck::Zeroable;
use least_ebpf::config::{counter, hooked};
use least_ebpf::record::{Snapshot, flag};

use crate::kernel::{Ptr, Sock, Task, state};
use crate::maps::{CONFIG, HOOKED, LAYOUT, Priority, SPILLED, count, loaded, report};
use crate::socket::{Origin, Socket, holder, stage};
use crate::{listener, select};

#[btf_tracepoint(function = "inet_sock_set_state")]
fn least_state(ctx: BtfTracePointContext) {
    on_state(&ctx);
}

/// The kernel skips a program that a softirq has interrupted on the same CPU. Its twin then does
/// the work, and otherwise finds it done.
#[btf_tracepoint(function = "inet_sock_set_state")]
fn least_state_twin(ctx: BtfTracePointContext) {
    on_state(&ctx);
}

#[inline(always)]
fn on_state(ctx: &BtfTracePointContext) {
    let sock = Sock(Ptr(ctx.arg(0)));
    let (old, new) = (ctx.arg::<i32>(1) as u8, ctx.arg::<i32>(2) as u8);
    match new {
        state::SYN_SENT | state::LISTEN if sock.is_stream() => claim(sock, new == state::LISTEN),
        state::SYN_RECV if old == state::LISTEN && sock.is_tcp() => listener::inherit(sock),
        // A Fast Open SYN can bear a FIN too.
        state::CLOSE_WAIT if old == state::SYN_RECV && sock.is_tcp() => open(ctx, sock, old),
        state::ESTABLISHED | state::FIN_WAIT1 | state::LAST_ACK | state::CLOSE => {
            // A Fast Open server can send and close before the handshake ends.
            if (new == state::ESTABLISHED || (old, new) == (state::SYN_RECV, state::FIN_WAIT1))
                && sock.is_tcp()
            {
                open(ctx, sock, old);
            }
            if new != state::ESTABLISHED {
                wind_down(ctx, sock, old, new);
            }
            if new == state::CLOSE {
                Socket::forget(sock);
            }
        }
        _ => {}
    }
}

/// `connect` and `listen` run in the caller's context.
#[inline(always)]
fn claim(sock: Sock, listening: bool) {
    let task = Task::current();
    if !task.is_kernel_thread()
        && select::netns(sock.net().inode())
        && select::task(task)
        && let Some(socket) = Socket::create(sock)
    {
        socket.held_by(task, true);
        if listening {
            listener::mark(sock);
        }
    }
}

#[inline(always)]
fn open(ctx: &BtfTracePointContext, sock: Sock, old: u8) {
    let Some(socket) = Socket::selected(sock).filter(|socket| socket.stage == stage::WAITING)
    else {
        return;
    };
    if socket.open(
        sock,
        if old == state::SYN_SENT {
            Origin::Connected
        } else {
            Origin::Accepted
        },
    ) {
        announce(socket, sock, false);
    } else if loaded(&CONFIG.verbose) != 0 && socket.stage == stage::MISSED {
        debug!(ctx, "no room for connection {}", socket.id);
    }
}

#[inline(always)]
fn wind_down(ctx: &BtfTracePointContext, sock: Sock, old: u8, new: u8) {
    const SHUTDOWN_MASK: u8 = 3;
    let Some(socket) = Socket::of(sock).filter(|socket| socket.stage == stage::OPEN) else {
        return;
    };
    // No tracepoint tells who accepted a socket, but `close` and `shutdown` run in its holder's
    // context. An abort by `close` differs from a reset in having shut both directions first.
    // An MPTCP subflow is also shut down from softirq.
    let by_holder = new != state::CLOSE
        || matches!(old, state::ESTABLISHED | state::CLOSE_WAIT)
            && sock.0.get::<u8>(&LAYOUT.shutdown) == SHUTDOWN_MASK;
    let task = Task::current();
    if by_holder
        && socket.holder != holder::SEEN
        && !task.is_kernel_thread()
        && sock.held_as().0 == sock.0
    {
        socket.held_by(task, select::task(task));
    }
    if new == state::CLOSE {
        announce(socket, sock, true);
        if loaded(&CONFIG.verbose) != 0 && socket.flags & flag::DROPPED != 0 {
            debug!(ctx, "connection {} closed with records missing", socket.id);
        }
    }
}

/// Reports a connection's first or last snapshot.
#[inline(never)]
fn announce(socket: &mut Socket, sock: Sock, closing: bool) {
    let mut snapshot = Snapshot::zeroed();
    socket.snapshot(sock, &mut snapshot);
    if closing {
        socket.close(sock, &mut snapshot);
    }
    // SAFETY: the value is copied at once.
    let needs_hooks = match unsafe { HOOKED.get(snapshot.tuple.netns) }.copied() {
        None => true,
        Some(hooks) => hooks == hooked::PLAIN && snapshot.flags & flag::NETFILTER != 0,
    };
    let priority = match needs_hooks {
        true => Priority::Urgent,
        false => Priority::Normal,
    };
    if report(&snapshot, priority) {
        return;
    }
    socket.flags |= flag::DROPPED;
    if closing && SPILLED.insert(snapshot.id, &snapshot, 0).is_err() {
        count(counter::MISSED);
    }
}
