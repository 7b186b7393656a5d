//! The figures that every output draws from.
//!
//! A connection has a row for each direction in which it carried data: a [`Connection`] for what it
//! sent, and an [`Inbound`] for what it received. A [`Summary`] sums them over the run.

mod causes;
mod compared;
mod delays;
mod findings;
mod host;
mod inbound;
mod outbound;
mod row;
mod sum;
mod summary;
mod timeline;
mod update;
mod verdict;

pub use causes::*;
#[doc(hidden)]
pub use compared::{Compared, ComparedFigures};
pub(crate) use delays::{DelayCounter, LossTimes};
pub use delays::{DelayHistogram, Delays};
#[doc(hidden)]
pub use findings::{Code, Drops, Facts, Finding, Loss, Prelude, prelude};
pub(crate) use findings::{Faults, during};
pub use host::*;
pub use inbound::*;
pub use outbound::*;
pub use row::{Direction, Life};
pub use summary::*;
pub use timeline::Timeline;
pub use update::*;
pub use verdict::*;
