//! The reasons to trust a figure less.

macro_rules! warnings {
    ($($bit:literal $name:ident $code:literal $meaning:literal,)*) => {
        /// A reason to trust a figure less. Its code and its number never change.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Warning {
            $(#[doc = $meaning] $name = $bit,)*
        }

        impl Warning {
            #[doc(hidden)]
            pub const ALL: &[Warning] = &[$(Self::$name,)*];

            /// The name that reports use.
            pub fn code(self) -> &'static str {
                match self { $(Self::$name => $code,)* }
            }

            /// What it means for the figures, and the remedy if there is one.
            pub fn meaning(self) -> &'static str {
                match self { $(Self::$name => $meaning,)* }
            }
        }
    };
}

warnings! {
    0 EventsDropped "events_dropped" "records did not fit in the ring: retransmitted is right, lost is rough; raise --ring-size",
    1 AcksUnseen "acks_unseen" "ACKs passed unseen (IPsec, or a hook not yet attached): lost rests on the socket's own count",
    2 LedgerFull "ledger_full" "too many retransmissions were open at once, so some were judged early; raise --max-ranges",
    3 Unsettled "unsettled" "data is unacknowledged after a timeout or at the end: its retransmissions count as lost, and the rest raises lost_max",
    4 LocalDrops "local_drops" "this host refused some sends: they are no path loss, and segments_sent is approximate",
    5 Resegmented "resegmented" "data was resent in segments of another size, so the path may have lost more or fewer packets",
    6 SharedListener "shared_listener" "a process outside the selection shares the listener and may own this connection",
    7 ConnectionsMissed "connections_missed" "some connections have no row because a table was full; raise --max-connections",
    8 NamespaceUnseen "namespace_unseen" "a network namespace could not be entered, so its older connections and its ACKs are missing",
    9 Truncated "truncated" "the file ends early or is damaged; the report covers what came before",
    10 NotAtSender "not_at_sender" "the capture was not taken at the sender, so losses before it are inferred from what arrives, and their timing and cause are unseen",
    11 OneDirection "one_direction" "the capture holds no ACKs, so every retransmission counts as lost",
    12 OptionsCut "options_cut" "the snap length cut off TCP options; capture with -s 128 or more",
    13 CaptureGaps "capture_gaps" "the capture misses packets that the sender sent or received",
    14 Unknown "unknown" "a later release of least-bpf recorded a doubt that this one cannot name; upgrade",
    15 ProcessesUnseen "processes_unseen" "processes outside this pid namespace are hidden, so their older connections may be missing; run it on the host",
    16 AcksThinned "acks_thinned" "many ACKs were dropped on the path, which hides needless retransmissions: lost may be too high",
    17 SackInvalid "sack_invalid" "the SACK blocks do not fit the data sent, so they are ignored; look for a firewall that rewrites sequence numbers",
    18 DataUnseen "data_unseen" "inbound data passed unseen (IPsec, or a hook not yet attached), so its loss is unknown",
    19 PeerNotAccepting "peer_not_accepting" "the peer repeated its SYN-ACK, so it had dropped the first data, most likely for a full listen queue: that is not in lost",
    20 PacketsSkipped "packets_skipped" "some packets that may hold TCP could not be read, and are in no figure",
    21 SizeGuessed "size_guessed" "the size into which the network card cuts packets had to be guessed, so counts of segments are rough; capture the handshake too",
    22 PastWindow "past_window" "data was sent beyond the receiver's window and then resent: that is in lost_max, and not in lost",
    23 HookSkipped "hook_skipped" "the kernel did not run a hook for a retransmission, an open or a close, which no setting helps: the range allows for it, but a row may be missing",
    24 PathDuplicates "path_duplicates" "the path delivered some segments twice, and each such copy can hide a loss",
    25 AmbiguousPair "ambiguous_pair" "more than one connection, or place in one, fits the other file; begin both files before the connection does",
    26 SpanEdges "span_edges" "data was in flight where one of the files begins or ends, so its fate is in the range",
    27 AfterClose "after_close" "a retransmission may have reached the receiver after its socket had closed, where nothing counts it",
}

impl Warning {
    /// The warning with this number, or `Unknown` for a number of a later release.
    #[doc(hidden)]
    pub fn numbered(number: u8) -> Self {
        let known = Self::ALL.iter().find(|&&warning| warning as u8 == number);
        known.copied().unwrap_or(Self::Unknown)
    }
}

/// A set of [`Warning`]s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Warnings(u32);

impl Warnings {
    /// Adds `warning`.
    pub fn insert(&mut self, warning: Warning) {
        self.0 |= 1 << warning as u32;
    }

    pub(crate) fn remove(&mut self, warning: Warning) {
        self.0 &= !(1 << warning as u32);
    }

    /// Adds all of `other`.
    pub fn merge(&mut self, other: Warnings) {
        self.0 |= other.0;
    }

    /// Whether it holds `warning`.
    pub fn contains(self, warning: Warning) -> bool {
        self.0 & (1 << warning as u32) != 0
    }

    /// Whether it holds none.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Its members, in a fixed order.
    pub fn iter(self) -> impl Iterator<Item = Warning> {
        Warning::ALL
            .iter()
            .copied()
            .filter(move |&warning| self.contains(warning))
    }
}

impl FromIterator<Warning> for Warnings {
    fn from_iter<I: IntoIterator<Item = Warning>>(warnings: I) -> Self {
        let mut set = Self::default();
        warnings.into_iter().for_each(|warning| set.insert(warning));
        set
    }
}
