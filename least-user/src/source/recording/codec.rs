//! The bytes of an event. The order and width of the fields here are the format.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut};

use crate::event::{
    Ack, Arrival, Dropped, EndedBy, Event, Handshake, Health, HostDrop, InFlight, InboundMethod,
    Kind, Listener, Names, Open, Outcome, Owner, Resume, Retransmit, Sacks, Seq, SeqRange, Skipped,
    Source, Status, Timestamps, Totals, Trigger, Warning, Warnings, Workload,
};

/// Longer text is cut, so that any record's length fits its 16 bits. No path is longer.
const MAX_TEXT: usize = 4096;

/// A value with a fixed encoding.
pub(super) trait Field: Sized {
    fn put(&self, out: &mut Vec<u8>);
    /// Gives nothing if the bytes run out or make no sense.
    fn get(bytes: &mut &[u8]) -> Option<Self>;
}

macro_rules! integers {
    ($($type:ty: $put:ident $get:ident,)*) => {$(
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                out.$put(*self);
            }
            fn get(bytes: &mut &[u8]) -> Option<Self> {
                bytes.$get().ok()
            }
        }
    )*};
}

integers! {
    u8: put_u8 try_get_u8,
    u16: put_u16_le try_get_u16_le,
    i16: put_i16_le try_get_i16_le,
    u32: put_u32_le try_get_u32_le,
    u64: put_u64_le try_get_u64_le,
    u128: put_u128 try_get_u128,
}

macro_rules! structs {
    ($($type:ident { $($field:ident)* })*) => {$(
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }
            fn get(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: Field::get(bytes)?,)* })
            }
        }
    )*};
}

structs! {
    SeqRange { start end }
    Timestamps { value echo }
    Resume { ack window duplicates ip_id }
    Owner { pid comm cgroup }
    Open { local remote netns owner is_server partial sack }
    Retransmit {
        range segment_size trigger tsval snd_una snd_nxt outstanding rtt_min_us srtt_us waited_us
        paced_us
    }
    Ack { ack window pure sacks timestamps ip_id snd_nxt resumes }
    Totals {
        segments_sent segments_received snd_una unreported control_retransmits local_drops
        socket_dsacks rtt_min limited_transmit avoidable_timeouts
    }
    Health { events_dropped connections_missed programs_skipped warnings }
}

/// The same for structs that may grow, which are made by `$new` or else field by field. The fields
/// after a `+` were appended to their record, and have their defaults where an older one ends first.
macro_rules! open_structs {
    ($($type:ident $($new:ident)? { $($field:ident)* $(+ $($later:ident)*)? })*) => {$(
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
                $($(self.$later.put(out);)*)?
            }
            fn get(bytes: &mut &[u8]) -> Option<Self> {
                $(let $field = Field::get(bytes)?;)*
                $($(let $later = if bytes.is_empty() { Default::default() } else { Field::get(bytes)? };)*)?
                Some(open_structs!(@make $($new)? { $($field)* $($($later)*)? }))
            }
        }
    )*};
    (@make $new:ident { $($field:ident)* }) => { Self::$new($($field),*) };
    (@make { $($field:ident)* }) => {{
        let mut value = Self::default();
        $(value.$field = $field;)*
        value
    }};
}

open_structs! {
    InFlight new { range segments }
    HostDrop new { reason what segments }
    Handshake new { open outcome syn_retransmits delay }
    Listener new { open overflows }
    Skipped new { what packets }
    Workload new { unit container pod }
    Names new { cgroup workload }
    Source { unix_time sees_inbound sees_drops is_capture }
    Arrival {
        range segments expected ip_id id_step tsval pause_us is_amid is_one_way rtt_min_us
        segment_size window
        + rcv_nxt packets has_own_ids is_unordered out_of_order
    }
    Status {
        inbound_method ended_by sack rcv_nxt zero_window_ms was_probed unaccepted past_window
        mean_acked inbound_warnings
        + packets_received out_of_order possible_tails has_separate_ids
    }
}

const METHODS: [InboundMethod; 3] = [
    InboundMethod::Timing,
    InboundMethod::Timestamps,
    InboundMethod::IpId,
];
const DROPS: [Dropped; 4] = [
    Dropped::Outbound,
    Dropped::Inbound,
    Dropped::InboundUnseen,
    Dropped::Ack,
];

macro_rules! stored_as {
    ($($type:ty as $stored:ty: $put:expr, $get:expr;)*) => {$(
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                let put: fn(&Self) -> $stored = $put;
                put(self).put(out);
            }
            fn get(bytes: &mut &[u8]) -> Option<Self> {
                let get: fn($stored) -> Option<Self> = $get;
                get(<$stored>::get(bytes)?)
            }
        }
    )*};
}

stored_as! {
    bool as u8: |&flag| flag.into(), |byte| (byte < 2).then_some(byte == 1);
    Seq as u32: |seq| seq.0, |raw| Some(Seq(raw));
    Duration as u64: |time| time.as_nanos() as u64, |nanos| Some(Duration::from_nanos(nanos));
    Trigger as u8: |&trigger| trigger as u8, |byte| Trigger::ALL.get(usize::from(byte)).copied();
    EndedBy as u8: |&end| end as u8, |byte| EndedBy::ALL.get(usize::from(byte)).copied();
    Outcome as u8: |&outcome| outcome as u8, |byte| Outcome::ALL.get(usize::from(byte)).copied();
    InboundMethod as u8: |&method| method as u8, |byte| METHODS.get(usize::from(byte)).copied();
    Dropped as u8: |&what| what as u8, |byte| DROPS.get(usize::from(byte)).copied();
    Warning as u8: |&warning| warning as u8, |byte| Some(Warning::numbered(byte));
    Warnings as u32: |set| set.iter().map(|warning| 1 << warning as u32).sum(), |bits| {
        Some((0..32).filter(|bit| bits >> bit & 1 != 0).map(Warning::numbered).collect())
    };
}

impl<T: Field> Field for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn get(bytes: &mut &[u8]) -> Option<Self> {
        match bool::get(bytes)? {
            true => T::get(bytes).map(Some),
            false => Some(None),
        }
    }
}

impl Field for Arc<str> {
    fn put(&self, out: &mut Vec<u8>) {
        let text = &self[..self.floor_char_boundary(MAX_TEXT)];
        (text.len() as u16).put(out);
        out.put_slice(text.as_bytes());
    }

    fn get(bytes: &mut &[u8]) -> Option<Self> {
        let len = usize::from(u16::get(bytes)?);
        let text = bytes.split_off(..len).filter(|_| len <= MAX_TEXT)?;
        str::from_utf8(text).ok().map(Arc::from)
    }
}

impl Field for SocketAddr {
    fn put(&self, out: &mut Vec<u8>) {
        let address = match self.ip() {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        address.to_bits().put(out);
        self.port().put(out);
    }

    fn get(bytes: &mut &[u8]) -> Option<Self> {
        let address = Ipv6Addr::from_bits(u128::get(bytes)?);
        Some(Self::new(address.to_canonical(), u16::get(bytes)?))
    }
}

impl Field for Sacks {
    fn put(&self, out: &mut Vec<u8>) {
        (self.blocks().len() as u8).put(out);
        self.blocks().iter().for_each(|block| block.put(out));
    }

    fn get(bytes: &mut &[u8]) -> Option<Self> {
        let count = u8::get(bytes).filter(|&count| count <= 4)?;
        (0..count).map(|_| SeqRange::get(bytes)).collect()
    }
}

/// Appends the body of an event's record.
pub(super) fn encode(event: &Event, out: &mut Vec<u8>) {
    let start = out.len();
    out.put_u8(0);
    event.time.put(out);
    event.connection.put(out);
    fn with(tag: u8, value: &impl Field, out: &mut Vec<u8>) -> u8 {
        value.put(out);
        tag
    }
    let tag = match &event.kind {
        Kind::Open(open) => with(1, &**open, out),
        Kind::Retransmit(copy) => with(2, copy, out),
        Kind::Ack(ack) => with(3, ack, out),
        Kind::Totals(totals) => with(4, &**totals, out),
        Kind::Close => 5,
        Kind::Owner(owner) => with(6, &**owner, out),
        Kind::Forget => 7,
        Kind::Warning(warning) => with(8, warning, out),
        Kind::Health(health) => with(9, health, out),
        Kind::Abandoned(in_flight) => with(10, in_flight, out),
        Kind::Source(source) => with(11, source, out),
        Kind::Arrival(arrival) => with(12, arrival, out),
        Kind::Status(status) => with(13, status, out),
        Kind::HostDrop(drop) => with(14, drop, out),
        Kind::Handshake(handshake) => with(15, &**handshake, out),
        Kind::Listener(listener) => with(16, &**listener, out),
        Kind::Skipped(skipped) => with(17, skipped, out),
        Kind::Names(names) => with(18, &**names, out),
        other => unreachable!("no source of this release yields {other:?}"),
    };
    out[start] = tag;
}

/// Whether records of this type hold an event that this release knows.
pub(super) fn is_event(tag: u8) -> bool {
    (1..=18).contains(&tag)
}

/// Reads what follows a record's type. Bytes left over are fields of a later release.
pub(crate) fn decode(tag: u8, mut bytes: &[u8]) -> Option<Event> {
    let bytes = &mut bytes;
    Some(Event {
        time: Field::get(bytes)?,
        connection: Field::get(bytes)?,
        kind: match tag {
            1 => Kind::Open(Box::new(Field::get(bytes)?)),
            2 => Kind::Retransmit(Field::get(bytes)?),
            3 => Kind::Ack(Field::get(bytes)?),
            4 => Kind::Totals(Box::new(Field::get(bytes)?)),
            5 => Kind::Close,
            6 => Kind::Owner(Box::new(Field::get(bytes)?)),
            7 => Kind::Forget,
            8 => Kind::Warning(Field::get(bytes)?),
            9 => Kind::Health(Field::get(bytes)?),
            10 => Kind::Abandoned(Field::get(bytes)?),
            11 => Kind::Source(Field::get(bytes)?),
            12 => Kind::Arrival(Field::get(bytes)?),
            13 => Kind::Status(Field::get(bytes)?),
            14 => Kind::HostDrop(Field::get(bytes)?),
            15 => Kind::Handshake(Box::new(Field::get(bytes)?)),
            16 => Kind::Listener(Box::new(Field::get(bytes)?)),
            17 => Kind::Skipped(Field::get(bytes)?),
            18 => Kind::Names(Box::new(Field::get(bytes)?)),
            _ => return None,
        },
    })
}
