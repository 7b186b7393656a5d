//! Iterators that user space runs to find what no hook sees: the processes and sockets that
//! were there before the watch, and the counters of connections that are still open.

use aya_ebpf::helpers::generated::bpf_seq_write;
use bytemuck::Zeroable;
use core::ffi::c_void;
use least_ebpf::config::target;
use least_ebpf::record::{Snapshot, Thread, flag};

use crate::kernel::{Net, Ptr, Sock, Task, state};
use crate::maps::{CONFIG, LAYOUT, SEEDS, loaded};
use crate::process::{add_target, note_exit};
use crate::socket::{Socket, holder, stage};
use crate::verifier::{flag_if, zeroed};
use crate::{attempt, listener, select};

/// `struct bpf_iter__task`, `__task_file` and `__tcp` begin alike. `object` is null in a last call.
#[repr(C)]
struct Context {
    meta: *const Meta,
    object: *mut c_void,
    descriptor: u64,
    file: *mut c_void,
}

#[repr(C)]
struct Meta {
    seq: *mut c_void,
}

impl Context {
    #[inline(always)]
    fn seq(&self) -> Ptr {
        // SAFETY: the kernel always passes `meta`.
        Ptr(unsafe { (*self.meta).seq })
    }

    #[inline(always)]
    fn write<T>(&self, record: &T) {
        let from = core::ptr::from_ref(record).cast();
        // SAFETY: the helper reads just `record`.
        unsafe { bpf_seq_write(self.seq().0.cast(), from, size_of::<T>() as u32) };
    }
}

/// Adds the given processes and the children of selected ones, and lists the selected threads.
#[unsafe(no_mangle)]
#[unsafe(link_section = "iter/task")]
fn least_tasks(ctx: &Context) -> i32 {
    let task = Task(Ptr(ctx.object));
    if task.0.is_null() || task.is_kernel_thread() {
        return 0;
    }
    let mut thread = Thread::zeroed();
    thread.tid = task.visible_id();
    if loaded(&CONFIG.by_pid) != 0 {
        let parent = Task(task.0.follow(&LAYOUT.task_parent));
        // SAFETY: the value is copied at once.
        let state = match unsafe { SEEDS.get(thread.tid) } {
            Some(&seed) => seed,
            None if select::target_state(parent.tgid()) == target::LIVE => target::LIVE,
            None => 0,
        };
        if state != 0 && select::target_state(task.tgid()) == 0 {
            thread.added = add_target(task.tgid(), state).into();
        }
        // After the insertion, so that an exit at the same moment is not missed.
        note_exit(task);
    }
    if select::task(task) {
        thread.netns = task.net().inode();
        ctx.write(&thread);
    }
    0
}

/// Finds the owners of sockets.
#[unsafe(no_mangle)]
#[unsafe(link_section = "iter/task_file")]
fn least_files(ctx: &Context) -> i32 {
    let task = Task(Ptr(ctx.object));
    if task.0.is_null() || ctx.file.is_null() {
        return 0;
    }
    // A socket's file and its `struct socket` point to each other.
    let file = Ptr(ctx.file).follow(&LAYOUT.file_private);
    if file.is_null()
        || file.get::<u64>(&LAYOUT.socket_file) != core::hint::black_box(ctx.file as u64)
    {
        return 0;
    }
    let sock = Sock(file.follow(&LAYOUT.socket_sock));
    if !sock.0.is_null() && sock.is_stream() {
        on_socket_file(ctx, sock, task);
    }
    0
}

#[inline(always)]
fn on_socket_file(ctx: &Context, sock: Sock, task: Task) {
    let netns = sock.net().inode();
    let state = sock.state();
    if state == state::CLOSE || !select::netns(netns) {
        return;
    }
    let selected = select::task(task);
    if selected && netns != task.net().inode() {
        let mut thread = Thread::zeroed();
        thread.netns = netns;
        ctx.write(&thread);
    }
    let socket = if selected {
        Socket::create(sock)
    } else {
        Socket::of(sock)
    };
    let Some(socket) = socket else { return };
    if selected || state != state::LISTEN {
        socket.note_holder(task, selected);
    } else {
        socket.shared = 1;
    }
    // The socket is not locked, and may have closed just before the entry was made.
    if sock.state() == state::CLOSE && socket.stage != stage::OPEN {
        Socket::forget(sock);
    }
}

/// Gives a snapshot of each selected connection in one namespace, and starts to watch those that
/// are new. From 5.15 on the kernel holds each socket's lock meanwhile.
#[unsafe(no_mangle)]
#[unsafe(link_section = "iter/tcp")]
fn least_sockets(ctx: &Context) -> i32 {
    zeroed!(let snapshot: Snapshot);
    if ctx.object.is_null() {
        // The last call describes the namespace itself.
        let private = ctx.seq().follow(&LAYOUT.seq_private);
        let net = Net(private.follow(&LAYOUT.seq_net));
        snapshot.flags = flag_if(net.has_netfilter(), flag::NETFILTER);
        ctx.write(snapshot);
        return 0;
    }
    let Some(tcp) = Sock(Ptr(ctx.object)).as_tcp() else {
        return 0;
    };
    let Some(socket) = Socket::selected(tcp).or_else(|| listener::queued(tcp)) else {
        return 0;
    };
    let state = tcp.state();
    if state == state::LISTEN {
        listener::enter(tcp, Some(&socket.owner));
    } else if state == state::SYN_SENT {
        attempt::note(tcp);
    }
    let is_busy = || loaded(&CONFIG.sweeps_lock) == 0 && tcp.is_locked();
    let was_busy = is_busy();
    let has_news = match state {
        state::LISTEN | state::SYN_SENT => socket.snapshot_unconnected(tcp, false, snapshot),
        state::SYN_RECV | state::CLOSE => false,
        _ => (socket.stage == stage::OPEN || socket.open(tcp)) && socket.snapshot(tcp, snapshot),
    };
    if has_news {
        snapshot.flags |= flag_if(was_busy || is_busy(), flag::SOCKET_BUSY);
        if socket.holder == holder::FOREIGN && socket.stage == stage::OPEN {
            socket.close(tcp, snapshot);
            Socket::forget(tcp.sock());
        } else if socket.stage == stage::OPEN {
            socket.share_slot();
        }
        ctx.write(snapshot);
    }
    0
}
