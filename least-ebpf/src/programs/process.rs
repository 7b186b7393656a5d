//! Keeps `TARGETS` in step with the selected processes and their descendants.

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use least_ebpf::config::{counter, target};

use crate::kernel::{Ptr, Task};
use crate::maps::{TARGETS, count};
use crate::select::target_state;

#[inline(always)]
pub(crate) fn add_target(tgid: u32, state: u32) -> bool {
    let added = TARGETS.insert(tgid, state, 0).is_ok();
    if !added {
        count(counter::MISSED);
    }
    added
}

#[inline(always)]
pub(crate) fn note_exit(task: Task) {
    if let Some(state) = TARGETS.get_ptr_mut(task.tgid())
        && task.has_exited()
    {
        // SAFETY: a map value stays valid while the program runs.
        unsafe { *state = target::EXITED };
    }
}

#[btf_tracepoint(function = "sched_process_fork")]
fn least_fork(ctx: BtfTracePointContext) {
    let parent = Task(Ptr(ctx.arg(0)));
    let child = Task(Ptr(ctx.arg(1)));
    if target_state(parent.tgid()) != 0 && child.is_leader() {
        add_target(child.tgid(), target::LIVE);
    }
}

#[btf_tracepoint(function = "sched_process_exit")]
fn least_exit(ctx: BtfTracePointContext) {
    note_exit(Task(Ptr(ctx.arg(0))));
}

#[btf_tracepoint(function = "sched_process_free")]
fn least_free(ctx: BtfTracePointContext) {
    let task = Task(Ptr(ctx.arg(0)));
    // The pid was freed a little earlier, so a live entry belongs to a process that has reused it.
    if task.is_leader() && target_state(task.tgid()) == target::EXITED {
        let _ = TARGETS.remove(task.tgid());
    }
}
