//! With `-v`, logs why a socket or a packet was passed over.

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
    macro_rules! say {
        ($text:tt) => {
            debug!(&(), $text, local, remote)
        };
    }
    match why {
        Why::NotSelected => {
            say!("socket :{} to :{} passed over: its process or namespace is not selected")
        }
        Why::Filtered => {
            say!("socket :{} to :{} passed over: --port, --remote or --netns leaves it out")
        }
        Why::NoRoom => say!("socket :{} to :{} passed over: the table is full"),
        Why::Stale => say!("socket :{} to :{} forgotten: its close was missed"),
        Why::Unknown => {
            say!("ACK to :{} from :{} passed over: no watched connection has its addresses")
        }
        Why::SeenTwice => say!("ACK to :{} from :{} passed over: another device showed it first"),
        Why::OutOfWindow => {
            say!("ACK to :{} from :{} passed over: its numbers do not fit the socket's")
        }
    }
    // A subprogram that leaves a stack address in the result's register is rejected.
    core::hint::black_box(0)
}
