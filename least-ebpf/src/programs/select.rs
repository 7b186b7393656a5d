//! Which processes and connections the user asked for.

use least_ebpf::config::{MAX_FILTERS, target};
use least_ebpf::record::Tuple;

use crate::kernel::{Task, cgroup_id};
use crate::maps::{CGROUPS, CONFIG, LAYOUT, TARGETS, loaded};

/// Whether the selection depends on who holds a socket.
#[inline(always)]
pub(crate) fn by_process() -> bool {
    loaded(&CONFIG.by_pid) != 0 || loaded(&CONFIG.by_cgroup) != 0
}

/// A process's entry in `TARGETS`; 0 if it has none.
#[inline(always)]
pub(crate) fn target_state(tgid: u32) -> u32 {
    // SAFETY: the value is copied at once.
    unsafe { TARGETS.get(tgid) }.copied().unwrap_or(0)
}

/// Whether a task is selected, by its process and by the cgroups that it lies in.
#[inline(never)]
pub(crate) fn task(task: Task) -> bool {
    const MAX_DEPTH: u32 = 32;
    if loaded(&CONFIG.by_pid) != 0
        && !matches!(target_state(task.tgid()), target::LIVE | target::EXITED)
    {
        return false;
    }
    if loaded(&CONFIG.by_cgroup) == 0 {
        return true;
    }
    let mut cgroup = task.cgroup();
    for _ in 0..MAX_DEPTH {
        if cgroup.is_null() {
            break;
        }
        if CGROUPS.get_ptr(cgroup_id(cgroup)).is_some() {
            return true;
        }
        // This points to the parent's `self`, which is the first member of `struct cgroup`.
        cgroup = cgroup.follow(&LAYOUT.cgroup_parent);
    }
    false
}

#[inline(always)]
pub(crate) fn netns(inode: u32) -> bool {
    let wanted = loaded(&CONFIG.netns);
    wanted == 0 || wanted == inode
}

/// Whether a connection passes `--netns`, `--port` and `--remote`.
#[inline(never)]
pub(crate) fn tuple(tuple: &Tuple) -> bool {
    let port = |index: usize| {
        let [first, more] = &CONFIG.ports[index];
        let above_first = |port: u16| u16::from_be(port).wrapping_sub(loaded(first));
        above_first(tuple.local_port) <= loaded(more)
            || above_first(tuple.remote_port) <= loaded(more)
    };
    let remote = |index: usize| {
        let network = &CONFIG.remotes[index];
        let differing = |word: usize| {
            (tuple.remote[word] ^ loaded(&network.address[word])) & loaded(&network.mask[word])
        };
        (0..4).fold(0, |bits, word| bits | differing(word)) == 0
    };
    netns(tuple.netns)
        && any_or_unset(loaded(&CONFIG.port_count), port)
        && any_or_unset(loaded(&CONFIG.remote_count), remote)
}

#[inline(always)]
fn any_or_unset(count: u32, matches: impl FnMut(usize) -> bool) -> bool {
    count == 0 || (0..MAX_FILTERS.min(count as usize)).any(matches)
}
