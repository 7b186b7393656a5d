//! The atomic operations of eBPF, which `core::sync::atomic` does not offer for this target.

use core::intrinsics::{AtomicOrdering, atomic_xadd, atomic_xchg};

/// Adds to a value in a map, wrapping, and gives what it was.
#[inline(always)]
pub(crate) fn fetch_add<T: Copy>(value: &mut T, more: T) -> T {
    // SAFETY: a reference is valid and aligned, and only integers compile.
    unsafe { atomic_xadd::<T, T, { AtomicOrdering::SeqCst }>(value, more) }
}

/// Replaces a value in a map, and gives what it was.
#[inline(always)]
pub(crate) fn swap(value: &mut u32, new: u32) -> u32 {
    // SAFETY: a reference is valid and aligned.
    unsafe { atomic_xchg::<u32, { AtomicOrdering::SeqCst }>(value, new) }
}
