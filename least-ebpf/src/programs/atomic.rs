//! Access to map values that CPUs share. `core::sync::atomic` offers no atomic add for this target,
//! and the atomic operations that fetch a value came only with Linux 5.12, and on arm64 with 5.18.

use core::intrinsics::{AtomicOrdering, atomic_xadd};

/// Adds to a value in a map, wrapping. It orders no other access.
#[inline(always)]
pub(crate) fn add<T: Copy>(value: &mut T, more: T) {
    // SAFETY: a reference is valid and aligned, and only integers compile.
    unsafe { atomic_xadd::<T, T, { AtomicOrdering::Relaxed }>(value, more) };
}

/// Reads a value that another CPU may have changed.
#[inline(always)]
pub(crate) fn fresh<T: Copy>(value: &T) -> T {
    // SAFETY: a reference is valid and aligned.
    unsafe { core::ptr::read_volatile(value) }
}

/// Writes a value that another CPU may read, with one store.
#[inline(always)]
pub(crate) fn publish<T: Copy>(place: &mut T, value: T) {
    // SAFETY: a reference is valid and aligned.
    unsafe { core::ptr::write_volatile(place, value) };
}
