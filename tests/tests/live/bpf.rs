//! Looks at a watch's eBPF objects from outside, and plays another tool that uses TC.

use std::fs;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use anyhow::{Context, Result, ensure};
use least_tests::lab::{DEVICE, Netns};
use nix::errno::Errno;
use nix::net::if_::if_nametoindex;

const PROG_LOAD: i32 = 5;
const PROG_ATTACH: i32 = 8;
const MAP_GET_FD_BY_ID: i32 = 14;
const PROG_QUERY: i32 = 16;
const TCX_INGRESS: u32 = 46;

/// `union bpf_attr`, as words.
fn attributes(first: &[u32]) -> [u32; 32] {
    std::array::from_fn(|index| first.get(index).copied().unwrap_or(0))
}

fn halves<T>(pointer: *const T) -> [u32; 2] {
    let address = pointer.expose_provenance() as u64;
    [address as u32, (address >> 32) as u32]
}

/// # Safety
///
/// Each address among the words must be valid for what the command does with it.
unsafe fn bpf(command: i32, words: &mut [u32; 32]) -> nix::Result<i32> {
    let (size, words) = (size_of_val(words), words.as_mut_ptr());
    // SAFETY: the kernel stays within `size`, and the caller vouches for the rest.
    Errno::result(unsafe { libc::syscall(libc::SYS_bpf, command, words, size) }).map(|n| n as i32)
}

/// A program, map or link: the command that lists its kind, and its id.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Object(i32, u32);

impl Object {
    pub(crate) fn exists(self) -> bool {
        let mut words = attributes(&[self.1 - 1]);
        // SAFETY: the words hold no address.
        unsafe { bpf(self.0, &mut words) }.is_ok() && words[1] == self.1
    }
}

fn descriptors(pid: u32) -> Result<Vec<String>> {
    let entries = fs::read_dir(format!("/proc/{pid}/fdinfo"))?.flatten();
    Ok((entries.filter_map(|entry| fs::read_to_string(entry.path()).ok())).collect())
}

fn field(descriptor: &str, name: &str) -> Option<u32> {
    let value = descriptor
        .lines()
        .find_map(|line| line.strip_prefix(name))?;
    value.trim().parse().ok()
}

/// All that a process holds.
pub(crate) fn objects(pid: u32) -> Result<Vec<Object>> {
    let mut objects = Vec::new();
    for descriptor in descriptors(pid)? {
        for (name, next_id) in [("prog_id:", 11), ("map_id:", 12), ("link_id:", 31)] {
            objects.extend(field(&descriptor, name).map(|id| Object(next_id, id)));
        }
    }
    ensure!(!objects.is_empty(), "process {pid} holds no eBPF object");
    Ok(objects)
}

/// The bytes of a process's largest ring. Records stay there after they have been read.
pub(crate) fn ring(pid: u32) -> Result<Vec<u8>> {
    const RING: u32 = 27;
    let (size, id) = (descriptors(pid)?.iter())
        .filter(|descriptor| field(descriptor, "map_type:") == Some(RING))
        .filter_map(|ring| field(ring, "max_entries:").zip(field(ring, "map_id:")))
        .max()
        .context("it has no ring")?;
    let size = size as usize;
    // SAFETY: the words hold no address, and the new descriptor has no other owner. The mapping,
    // which skips the two pages of positions, is read within its size and then removed.
    unsafe {
        let map = OwnedFd::from_raw_fd(bpf(MAP_GET_FD_BY_ID, &mut attributes(&[id]))?);
        let (fd, offset) = (map.as_raw_fd(), 2 * libc::sysconf(libc::_SC_PAGESIZE));
        let anywhere = std::ptr::null_mut();
        let start = libc::mmap(
            anywhere,
            size,
            libc::PROT_READ,
            libc::MAP_SHARED,
            fd,
            offset,
        );
        ensure!(start != libc::MAP_FAILED, "mmap: {}", Errno::last());
        let bytes = std::slice::from_raw_parts(start.cast::<u8>(), size).to_vec();
        libc::munmap(start, size);
        Ok(bytes)
    }
}

/// The ids of the TCX programs on the lab's device, in order; `None` on a kernel without TCX.
pub(crate) fn tcx_programs(netns: &Netns) -> Result<Option<Vec<u32>>> {
    netns.enter(|| {
        let mut ids = [0u32; 64];
        let [low, high] = halves(ids.as_mut_ptr());
        let mut words = attributes(&[if_nametoindex(DEVICE)?, TCX_INGRESS, 0, 0, low, high, 64]);
        // SAFETY: the kernel writes at most 64 ids.
        match unsafe { bpf(PROG_QUERY, &mut words) } {
            Err(Errno::EINVAL) => Ok(None),
            outcome => Ok(outcome.map(|_| Some(ids[..words[6] as usize].to_vec()))?),
        }
    })
}

/// Puts a program first on the lab's device, and gives its id. It drops packets of `length`
/// bytes, and accepts the rest with a final verdict.
pub(crate) fn attach_tcx_first(netns: &Netns, length: u32) -> Result<u32> {
    const CLASSIFIER: u32 = 3;
    const BEFORE: u32 = 1 << 3;
    let code: [[u32; 2]; 5] = [
        [0x0000_00b7, 0],      // r0 = accept
        [0x0000_1261, 0],      // r2 = skb->len
        [0x0001_0255, length], // if r2 != length, skip one
        [0x0000_00b7, 2],      // r0 = drop
        [0x0000_0095, 0],      // exit
    ];
    netns.enter(|| {
        let ([a, b], [c, d]) = (halves(code.as_ptr()), halves(c"MIT".as_ptr()));
        let mut load = attributes(&[CLASSIFIER, code.len() as u32, a, b, c, d]);
        // SAFETY: the kernel reads the instructions and the string. The descriptor is new.
        let program = unsafe { OwnedFd::from_raw_fd(bpf(PROG_LOAD, &mut load)?) };
        let fd = program.as_raw_fd();
        let mut attach = attributes(&[if_nametoindex(DEVICE)?, fd as u32, TCX_INGRESS, BEFORE]);
        // SAFETY: the words hold no address.
        unsafe { bpf(PROG_ATTACH, &mut attach) }?;
        let descriptor = fs::read_to_string(format!("/proc/self/fdinfo/{fd}"))?;
        field(&descriptor, "prog_id:").context("the program has no id")
    })
}

/// The qdiscs of a namespace, and the filters on the lab's device and loopback.
pub(crate) fn tc_state(netns: &Netns) -> Result<String> {
    let commands = format!(
        "qdisc show
         filter show dev {DEVICE} ingress
         filter show dev {DEVICE} egress
         filter show dev lo ingress"
    );
    netns.run("tc", &["-batch", "-"], &commands)
}

/// The entries of a watch's table of sockets, which can be put back once they have gone.
pub(crate) struct Sockets {
    map: OwnedFd,
    entries: Vec<(u64, [u8; 256])>,
}

impl Sockets {
    pub(crate) fn of(pid: u32) -> Result<Self> {
        const LOOKUP: i32 = 1;
        const NEXT_KEY: i32 = 4;
        let is_it = |info: &&String| {
            (field(info, "key_size:"), field(info, "value_size:")) == (Some(8), Some(160))
        };
        let all = descriptors(pid)?;
        let id = all
            .iter()
            .filter(is_it)
            .filter_map(|info| field(info, "map_id:"))
            .min()
            .context("it has no such map")?;
        // SAFETY: the words hold no address, and the new descriptor has no other owner.
        let map = unsafe { OwnedFd::from_raw_fd(bpf(MAP_GET_FD_BY_ID, &mut attributes(&[id]))?) };
        let (mut sockets, mut key, mut buffer) = (
            Self {
                map,
                entries: Vec::new(),
            },
            0,
            [0; 256],
        );
        while sockets.call(NEXT_KEY, key, &mut buffer).is_ok() {
            key = u64::from_ne_bytes(*buffer.first_chunk().context("no key")?);
            sockets.call(LOOKUP, key, &mut buffer)?;
            sockets.entries.push((key, buffer));
        }
        Ok(sockets)
    }

    fn call(&self, command: i32, key: u64, buffer: &mut [u8; 256]) -> nix::Result<i32> {
        let ([a, b], [c, d]) = (halves(&raw const key), halves(buffer.as_mut_ptr()));
        // SAFETY: the key has the map's size, and the buffer more than its values'.
        unsafe {
            bpf(
                command,
                &mut attributes(&[self.map.as_raw_fd() as u32, 0, a, b, c, d]),
            )
        }
    }

    pub(crate) fn put_back(&self) -> Result<()> {
        const UPDATE: i32 = 2;
        Ok(self
            .entries
            .iter()
            .try_for_each(|&(key, mut value)| self.call(UPDATE, key, &mut value).map(drop))?)
    }

    pub(crate) fn any_has_gone(&self) -> bool {
        self.entries
            .iter()
            .any(|&(key, mut value)| self.call(1, key, &mut value).is_err())
    }
}

/// Waits until a watch sees the packets that arrive on the lab's device.
pub(crate) fn wait_for_hook(netns: &Netns) -> Result<()> {
    least_tests::wait_until("a hook on the lab's device", || {
        Ok(match tcx_programs(netns)? {
            Some(ids) => !ids.is_empty(),
            None => taps(netns)? == 2,
        })
    })
}

/// How many bound packet sockets a namespace has.
pub(crate) fn taps(netns: &Netns) -> Result<usize> {
    let all = netns.enter(|| Ok(fs::read_to_string("/proc/thread-self/net/packet")?))?;
    Ok(all.matches(" 0800 ").count() + all.matches(" 86dd ").count())
}
