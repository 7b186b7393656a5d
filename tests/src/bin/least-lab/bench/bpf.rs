//! The few `bpf` system calls that time a TC program.

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use anyhow::{Context, Result};

const PROG_LOAD: i32 = 5;
const PROG_TEST_RUN: i32 = 10;
const PROG_GET_FD_BY_ID: i32 = 13;
const OBJ_GET_INFO_BY_FD: i32 = 15;

/// # Safety
///
/// `attributes` must be the start of `bpf_attr` for `command`, and every address in it must be
/// valid for what the command does there.
unsafe fn bpf<T>(command: i32, attributes: &mut T) -> io::Result<i32> {
    // SAFETY: the kernel keeps within the given size; the caller answers for the content.
    match unsafe { libc::syscall(libc::SYS_bpf, command, &raw mut *attributes, size_of::<T>()) } {
        -1 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
    }
}

pub(super) struct Program(OwnedFd);

impl Program {
    /// A TC program that only returns.
    pub(super) fn empty() -> Result<Self> {
        /// The type, the number of instructions, and the addresses of those and of the licence.
        #[repr(C)]
        struct Load(u32, u32, u64, u64);
        const SCHED_CLS: u32 = 3;
        // r0 = -1; exit
        let code: [[u8; 8]; 2] = [
            [0xb7, 0, 0, 0, 255, 255, 255, 255],
            [0x95, 0, 0, 0, 0, 0, 0, 0],
        ];
        let mut load = Load(SCHED_CLS, 2, code.as_ptr() as u64, c"MIT".as_ptr() as u64);
        // SAFETY: both addresses outlive the call, which gives a descriptor that nobody else owns.
        let fd = unsafe { bpf(PROG_LOAD, &mut load).map(|fd| OwnedFd::from_raw_fd(fd)) };
        Ok(Self(fd.context("cannot load an empty program")?))
    }

    /// The first of the loaded programs `ids` that has this name.
    pub(super) fn find(ids: &[u64], name: &CStr) -> Result<Self> {
        /// The descriptor, and the size and address of a `bpf_prog_info`.
        #[repr(C)]
        struct Query(i32, u32, u64);
        const NAME_OFFSET: usize = 64;
        for &id in ids {
            // SAFETY: there is no address, and the call gives a descriptor that nobody else owns.
            let fd = unsafe { OwnedFd::from_raw_fd(bpf(PROG_GET_FD_BY_ID, &mut (id as u32))?) };
            let mut info = [0_u8; NAME_OFFSET + 16];
            let mut query = Query(fd.as_raw_fd(), info.len() as u32, info.as_mut_ptr() as u64);
            // SAFETY: `info` has the stated size, and being zeroed it points to no further buffer.
            unsafe { bpf(OBJ_GET_INFO_BY_FD, &mut query) }?;
            if CStr::from_bytes_until_nul(&info[NAME_OFFSET..]) == Ok(name) {
                return Ok(Self(fd));
            }
        }
        anyhow::bail!("least-bpf holds no program named {name:?}")
    }

    /// Mean nanoseconds a run, as if `frame` had come in on this thread's loopback device.
    pub(super) fn time(&self, frame: &[u8], repeat: u32) -> Result<f64> {
        #[repr(C)]
        #[derive(Default)]
        struct TestRun {
            program: i32,
            result: u32,
            size_in: u32,
            size_out: u32,
            data_in: u64,
            data_out: u64,
            repeat: u32,
            duration: u32,
        }
        let mut run = TestRun {
            program: self.0.as_raw_fd(),
            size_in: frame.len() as u32,
            data_in: frame.as_ptr() as u64,
            repeat,
            ..TestRun::default()
        };
        // SAFETY: the only address is that of `frame`, which is read for its own length.
        unsafe { bpf(PROG_TEST_RUN, &mut run) }.context("BPF_PROG_TEST_RUN failed")?;
        Ok(run.duration.into())
    }
}
