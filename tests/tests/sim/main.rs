//! The simulator's tests. They need no privileges.

mod grid;
mod papers;
mod receivers;
mod senders;
