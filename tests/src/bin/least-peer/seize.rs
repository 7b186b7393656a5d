//! Keeps a socket locked for a set time.
//!
//! The kernel copies received data to a reader with the socket locked. So a peek into a page whose
//! fault userfaultfd holds back keeps the lock for as long as one likes.

use std::fs::File;
use std::io::{self, Read};
use std::net::TcpStream;
use std::os::fd::{AsRawFd, FromRawFd};
use std::thread;
use std::time::Duration;

use nix::errno::Errno;

const UFFD_API: u64 = 0xaa;
const UFFDIO_API: libc::Ioctl = 0xc018_aa3f_u32 as _;
const UFFDIO_REGISTER: libc::Ioctl = 0xc020_aa00_u32 as _;
const MODE_MISSING: u64 = 1;
/// A multiple of every page size.
const LENGTH: usize = 1 << 16;

/// Returns once `stream`, which must have unread data, is locked.
pub(crate) fn seize(stream: &TcpStream, time: Duration) -> io::Result<()> {
    let (mut faults, page) = stalling_page()?;
    let stream = stream.try_clone()?;
    thread::spawn(move || {
        let page = page as *mut libc::c_void;
        // SAFETY: the mapping is this thread's alone, and is not used after it is unmapped.
        unsafe {
            libc::recv(stream.as_raw_fd(), page, 1, libc::MSG_PEEK);
            libc::munmap(page, LENGTH);
        }
    });
    faults.read_exact(&mut [0; 32])?;
    // Closing the descriptor lets the fault go on as any other.
    thread::spawn(move || {
        thread::sleep(time);
        drop(faults);
    });
    Ok(())
}

/// The address of a new mapping, and the descriptor on which its faults wait.
fn stalling_page() -> io::Result<(File, usize)> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: the descriptor and the mapping are new, and each array has the layout of the
    // structure that its request reads and writes.
    unsafe {
        let fd = Errno::result(libc::syscall(libc::SYS_userfaultfd, libc::O_CLOEXEC))? as i32;
        let faults = File::from_raw_fd(fd);
        Errno::result(libc::ioctl(fd, UFFDIO_API, &mut [UFFD_API, 0, 0]))?;
        let page = libc::mmap(std::ptr::null_mut(), LENGTH, access, flags, -1, 0) as usize;
        let mut range = [page as u64, LENGTH as u64, MODE_MISSING, 0];
        Errno::result(libc::ioctl(fd, UFFDIO_REGISTER, &mut range))?;
        Ok((faults, page))
    }
}
