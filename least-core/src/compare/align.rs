//! Lays one file's stream over the other's.
//!
//! Each file counts offsets from its own first packet. If no firewall shifts the sequence numbers,
//! the two differ only by the wraps of 4 GiB that one has seen and the other has not.

use super::stream::Stream;

const WRAP: i64 = 1 << 32;
/// A FIN takes one sequence number, which one file may have counted and the other not.
pub(super) const FIN: i64 = 1;
/// Marks of different packets with one timestamp lie no further apart.
const NEAR: i64 = 1 << 24;

#[derive(Clone, Copy, Default)]
pub(super) struct Alignment {
    /// Added to an offset of the second stream, this gives the first one's.
    pub(super) shift: i64,
    /// Another shift fits as well.
    pub(super) is_guess: bool,
}

impl Alignment {
    fn by(shift: i64) -> Self {
        Self {
            shift,
            is_guess: false,
        }
    }
}

/// The alignment of two streams that share sequence numbers, if they do. A socket's position is known
/// only from its first reading on, so if the two are `likely` one, they need only come near each other.
pub(super) fn by_numbers(a: &Stream, b: &Stream, likely: bool) -> Option<Alignment> {
    let (Some(ours), Some(theirs)) = (a.bytes, b.bytes) else {
        return Some(Alignment::default());
    };
    let unshifted = |shift: i64| (shift + WRAP / 2).div_euclid(WRAP) * WRAP;
    if has_first_byte(a) && has_first_byte(b) {
        let shift = ours.start - theirs.start;
        return (shift == unshifted(shift)).then_some(Alignment::by(shift));
    }
    let at_ends = ours.end - theirs.end;
    if (at_ends - unshifted(at_ends)).abs() <= FIN {
        return Some(Alignment::by(unshifted(at_ends)));
    }
    let slack = |stream: &Stream| {
        if likely && stream.socket.is_some() {
            NEAR
        } else {
            FIN
        }
    };
    let lowest = (ours.start - slack(a) - theirs.end + WRAP - 1).div_euclid(WRAP);
    let highest = (ours.end + slack(b) - theirs.start).div_euclid(WRAP);
    if lowest >= highest {
        return (lowest == highest).then_some(Alignment::by(lowest * WRAP));
    }
    let mut marks = a.marks.shifts(&b.marks).into_iter();
    let marked = marks.find(|&shift| (shift - unshifted(shift)).abs() < NEAR);
    Some(Alignment {
        shift: unshifted(marked.unwrap_or(at_ends)),
        is_guess: marked.is_none(),
    })
}

/// The alignment of two streams that are taken to be one, though their numbers may be shifted.
pub(super) fn by_content(a: &Stream, b: &Stream) -> Option<Alignment> {
    if has_first_byte(a) && has_first_byte(b) {
        return Some(Alignment::by(a.bytes?.start - b.bytes?.start));
    } else if let Some(shift) = by_marks(a, b) {
        return Some(Alignment::by(shift));
    }
    let is_alike = a.has_end && b.has_end || !a.has_data() && !b.has_data();
    by_numbers(a, b, true).or_else(|| is_alike.then(|| Alignment::by(a.top() - b.top())))
}

/// The shift on which several marks agree, and a third of all that both have.
pub(super) fn by_marks(a: &Stream, b: &Stream) -> Option<i64> {
    let mut shifts = a.marks.shifts(&b.marks);
    shifts.sort_unstable();
    let commonest = shifts.chunk_by(i64::eq).max_by_key(|alike| alike.len())?;
    (commonest.len() > 1 && 3 * commonest.len() >= shifts.len()).then_some(commonest[0])
}

/// A recording does not hold a connection's first sequence number.
pub(super) fn has_first_byte(stream: &Stream) -> bool {
    stream.has_start && stream.socket.is_none()
}
