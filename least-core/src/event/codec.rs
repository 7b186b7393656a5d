//! The bytes of an event in a recording. The numbers, order and widths here are the file format.
//!
//! This lives beside the events because only their own crate can match and build them exhaustively.
//! So a new kind, variant or field fails to compile until it is listed here.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::*;

/// Longer text is cut, so that any record's length fits its 16 bits. No path is longer.
const MAX_TEXT: usize = 4096;

/// A value with a fixed encoding.
trait Field: Sized {
    fn put(&self, out: &mut Vec<u8>);
    /// Gives nothing if the bytes run out or make no sense.
    fn get(bytes: &mut &[u8]) -> Option<Self>;
}

macro_rules! integers {
    ($($type:ty)*) => {$(
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                out.extend(self.to_le_bytes());
            }
            fn get(bytes: &mut &[u8]) -> Option<Self> {
                let field = bytes.split_off(..size_of::<Self>())?;
                field.try_into().ok().map(Self::from_le_bytes)
            }
        }
    )*};
}

integers! { u8 u16 i16 u32 u64 u128 }

/// Stores a struct as its fields, in the order given.
///
/// A new field goes last, after a `+`, and has its default where an older record ends before it.
/// So only a struct that ends its record can grow. A field after a `-` is not stored.
macro_rules! structs {
    ($($type:ident { $($field:ident)* $(+ $($appended:ident)*)? $(- $unstored:ident)? })*) => {$(
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
                $($(self.$appended.put(out);)*)?
            }
            fn get(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self {
                    $($field: Field::get(bytes)?,)*
                    $($($appended: get_appended(bytes)?,)*)?
                    $($unstored: Default::default(),)?
                })
            }
        }
    )*};
}

fn get_appended<T: Field + Default>(bytes: &mut &[u8]) -> Option<T> {
    if bytes.is_empty() {
        return Some(T::default());
    }
    T::get(bytes)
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
    InFlight { range segments }
    DropSite { netns device is_between_watched }
    HostDrop { reason what segments + site }
    OtherDrop { reason packet is_inbound packets local remote site }
    Listener { open overflows - workload }
    Skipped { what packets }
    Workload { unit container pod }
    Names { cgroup workload }
    Source { unix_time sees_inbound sees_drops is_capture }
    Arrival {
        range segments expected ip_id id_step tsval pause_us is_amid is_one_way rtt_min_us
        segment_size window
        + rcv_nxt packets has_own_ids is_unordered out_of_order
    }
    Status {
        inbound_method ended_by sack rcv_nxt zero_window_ms was_probed unaccepted past_window
        mean_acked inbound_warnings
        + packets_received out_of_order possible_tails has_separate_ids was_never_accepted
    }
}

/// Stores an enum as one byte.
macro_rules! enums {
    ($($type:ident { $($number:literal $variant:ident)* })*) => {$(
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                out.push(match self { $(Self::$variant => $number,)* });
            }
            fn get(bytes: &mut &[u8]) -> Option<Self> {
                match u8::get(bytes)? { $($number => Some(Self::$variant),)* _ => None }
            }
        }
    )*};
}

enums! {
    Trigger { 0 Fast 1 TailProbe 2 Timeout 3 AfterTimeout 4 Other }
    EndedBy { 0 Fin 1 PeerReset 2 LocalReset 3 Timeout }
    Outcome { 0 Established 1 Refused 2 TimedOut 3 Unreachable 4 Abandoned 5 Pending 6 NoLocalPort }
    Packet { 0 Data 1 Ack 2 Handshake }
    InboundMethod { 0 Timing 1 Timestamps 2 IpId }
    Dropped { 0 Outbound 1 Inbound 2 InboundUnseen 3 Ack }
}

/// Stores a type as an integer, by a conversion each way.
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
    Warning as u8: |&warning| warning as u8, |byte| Some(Warning::numbered(byte));
    Warnings as u32: |set| set.iter().map(|warning| 1 << warning as u32).sum(), |bits| {
        Some((0..32 - bits.leading_zeros() as u8).filter(|bit| bits >> bit & 1 != 0).map(Warning::numbered).collect())
    };
}

impl<T: Field> Field for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn get(bytes: &mut &[u8]) -> Option<Self> {
        if !bool::get(bytes)? {
            return Some(None);
        }
        T::get(bytes).map(Some)
    }
}

impl Field for Arc<str> {
    fn put(&self, out: &mut Vec<u8>) {
        let text = &self[..self.floor_char_boundary(MAX_TEXT)];
        (text.len() as u16).put(out);
        out.extend(text.as_bytes());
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
        address.to_bits().swap_bytes().put(out);
        self.port().put(out);
    }

    fn get(bytes: &mut &[u8]) -> Option<Self> {
        // Unlike the integers, an address is stored in network byte order.
        let address = Ipv6Addr::from_bits(u128::get(bytes)?.swap_bytes());
        Some(Self::new(address.to_canonical(), u16::get(bytes)?))
    }
}

/// A reader takes an outcome that it does not know for damage. So `NoLocalPort` is stored as
/// `Unreachable` and a flag, which older readers pass over.
impl Field for Handshake {
    fn put(&self, out: &mut Vec<u8>) {
        let lacks_port = self.outcome == Outcome::NoLocalPort;
        let outcome = if lacks_port {
            Outcome::Unreachable
        } else {
            self.outcome
        };
        self.open.put(out);
        outcome.put(out);
        self.syn_retransmits.put(out);
        self.delay.put(out);
        lacks_port.put(out);
    }

    fn get(bytes: &mut &[u8]) -> Option<Self> {
        let open = Field::get(bytes)?;
        let outcome = Field::get(bytes)?;
        let mut handshake = Self::new(open, outcome, Field::get(bytes)?, Field::get(bytes)?);
        if get_appended(bytes)? {
            handshake.outcome = Outcome::NoLocalPort;
        }
        Some(handshake)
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

/// Gives each kind of event its record type. A body is the type, the time, the connection, and
/// then the kind's own value.
macro_rules! records {
    ($($tag:literal $kind:ident $(($value:ident))?,)*) => {
        /// Appends the body of an event's record.
        pub fn encode(event: &Event, out: &mut Vec<u8>) {
            out.push(match event.kind { $(Kind::$kind { .. } => $tag,)* });
            event.time.put(out);
            event.connection.put(out);
            match &event.kind {
                $(Kind::$kind $(($value))? => { $($value.put(out);)? })*
            }
        }

        /// Whether records of this type hold an event that this release knows.
        pub fn is_event(tag: u8) -> bool {
            [$($tag),*].contains(&tag)
        }

        /// Reads what follows a record's type. Bytes left over are fields of a later release.
        pub fn decode(tag: u8, mut bytes: &[u8]) -> Option<Event> {
            let time = Field::get(&mut bytes)?;
            let connection = Field::get(&mut bytes)?;
            let kind = match tag {
                $($tag => {
                    $(let $value = Field::get(&mut bytes)?;)?
                    Kind::$kind $(($value))?
                })*
                _ => return None,
            };
            Some(Event { time, connection, kind })
        }
    };
}

records! {
    1 Open(open),
    2 Retransmit(retransmit),
    3 Ack(ack),
    4 Totals(totals),
    5 Close,
    6 Owner(owner),
    7 Forget,
    8 Warning(warning),
    9 Health(health),
    10 Abandoned(in_flight),
    11 Source(source),
    12 Arrival(arrival),
    13 Status(status),
    14 HostDrop(drop),
    15 Handshake(handshake),
    16 Listener(listener),
    17 Skipped(skipped),
    18 Names(names),
    19 OtherDrop(drop),
    20 Quiet(time),
    21 TooBig(former_size),
}

impl<T: Field> Field for Box<T> {
    fn put(&self, out: &mut Vec<u8>) {
        T::put(self, out);
    }

    fn get(bytes: &mut &[u8]) -> Option<Self> {
        T::get(bytes).map(Box::new)
    }
}
