//! Stretches of a stream with a count of segments for each, in bounded memory.

use crate::units::Span;

/// Beyond so many, neighbours are joined. That keeps the sum, and blurs where its segments lie.
const MAX_SPANS: usize = 8192;

#[derive(Clone, Copy)]
pub(super) struct Counted {
    pub(super) bytes: Span,
    pub(super) segments: u64,
}

/// In no order.
#[derive(Default)]
pub(super) struct Spans(Vec<Counted>);

impl Spans {
    pub(super) fn push(&mut self, bytes: Span, segments: u64) {
        if self.0.len() == MAX_SPANS {
            self.join();
        }
        self.0.push(Counted { bytes, segments });
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Counted> + '_ {
        self.0.iter().copied()
    }

    pub(super) fn segments(&self) -> u64 {
        self.iter().map(|it| it.segments).sum()
    }

    /// Leaves half as many at most, with about as many segments in each.
    fn join(&mut self) {
        let most = self.segments().div_ceil(MAX_SPANS as u64 / 4);
        self.0.sort_unstable_by_key(|it| it.bytes.start);
        self.0.dedup_by(|next, kept| {
            let fits = kept.segments + next.segments <= most;
            if fits {
                kept.bytes.end = kept.bytes.end.max(next.bytes.end);
                kept.segments += next.segments;
            }
            fits
        });
    }
}

/// Repeats that overlap each other: their bytes, and their segments at the two points.
pub(super) struct Cluster {
    pub(super) bytes: Span,
    pub(super) near: u64,
    pub(super) far: u64,
}

/// Joins the repeats of two streams. `shift` turns the far one's offsets into the near one's.
pub(super) fn clusters(near: &Spans, far: &Spans, shift: i64) -> Vec<Cluster> {
    let at_near = near.iter().map(|it| Cluster {
        bytes: it.bytes,
        near: it.segments,
        far: 0,
    });
    let at_far = far.iter().map(|it| Cluster {
        bytes: (it.bytes.start + shift).to(it.bytes.end + shift),
        near: 0,
        far: it.segments,
    });
    let mut all: Vec<_> = at_near.chain(at_far).collect();
    all.sort_unstable_by_key(|it| it.bytes.start);
    all.dedup_by(|next, kept| {
        let overlaps = next.bytes.start < kept.bytes.end;
        if overlaps {
            kept.bytes.end = kept.bytes.end.max(next.bytes.end);
            kept.near += next.near;
            kept.far += next.far;
        }
        overlaps
    });
    all
}
