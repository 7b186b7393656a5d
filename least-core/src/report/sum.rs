//! How the figures of several connections combine into those of a group or a run.

use std::sync::LazyLock;
use std::time::Duration;

use super::causes::Causes;
use crate::event::Warnings;

/// Declares a struct of figures, and `+=` for it. A field is added up by [`Add`], unless it names
/// another rule after `=>`.
macro_rules! summed {
    ($(#[$meta:meta])* pub struct $name:ident {
        $($(#[$field_meta:meta])* pub $field:ident: $type:ty $(=> $rule:ident)?,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, Default, PartialEq)]
        #[non_exhaustive]
        pub struct $name {
            $($(#[$field_meta])* pub $field: $type,)*
        }

        impl std::ops::AddAssign<&$name> for $name {
            fn add_assign(&mut self, other: &$name) {
                $(summed!(@rule $($rule)?)(&mut self.$field, &other.$field);)*
            }
        }

        impl $crate::report::sum::Add for $name {
            fn add(&mut self, more: &Self) {
                *self += more;
            }
        }
    };
    (@rule) => { $crate::report::sum::Add::add };
    (@rule $rule:ident) => { $crate::report::sum::$rule };
}
pub(super) use summed;

/// A sum that cannot overflow, whatever a damaged recording holds.
pub(super) trait Add {
    fn add(&mut self, more: &Self);
}

impl Add for u64 {
    fn add(&mut self, more: &Self) {
        *self = self.saturating_add(*more);
    }
}

impl Add for Duration {
    fn add(&mut self, more: &Self) {
        *self = self.saturating_add(*more);
    }
}

impl Add for Warnings {
    fn add(&mut self, more: &Self) {
        self.merge(*more);
    }
}

impl<const N: usize> Add for [u64; N] {
    fn add(&mut self, more: &Self) {
        for (sum, more) in self.iter_mut().zip(more) {
            sum.add(more);
        }
    }
}

impl<T: Add> Add for Box<T> {
    fn add(&mut self, more: &Self) {
        T::add(self, more);
    }
}

/// The sum is unknown only if both parts are.
impl<T: Add + Default> Add for Option<T> {
    fn add(&mut self, more: &Self) {
        if let Some(more) = more {
            self.get_or_insert_default().add(more);
        }
    }
}

/// Keeps the lesser of two values, of which either may be unknown.
pub(super) fn least<T: Copy + Ord>(kept: &mut Option<T>, other: &Option<T>) {
    *kept = kept.iter().chain(other).copied().min();
}

/// Keeps the greater of two values. An unknown one is less than any other.
pub(super) fn most<T: Copy + Ord>(kept: &mut T, other: &T) {
    *kept = (*kept).max(*other);
}

/// Adds, unless there is nothing to add. For a large struct that is quicker to see than to do.
pub(super) fn unless_empty(sum: &mut Causes, more: &Causes) {
    static EMPTY: LazyLock<Causes> = LazyLock::new(Causes::default);
    if *more != *EMPTY {
        *sum += more;
    }
}
