//! With `-v`, tells why a socket or a packet was passed over.

use aya_log_ebpf::debug;

use crate::maps::{CONFIG, loaded};

#[derive(Clone, Copy)]
pub(crate) enum Why {
    NotSelected,
    Filtered,
    NoRoom,
    Stale,
    Unknown,
    SeenTwice,
    OutOfWindow,
}

/// The ports are the local and the remote one, in network order.
#[inline(always)]
pub(crate) fn explain(why: Why, [local, remote]: [u16; 2]) {
    if loaded(&CONFIG.verbose) != 0 {
        log(why, u16::from_be(local), u16::from_be(remote));
    }
}

#[inline(never)]
fn log(why: Why, local: u16, remote: u16) -> u32 {
    match why {
        Why::NotSelected => debug!(
            &(),
            "socket :{} to :{} passed over: its process or namespace is not selected",
            local,
            remote
        ),
        Why::Filtered => debug!(
            &(),
            "socket :{} to :{} passed over: --port, --remote or --netns leaves it out",
            local,
            remote
        ),
        Why::NoRoom => debug!(
            &(),
            "socket :{} to :{} passed over: the table is full", local, remote
        ),
        Why::Stale => debug!(
            &(),
            "socket :{} to :{} forgotten: its close was missed", local, remote
        ),
        Why::Unknown => debug!(
            &(),
            "ACK to :{} from :{} passed over: no watched connection has its addresses",
            local,
            remote
        ),
        Why::SeenTwice => debug!(
            &(),
            "ACK to :{} from :{} passed over: another device showed it first", local, remote
        ),
        Why::OutOfWindow => debug!(
            &(),
            "ACK to :{} from :{} passed over: its numbers do not fit the socket's", local, remote
        ),
    }
    // A subprogram that leaves a stack address in the result's register is rejected.
    core::hint::black_box(0)
}
