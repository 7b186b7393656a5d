use super::*;

const MSS: u32 = 1000;
/// The third segment wraps.
const ISN: u32 = u32::MAX - 2500;

fn ms(n: u64) -> Duration {
    Duration::from_millis(n)
}

fn bytes(start: u32, len: u32) -> Header {
    let seq = ISN.wrapping_add(1).wrapping_add(start);
    Header {
        len,
        size: len + 40,
        ..Header::new(([10, 0, 0, 1], 1).into(), ([10, 0, 0, 2], 2).into(), seq)
    }
}

fn segment(number: u32) -> Header {
    bytes((number - 1) * MSS, MSS)
}

/// Sends the packets `gap` apart, and returns the log and their places in order of arrival.
fn run(mut wire: Wire<usize>, gap: Duration, headers: Vec<Header>) -> (Log, Vec<usize>) {
    for (place, header) in headers.into_iter().enumerate() {
        wire.send(gap * place as u32, Direction::Forward, header, place);
    }
    let mut order = Vec::new();
    while let Some(now) = wire.next_arrival() {
        order.extend(wire.receive(now).map(|(_, place)| place));
    }
    (wire.log, order)
}

fn scripted(script: Script, headers: Vec<Header>) -> (Log, Vec<usize>) {
    let mut wire = Wire::new(&Path::clean(ms(2)), 0);
    wire.set_script(script);
    run(wire, ms(1), headers)
}

fn seeded(name: &str, seed: u64, gap: Duration, count: u32) -> Log {
    let wire = Wire::new(&Path::named(name).unwrap(), seed);
    run(wire, gap, (1..=count).map(segment).collect()).0
}

fn truth(log: &Log) -> Truth {
    log.entries.iter().collect()
}

#[test]
fn truth_counts_data_alone_across_wraparound() {
    let mut headers = [1, 2, 3, 4, 3, 3].map(segment).to_vec();
    let fin = Header {
        fin: true,
        ..bytes(4 * MSS, 0)
    };
    headers.extend([bytes(4 * MSS - 1, 0), bytes(4 * MSS, 0), fin, fin]);
    let (log, _) = scripted(script::lose_copies([(3, 1), (3, 2)]), headers);
    let expected = Truth {
        segments: 6,
        retransmitted: 2,
        dropped: 2,
        dropped_retransmissions: 1,
        ..Truth::default()
    };
    assert_eq!(truth(&log), expected);
    let counts = [Class::Probe, Class::Ack, Class::Fin].map(|c| log.count(Direction::Forward, c));
    assert_eq!(counts, [1, 1, 2]);
}

#[test]
fn transmissions_are_counted_by_byte_when_data_is_split_or_merged() {
    let cuts = [(0, 1000), (1000, 1000), (0, 500), (500, 1500), (1000, 1000)];
    let (log, _) = scripted(script::lose([]), cuts.map(|(s, l)| bytes(s, l)).to_vec());
    let copies = log.entries.iter().filter_map(|e| e.packet.forward_data());
    assert_eq!(
        copies.collect::<Vec<_>>(),
        [(1, 1), (2, 1), (1, 2), (1, 2), (2, 3)]
    );
}

#[test]
fn a_reused_tuple_is_a_new_flow() {
    let syn = |start: u32| Header {
        syn: true,
        ..bytes(start.wrapping_sub(1), 0)
    };
    let headers = vec![syn(0), syn(0), bytes(0, 99), syn(50), bytes(50, 99)];
    let (log, _) = scripted(script::lose([]), headers);
    let flows: Vec<_> = log.entries.iter().map(|e| e.packet.flow).collect();
    assert_eq!(flows, [0, 0, 0, 1, 1]);
    assert_eq!(truth(&log).retransmitted, 0);
}

#[test]
fn a_held_segment_arrives_just_ahead_of_its_copy() {
    let headers = [1, 2, 3, 2].map(segment).to_vec();
    let (_, order) = scripted(script::hold_until_resent(2..=2), headers);
    assert_eq!(order, [0, 2, 1, 3]);
}

#[test]
fn the_seed_decides_every_fate() {
    for name in Path::NAMES {
        let log = |seed| seeded(name, seed, ms(1), 3000).entries;
        assert!(log(1) == log(1), "{name}");
        let random = !matches!(name, "clean" | "droptail");
        assert_eq!(log(1) != log(2), random, "{name}");
    }
}

#[test]
fn bursts_have_the_stated_share_and_length() {
    let log = seeded("bursty", 1, ms(1), 100_000);
    let dropped = |entry: &Entry| matches!(entry.fate, Fate::Dropped(_));
    let runs = log.entries.chunk_by(|a, b| dropped(a) == dropped(b));
    let bursts = runs.filter(|run| dropped(&run[0])).count();
    let lost = truth(&log).dropped as f64;
    assert!((800.0..1200.0).contains(&lost), "{lost}");
    assert!((2.6..3.4).contains(&(lost / bursts as f64)), "{bursts}");
}

#[test]
fn the_bottleneck_paces_and_drops_the_tail() {
    let log = seeded("droptail", 1, Duration::ZERO, 30);
    assert_eq!(truth(&log).dropped, 10);
    let Fate::Delivered { at, .. } = log.entries[19].fate else {
        panic!("{log}");
    };
    // Twenty packets of 1,040 bytes at 30 Mbit/s, and 3 ms of delay.
    assert_eq!(at.as_micros(), 5546 + 3000);
}

#[test]
fn spikes_delay_and_outages_drop_for_their_length() {
    let waits = seeded("spikes", 1, ms(5), 300).entries;
    let waits = waits.iter().filter_map(|entry| match entry.fate {
        Fate::Delivered { at, .. } => Some(at - entry.sent),
        _ => None,
    });
    assert!((ms(443)..ms(455)).contains(&waits.max().unwrap()));

    let mut outage = seeded("outage", 1, ms(1), 3000).entries;
    outage.retain(|entry| entry.fate == Fate::Dropped(Cause::Blackout));
    assert_eq!(outage.len(), 300);
}

#[test]
fn thinning_passes_the_last_ack_of_each_turn_and_all_data() {
    let path = Path::clean(ms(2)).with(|path| path.forward.thinning = Some(ms(4)));
    let acks = std::iter::repeat_n(bytes(MSS, 0), 8);
    let headers = [segment(1)]
        .into_iter()
        .chain(acks)
        .chain([2, 3].map(segment));
    let (_, order) = run(Wire::new(&path, 0), ms(1), headers.collect());
    assert_eq!(order, [0, 4, 8, 9, 10]);
}

#[test]
fn a_policer_passes_its_burst_and_then_its_rate() {
    // One packet of 1,040 bytes in 10 ms.
    let policer = Policer {
        megabits_per_second: 0.832,
        burst: 5300,
    };
    let path = Path::clean(ms(2)).with(|path| path.forward.policer = Some(policer));
    let (_, order) = run(Wire::new(&path, 0), ms(1), (1..=35).map(segment).collect());
    assert_eq!(order, [0, 1, 2, 3, 4, 10, 20, 30]);
}
