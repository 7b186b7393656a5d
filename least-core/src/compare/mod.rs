//! Counts what was lost between two points on a path, from a recording or a capture of each.
//!
//! | Word | Meaning |
//! |---|---|
//! | sighting | one connection, as one file has it |
//! | stream | one direction of a sighting |
//! | near, far | the stream nearer to the sender, and the same stream in the other file |
//! | repeat | data that passed a point again |
//! | gap | data that never passed a point, as far as its file shows |
//!
//! Each byte that arrives passes both points once. So the loss is the repeats at the near point
//! less those at the far one (LEAST, section 2.2), and only those need be kept. Bytes are compared,
//! and never the two clocks.
//!
//! A source builds [`Sighting`]s, a recording's by way of [`Sockets`]. A [`Comparison`] pairs them,
//! `align` lays a pair's streams over each other, and `count` gives the figures.

mod align;
mod count;
mod marks;
mod originals;
mod pairs;
mod sighting;
mod sockets;
mod spans;
mod stream;
#[cfg(test)]
mod tests;

pub use self::pairs::{Comparison, Found};
pub use self::sighting::Sighting;
pub use self::sockets::Sockets;
pub use self::stream::{Packet, Stream};
