//! Formats, link types and limits.

use super::wire::*;
use super::*;

#[test]
fn every_format_gives_the_same_row() {
    let (expected, raw) = (row(&transfer()), frames(&transfer(), &[]));
    assert_eq!(
        (counts(&expected), warnings(&expected)),
        ([7, 2, 1], vec![])
    );
    let plain = capture(&transfer());
    let mut files = vec![
        [gzip(&plain[..99]), gzip(&plain[99..])].concat(),
        gzip(&recording(&events(&plain, 9).unwrap())),
        [pcapng(&raw[..5], true), pcapng(&raw[5..], false)].concat(),
        [
            pcap(&raw[..5], 101, true, true),
            pcap(&raw[5..], 12, false, true),
        ]
        .concat(),
        pcap(&raw, 228, true, false),
    ];
    for (link, header) in [
        (
            1,
            [&[0; 12][..], &[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2, 8, 0]].concat(),
        ),
        (113, [&[0; 14][..], &[8, 0]].concat()),
        (276, [&[8, 0][..], &[0; 18]].concat()),
        (0, vec![2, 0, 0, 0]),
        (108, vec![0, 0, 0, 2]),
    ] {
        files.push(pcap(&frames(&transfer(), &header), link, false, false));
    }
    for (index, file) in files.iter().enumerate() {
        assert_eq!(only_row(file).figures, expected.figures, "file {index}");
    }
}

#[test]
fn extension_headers_come_off_the_mss() {
    let packets = opened(true, &[data(30, 0, 10 * 984), data(30, 9840, 1000)]);
    let frames: Vec<_> = packets.iter().map(|packet| packet.ipv6(2)).collect();
    let row = only_row(&pcap(&frames, 101, false, false));
    assert!(row.open.local.is_ipv6());
    assert_eq!(counts(&row), [12, 0, 0]);
}

#[test]
fn packets_captured_twice_count_once() {
    let ipv6 = transfer().iter().map(|packet| packet.ipv6(0)).collect();
    for once in [frames(&transfer(), &[]), ipv6] {
        let twice: Vec<_> = once
            .iter()
            .flat_map(|frame| [frame.clone(), frame.clone()])
            .collect();
        let expected = only_row(&pcapng(&once, false)).figures;
        assert_eq!(only_row(&pcapng(&twice, false)).figures, expected);
        assert_eq!(only_row(&pcap(&twice, 101, false, false)).figures, expected);
    }
}

#[test]
fn a_file_cut_short_gives_the_report_so_far() {
    let plain = capture(&transfer());
    for file in [
        gzip(&plain),
        pcapng(&frames(&transfer(), &[]), false),
        plain,
    ] {
        let (rows, summary) = report(&file[..file.len() - 3], 9);
        assert_eq!(counts(&rows[0])[..2], [7, 2]);
        assert!(summary.figures.warnings.contains(Warning::Truncated));
    }
}

#[test]
fn cut_headers_are_told() {
    let mut frames = frames(&transfer(), &[]);
    let cut = |len| {
        frames
            .iter()
            .map(|frame| frame.clone().cut(len))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        warnings(&only_row(&pcapng(&cut(48), false))),
        [Warning::OptionsCut]
    );
    let error = events(&pcapng(&cut(30), false), 9).unwrap_err();
    assert!(error.to_string().contains("snap length"));
    frames.push(frames[0].clone().cut(30));
    let summary = report(&pcapng(&frames, false), 9).1;
    assert!(summary.figures.warnings.contains(Warning::CaptureGaps));
}

#[test]
fn other_formats_are_named() {
    for (file, name) in [
        (&b"\x28\xb5\x2f\xfd"[..], "damaged"),
        (b"XCP\0", "editcap"),
        (b"PK\x03\x04", "zip"),
        (b"snoop\0\0\0", "snoop"),
        (b"GMBU", "NetMon"),
        (b"12:00 IP a > b\n", "text"),
        (b" {\"a\":1}", "JSON"),
        (b"", "empty"),
        (b"\0\x01\x02", "unknown"),
        (&pcap(&[], 189, false, false), "USB"),
    ] {
        let error = format!("{:#}", events(file, 9).unwrap_err());
        assert!(error.contains(name) && error.contains(';'), "{error}");
    }
}

#[test]
fn connections_beyond_the_limit_are_counted_once() {
    let packet = |n: u32| Packet {
        port: (n % 5) as u16,
        ..data(n, n / 5 * 100, 100)
    };
    let file = capture(&(0..15).map(packet).collect::<Vec<_>>());
    for file in [recording(&events(&file, 9).unwrap()), file] {
        let (rows, summary) = report(&file, 2);
        assert_eq!((rows.len(), summary.health.connections_missed), (2, 3));
    }
}

#[test]
fn closed_and_idle_connections_make_room() {
    let later = |ms, port| Packet {
        port,
        ..data(ms, 0, 100)
    };
    let packets = [transfer(), vec![later(3000, 1), later(4_000_000, 2)]].concat();
    let (rows, summary) = report(&capture(&packets), 1);
    assert_eq!((rows.len(), summary.health.connections_missed), (3, 0));
}

#[test]
#[ignore = "needs tcptrace's and Zeek's sample files in the directory LEAST_CAPTURES"]
fn public_files_give_their_counts() {
    let directory = std::env::var("LEAST_CAPTURES").expect("LEAST_CAPTURES is not set");
    for (name, sent, retransmitted) in [
        ("dsack.dmp.gz", 11_594, 7),
        ("hardware_dups.dmp.gz", 483, 0),
        ("psc.fddi.dmp.gz", 309, 32),
        ("rawip.dmp.gz", 5, 0),
        ("linux_cooked_socket.dmp.gz", 7, 0),
        // 1,104 packets, many of them several times the MSS of 1460.
        ("smb3_multichannel.pcap", 2404, 0),
        ("retransmit-fast009.pcap", 21, 3),
    ] {
        let figures = report(&std::fs::read(format!("{directory}/{name}")).unwrap(), 99)
            .1
            .figures;
        assert_eq!(
            (figures.segments_sent, figures.retransmitted),
            (sent, retransmitted),
            "{name}"
        );
        assert!(
            name == "psc.fddi.dmp.gz" || figures.lost == retransmitted,
            "{name}"
        );
    }
}
