//! A program that uses all of the library as commit 4a16a07 released it, in every way that its types
//! allow. It compiles against that commit, and must compile against every later one: add to it at
//! each release, and change nothing.
//!
//! cargo-semver-checks cannot do this job, since it takes a re-export from another crate for a
//! removal.

use std::fmt::Debug;
use std::hash::Hash;
use std::net::SocketAddr;
use std::ops::{Add, AddAssign};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use least_user::event::*;
use least_user::report::*;
use least_user::{Tracker, TrackerOptions};

/// A program can build these structs and take them apart, so they can gain no field.
macro_rules! exhaustive_structs {
    ($($name:ident { $($field:ident: $type:ty),* })*) => {$(
        const _: fn($($type),*) -> $name = |$($field),*| $name { $($field),* };
    )*};
}

macro_rules! open_structs {
    ($($name:ident { $($field:ident: $type:ty),* })*) => {$($(
        const _: fn(&mut $name) -> &mut $type = |value| &mut value.$field;
    )*)*};
}

macro_rules! implements {
    ($bounds:tt: $($type:ty),*) => {$( implements!(@one $bounds $type); )*};
    (@one [$($bound:tt)*] $type:ty) => {
        const _: () = {
            const fn check<T: $($bound)* + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
            check::<$type>();
        };
    };
}

macro_rules! functions {
    ($($function:path: $type:ty;)*) => {$( const _: $type = $function; )*};
}

exhaustive_structs! {
    Event { time: u64, connection: u64, kind: Kind }
    Open {
        local: SocketAddr, remote: SocketAddr, netns: Option<u64>, owner: Owner,
        is_server: Option<bool>, partial: bool, sack: bool
    }
    Owner { pid: Option<u32>, comm: Option<Arc<str>>, cgroup: Option<Arc<str>> }
    Retransmit {
        range: SeqRange, segment_size: u32, trigger: Trigger, tsval: Option<u32>, snd_una: Seq,
        snd_nxt: Seq, outstanding: u32, rtt_min_us: u32, srtt_us: u32, waited_us: u32, paced_us: u32
    }
    Ack {
        ack: Seq, window: u16, pure: bool, sacks: Sacks, timestamps: Option<Timestamps>,
        ip_id: Option<u16>, snd_nxt: Seq, resumes: Option<Resume>
    }
    Resume { ack: Seq, window: u16, duplicates: u16, ip_id: Option<u16> }
    Timestamps { value: u32, echo: u32 }
    Totals {
        segments_sent: u64, segments_received: u64, snd_una: Option<Seq>, unreported: u64,
        control_retransmits: u64, local_drops: Option<u64>, socket_dsacks: Option<u64>,
        rtt_min: Option<Duration>, limited_transmit: Option<bool>, avoidable_timeouts: Option<u64>
    }
    Health { events_dropped: u64, connections_missed: u64, programs_skipped: u64, warnings: Warnings }
    SeqRange { start: Seq, end: Seq }
}

open_structs! {
    TrackerOptions { max_ranges: usize, judgments: bool }
    Figures {
        segments_sent: u64, retransmitted: u64, lost: u64, lost_min: u64, lost_max: u64,
        lost_paper: u64, lost_settled: u64, spurious_settled: u64, control_retransmits: u64,
        local_drops: Option<u64>, avoidable_timeouts: Option<u64>, rtt_min: Option<Duration>,
        causes: Causes, warnings: Warnings
    }
    Connection {
        id: u64, open: Open, method: Method, limited_transmit: Option<bool>, figures: Figures,
        is_final: bool
    }
    Summary {
        connections: u64, silent_connections: u64, segments_received: u64, elapsed: Duration,
        figures: Figures, health: Health
    }
    Judged { id: u64, open: Open, at: Nanos, what: Judgment }
    Timeout { cause: TimeoutCause, stalled: Duration, backoff: u32, outstanding: u32 }
    Causes {
        retransmits: [u64; 5], spurious: [u64; 5], timeouts: [u64; 6], timeouts_settled: [u64; 6],
        stalled: Duration, repaired: u64, repaired_without_timeout: u64, lost_retransmits: u64,
        max_backoff: u32, loss_periods: Histogram, loss_distances: Histogram
    }
    Ruling {
        sent: Nanos, range: SeqRange, trigger: Trigger, attempt: u32, verdict: Verdict,
        evidence: Evidence, certain: bool
    }
}

implements!([Default]: Tracker);
implements!([Copy + Debug + Default]: TrackerOptions);
implements!([Clone + Debug + PartialEq]: Event, Kind, Open, Connection, Update, Judged);
implements!([Clone + Debug + PartialEq + Default]: Owner, Summary);
implements!([Clone + Debug + PartialEq + Default + for<'a> AddAssign<&'a Figures>]: Figures);
implements!([Clone + Debug + PartialEq + Default + for<'a> AddAssign<&'a Causes>]: Causes);
implements!([Copy + Debug + PartialEq]: Judgment, Timeout, Ruling);
implements!([Copy + Debug + PartialEq + Default]: Retransmit, Ack, Resume, Timestamps, Totals);
implements!([Copy + Debug + PartialEq + Default + FromIterator<SeqRange>]: Sacks);
implements!([Copy + Debug + Eq]: Warning, Method, TimeoutCause, Verdict, Evidence);
implements!([Copy + Debug + Eq + Default]: Trigger, Health, SeqRange, Histogram);
implements!([Copy + Debug + Eq + Default + FromIterator<Warning>]: Warnings);
implements!([Copy + Debug + Eq + Default + Hash + Add<u32, Output = Seq>]: Seq);

functions! {
    least_user::command_line: fn() -> clap::Command;
    least_user::main: fn() -> ExitCode;
    Tracker::new: fn(TrackerOptions) -> Tracker;
    Tracker::observe: fn(&mut Tracker, &Event);
    Tracker::finish: fn(&mut Tracker);
    Tracker::summary: fn(&Tracker) -> Summary;
    Seq: fn(u32) -> Seq;
    Seq::since: fn(Seq, Seq) -> i32;
    Seq::before: fn(Seq, Seq) -> bool;
    Seq::after: fn(Seq, Seq) -> bool;
    SeqRange::new: fn(u32, u32) -> SeqRange;
    SeqRange::len: fn(SeqRange) -> u32;
    SeqRange::is_empty: fn(SeqRange) -> bool;
    SeqRange::covers: fn(SeqRange, SeqRange) -> bool;
    Retransmit::segments: fn(&Retransmit) -> u32;
    Ack::dsack: fn(&Ack) -> Option<SeqRange>;
    Ack::held: fn(&Ack) -> &[SeqRange];
    Sacks::blocks: fn(&Sacks) -> &[SeqRange];
    Warning::code: fn(Warning) -> &'static str;
    Warning::meaning: fn(Warning) -> &'static str;
    Warnings::insert: fn(&mut Warnings, Warning);
    Warnings::merge: fn(&mut Warnings, Warnings);
    Warnings::contains: fn(Warnings, Warning) -> bool;
    Warnings::is_empty: fn(Warnings) -> bool;
    Trigger::code: fn(Trigger) -> &'static str;
    Method::code: fn(Method) -> &'static str;
    TimeoutCause::code: fn(TimeoutCause) -> &'static str;
    Verdict::code: fn(Verdict) -> &'static str;
    Verdict::is_loss: fn(Verdict) -> bool;
    Evidence::code: fn(Evidence) -> &'static str;
    Ruling::is_lost_retransmit: fn(&Ruling) -> bool;
    Figures::spurious: fn(&Figures) -> u64;
    Figures::loss_rate: fn(&Figures) -> Option<f64>;
    Causes::timeout_count: fn(&Causes) -> u64;
    Causes::share_without_timeout: fn(&Causes) -> Option<f64>;
    Histogram: fn([u64; 12]) -> Histogram;
    Kind::Open: fn(Box<Open>) -> Kind;
    Kind::Retransmit: fn(Retransmit) -> Kind;
    Kind::Ack: fn(Ack) -> Kind;
    Kind::Totals: fn(Box<Totals>) -> Kind;
    Kind::Close: Kind;
    Kind::Owner: fn(Box<Owner>) -> Kind;
    Kind::Forget: Kind;
    Kind::Warning: fn(Warning) -> Kind;
    Kind::Health: fn(Health) -> Kind;
    Update::Closed: fn(Box<Connection>) -> Update;
    Update::Judged: fn(Box<Judged>) -> Update;
    Trigger::ALL: [Trigger; 5];
    TimeoutCause::ALL: [TimeoutCause; 6];
}

const _: fn(Judgment) -> Result<Ruling, Timeout> = |judgment| match judgment {
    Judgment::Retransmit(ruling) => Ok(ruling),
    Judgment::Timeout(timeout) => Err(timeout),
};

/// Each variant keeps its code, and its number, which a program can have by a cast.
macro_rules! variants {
    (exhaustive $name:ident: $($variant:ident $code:literal)*) => {
        let _ = |value| match value { $($name::$variant)|* => () };
        variants!($name: $($variant $code)*);
    };
    ($name:ident: $($variant:ident $code:literal)*) => {
        for (number, (variant, code)) in [$(($name::$variant, $code)),*].into_iter().enumerate() {
            assert_eq!((variant as usize, variant.code()), (number, code));
        }
    };
}

#[test]
fn the_variants_keep_their_numbers_and_codes() {
    variants!(exhaustive Trigger: Fast "fast" TailProbe "tail_probe" Timeout "timeout"
        AfterTimeout "after_timeout" Other "other");
    variants!(exhaustive Method: Dsack "dsack" Sack "sack" Reno "reno");
    variants!(exhaustive Verdict: Needed "needed" Spurious "spurious"
        NeedlessAndLost "needless_and_lost");
    variants!(exhaustive TimeoutCause: Spurious "spurious" LostRetransmit "lost_retransmit"
        SmallWindow "small_window" MultipleLosses "multiple_losses" Silence "silence" Other "other");
    variants!(Evidence: Dsack "dsack" RedundantSack "redundant_sack"
        ReceiverDiscard "receiver_discard" DuplicateAck "duplicate_ack"
        TimestampEcho "timestamp_echo" Timing "timing" Order "order" AckJump "ack_jump"
        LostRetransmit "lost_retransmit" NoDuplicate "no_duplicate" Inferred "inferred"
        Remainder "remainder" Untold "untold" Unanswered "unanswered");
    variants!(Warning: EventsDropped "events_dropped" AcksUnseen "acks_unseen"
        LedgerFull "ledger_full" Unsettled "unsettled" LocalDrops "local_drops"
        Resegmented "resegmented" SharedListener "shared_listener"
        ConnectionsMissed "connections_missed" NamespaceUnseen "namespace_unseen"
        Truncated "truncated" NotAtSender "not_at_sender" OneDirection "one_direction"
        OptionsCut "options_cut" CaptureGaps "capture_gaps" Unknown "unknown"
        ProcessesUnseen "processes_unseen");
}

#[test]
fn the_iterators_keep_their_items_and_can_cross_threads() {
    fn count<T>(items: impl Iterator<Item = T> + Send + Sync) -> usize {
        items.count()
    }
    let mut tracker = Tracker::default();
    assert_eq!(count::<Connection>(tracker.connections()), 0);
    assert_eq!(count::<Update>(tracker.updates()), 0);
    assert_eq!(count::<Warning>(Warnings::default().iter()), 0);
}
