//! The fuzz targets: any bytes through each parser of ours, the tracker and every output.

use least_core::compare::{Comparison, Found, Sighting, Sockets};

use crate::event::{Event, codec};
use crate::output::{self, Choice, Directions, Format, GroupBy, Groups, Item, OpenRows, Report};
use crate::report::Update;
use crate::source::filter::Filter;
use crate::source::live::Kernel;
use crate::source::{file, recording};
use crate::{Tracker, TrackerOptions};

/// Panics if `input` shows a fault in `target`. The first byte picks among the target's variants.
pub fn fuzz(target: &str, input: &[u8]) {
    let Some((&variant, input)) = input.split_first() else {
        return;
    };
    match target {
        "capture" => drop(check_file(&capture(variant, input), variant.into())),
        "recording" => {
            let file = [&recording::MAGIC[..], &[1, 0, 0, 0], input].concat();
            check_file(&file, variant.into());
        }
        "tracker" => {
            check_events(events(input), variant.into());
            check_pairs(halves(input).map(|half| {
                let mut sockets = Sockets::default();
                let mut sightings: Vec<_> =
                    events(half).filter_map(|it| sockets.observe(&it)).collect();
                sightings.extend(sockets.finish());
                sightings
            }));
        }
        "btf" => {
            // BTF's magic number, version and header length.
            let btf = [&0x1_eb9f_u32.to_ne_bytes(), &24_u32.to_ne_bytes(), input].concat();
            drop(Kernel::described_by(&btf));
        }
        "values" => {
            const OPTIONS: [&str; 6] = [
                "--duration",
                "--fail-above",
                "--ring-size",
                "--remote",
                "--listen",
                "--pid",
            ];
            let option = OPTIONS[usize::from(variant) % OPTIONS.len()];
            let words = ["least-bpf", option, &String::from_utf8_lossy(input)];
            drop(crate::command_line().try_get_matches_from(words));
        }
        _ => panic!("there is no fuzz target {target:?}"),
    }
}

/// The input as a whole file, or as the frames of a sound pcap of any link type.
fn capture(variant: u8, input: &[u8]) -> Vec<u8> {
    let Some((link, frames)) = input.split_first_chunk::<2>().filter(|_| variant < 224) else {
        return input.to_vec();
    };
    // Most variants are raw IP, link type 101, where random bytes soonest reach the TCP parser.
    let link = if variant < 128 {
        101
    } else {
        u16::from_le_bytes(*link) % 300
    };
    let header = [0xa1b2_c3d4, 0x4_0002, 0, 0, 65_535, link.into()];
    let mut file = header.map(u32::to_le_bytes).concat();
    for (time, frame) in (0..).zip(pieces(frames)) {
        let len = frame.len() as u32;
        let record = [time / 8, time % 8 * 125_000, len, len + 1500];
        file.extend(record.map(u32::to_le_bytes).concat());
        file.extend(frame);
    }
    file
}

/// Splits `input` into pieces, each of which is led by a byte with its length.
fn pieces(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = usize::from(*input.split_off_first()?);
        input.split_off(..len.min(input.len()))
    })
}

/// Each piece is a type, a step in time, and the fields of an event, filled up with zeros.
fn events(input: &[u8]) -> impl Iterator<Item = Event> {
    let mut time = 0_u64;
    pieces(input).filter_map(move |piece| {
        let ([tag, step], fields) = piece.split_first_chunk()?;
        time = time.wrapping_add(1 << (step % 64));
        let body = [&time.to_le_bytes(), &[0; 8], fields, &[0; 128]].concat();
        codec::decode(tag % 32, &body)
    })
}

/// Reads `file`, checks its rows, and gives their number.
pub(crate) fn check_file(file: &[u8], variant: u64) -> u64 {
    let mut events = Vec::new();
    // A file may be refused. The events that came before the error are checked all the same.
    let _ = file::read("", file, &Filter::default(), 4, &mut events);
    // The file's first half stands for another point.
    check_pairs([file, halves(file)[0]].map(|bytes| {
        let mut sightings = Vec::new();
        let _ = file::sight("", bytes, 4, |sighting| sightings.push(sighting));
        sightings
    }));
    check_events(events.into_iter(), variant)
}

fn halves(input: &[u8]) -> [&[u8]; 2] {
    input.split_at(input.len() / 2).into()
}

fn check_pairs(files: [Vec<Sighting>; 2]) {
    let check = |found| {
        let Found::Pair(_, rows) = found else { return };
        for it in rows.iter().map(|row| &row.figures) {
            assert!(
                [it.lost_min, it.lost, it.lost_max, it.segments_sent].is_sorted(),
                "{it:?}"
            );
        }
    };
    let mut comparison = Comparison::new(4);
    for (file, sightings) in files.into_iter().enumerate() {
        sightings
            .into_iter()
            .filter_map(|it| comparison.add(file, it))
            .for_each(check);
    }
    comparison.finish(check);
}

fn check_events(events: impl Iterator<Item = Event>, variant: u64) -> u64 {
    let format = [Format::Table, Format::Json, Format::Csv][variant as usize % 3];
    let mut groups = variant
        .is_multiple_of(5)
        .then(|| Groups::new(GroupBy::Remote));
    let choice = Choice {
        format,
        directions: Some(Directions::Both),
        is_grouped: groups.is_some(),
        events: true,
        lists_periods: false,
        look: Default::default(),
    };
    let mut output = output::open(choice, Box::new(std::io::sink()));
    let mut options = TrackerOptions::default();
    options.judgments = format != Format::Csv;
    let mut tracker = Tracker::new(options);
    for event in events {
        tracker.observe(&event);
        assert!(tracker.connections().count() <= 8);
    }
    tracker.finish();
    for update in tracker.updates() {
        let item = Item::new(update.clone()).expect("a known update");
        output.take(&item).expect("a sink takes all");
        if let (Item::Row(row), Some(groups)) = (&item, &mut groups) {
            groups.add(row);
        }
        if let Update::Closed(row) = &update {
            let it = &row.figures;
            assert!([it.lost_min, it.lost, it.lost_max].is_sorted(), "{it:?}");
            assert!(
                [it.lost, it.retransmitted, it.segments_sent].is_sorted(),
                "{it:?}"
            );
            assert_eq!(it.causes.retransmits.iter().sum::<u64>(), it.retransmitted);
        } else if let Update::Inbound(row) = &update {
            let it = &row.figures;
            assert!([it.lost_min, it.lost, it.lost_max].is_sorted(), "{it:?}");
        }
    }
    let summary = tracker.summary();
    let report = Report {
        summary: &summary,
        open: OpenRows {
            tracker: &tracker,
            scope: choice.printed(),
        },
        groups: groups.as_ref(),
        is_final: true,
    };
    output.report(&report).expect("a sink takes all");
    summary.connections
}
