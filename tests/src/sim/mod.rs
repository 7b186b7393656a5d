//! Textbook TCP senders on a virtual clock, watched by the real [`least_core::Tracker`].
//!
//! A [`Setup`] names a sender, a receiver and a path, and always runs to the same [`Outcome`].
//! Both ends count in whole segments, from 0; only headers and events speak of bytes. There is no
//! handshake, and the receiver neither reneges nor discards old timestamps (PAWS).

pub mod grid;
mod observer;
mod outcome;
mod packet;
pub mod papers;
mod receiver;
mod score;
mod scoreboard;
mod sender;
mod setup;
mod timer;
mod transfer;

pub use outcome::{Outcome, Transmission};
pub use score::{Accuracy, Score};
pub use setup::{Feedback, Formula, Recovery, Sampling, Setup};
pub use timer::Sample;
