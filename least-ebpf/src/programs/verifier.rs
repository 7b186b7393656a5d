//! Helpers that keep the programs within the verifier's limits. The verifier follows each path
//! through a program, up to a million instructions in all, so a branch can double its work. That is
//! why the programs sometimes compute with a condition as 0 or 1, where other code would use `if`.

use core::mem::MaybeUninit;
use core::ops::Mul;

use aya_ebpf::helpers::generated::bpf_probe_read_kernel;
use bytemuck::Zeroable;

/// `zeroed!(let name: T)` puts a zeroed `T` on the stack, and binds `name` to a `&mut T`.
macro_rules! zeroed {
    (let $name:ident: $type:ty) => {
        let mut storage = core::mem::MaybeUninit::<$type>::uninit();
        let $name = $crate::verifier::clear(&mut storage);
    };
}
pub(crate) use zeroed;

/// Zeroes a value word by word. The compiler would call a `memset` that loops over the bytes.
#[inline(always)]
pub(crate) fn clear<T: Zeroable>(place: &mut MaybeUninit<T>) -> &mut T {
    const { assert!(align_of::<T>() == 8) };
    for word in 0..size_of::<T>() / 8 {
        // SAFETY: the word lies within `place`, and is aligned.
        unsafe { place.as_mut_ptr().cast::<u64>().add(word).write_volatile(0) };
    }
    // SAFETY: a size is a multiple of the alignment, so all is zero, which is a valid `T`.
    unsafe { place.assume_init_mut() }
}

/// Makes the verifier forget what it knows of a value, by copying the value onto itself. All paths
/// that led here then have the same state, so the code that follows is verified only once.
#[inline(always)]
pub(crate) fn hide_from_verifier<T>(value: &mut T) {
    let place = core::ptr::from_mut(value).cast();
    // SAFETY: the bytes stay as they are.
    unsafe { bpf_probe_read_kernel(place, size_of::<T>() as u32, place) };
}

/// Gives `flag` if `condition` is true or 1, and else 0, without a branch.
#[inline(always)]
pub(crate) fn flag_if<T: Mul<Output = T>>(condition: impl Into<T>, flag: T) -> T {
    condition.into() * flag
}
