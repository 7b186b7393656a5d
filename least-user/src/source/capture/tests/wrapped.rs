//! Links, tunnels, compression, and captures in several files.

use std::io::Write;

use super::wire::*;
use super::*;
use crate::report::Conclusion;

fn ethernet(ethertype: u16) -> Vec<u8> {
    [&[2; 12][..], &ethertype.to_be_bytes()].concat()
}

fn outer(protocol: u8) -> Vec<u8> {
    [
        &ethernet(0x0800)[..],
        &[0x45, 0, 0, 0, 0, 0, 0, 0, 64, protocol],
        &[9; 10],
    ]
    .concat()
}

fn udp(port: u16) -> Vec<u8> {
    [
        &outer(17)[..],
        &[200, 0],
        &port.to_be_bytes(),
        &[1, 0, 0, 0],
    ]
    .concat()
}

#[test]
fn every_link_and_tunnel_gives_the_same_row() {
    let snap = [0xaa, 0xaa, 3, 0, 0, 0, 8, 0];
    let wifi = [&[0x88, 1][..], &[2; 22], &[0, 0], &snap].concat();
    let (inner, gre) = (&ethernet(0x0800)[..], &outer(47)[..]);
    let cases: [(&str, u32, &[&[u8]]); 16] = [
        ("802.11", 105, &[&wifi]),
        ("pktmon", 1, &[&wifi]),
        ("radiotap", 127, &[&[0, 0, 9, 0, 2, 0, 0, 0, 0], &wifi]),
        ("PPP", 9, &[&[0xff, 3, 0, 0x21]]),
        ("short PPP", 9, &[&[0x21]]),
        (
            "PPPoE",
            1,
            &[&ethernet(0x8864), &[0x11, 0, 0, 1, 0, 0, 0, 0x21]],
        ),
        (
            "NFLOG",
            239,
            &[&[2, 0, 0, 0, 5, 0, 10, 0, 0, 0, 0, 0, 99, 0, 9, 0]],
        ),
        ("MPLS", 1, &[&ethernet(0x8847), &[0, 1, 0, 64, 0, 2, 1, 64]]),
        ("IP in IP", 1, &[&outer(4)]),
        ("GRE", 1, &[gre, &[0x20, 0, 8, 0, 0, 0, 0, 7]]),
        (
            "ERSPAN II",
            1,
            &[gre, &[0x10, 0, 0x88, 0xbe], &[0; 12], inner],
        ),
        (
            "ERSPAN III",
            1,
            &[gre, &[0x10, 0, 0x22, 0xeb], &[0; 16], inner],
        ),
        ("VXLAN", 1, &[&udp(4789), &[8, 0, 0, 0, 0, 0, 1, 0], inner]),
        (
            "VXLAN elsewhere",
            1,
            &[&udp(9999), &[8, 0, 0, 0, 0, 0, 1, 0], inner],
        ),
        (
            "Geneve",
            1,
            &[&udp(6081), &[1, 0, 0x65, 0x58, 0, 0, 1, 0], &[0; 4], inner],
        ),
        (
            "GTP-U",
            1,
            &[
                &udp(2152),
                &[0x34, 0xff, 0, 0, 0, 0, 0, 1],
                &[0, 0, 0, 0x85, 1, 0, 0, 0],
            ],
        ),
    ];
    for (name, link, headers) in cases {
        let row = only_row(&pcap(
            &frames(&transfer(), &headers.concat()),
            link,
            false,
            false,
        ));
        assert_eq!(
            (counts(&row), warnings(&row)),
            ([7, 2, 1], vec![]),
            "{name}"
        );
    }
}

#[test]
fn what_is_skipped_is_named_and_clears_nothing() {
    let clean = frames(&opened(true, &[data(30, 0, 100), ack(50, 100)]), ETHERNET);
    let with = |headers: &[u8]| {
        let other = frames(&[data(60, 0, 9)], headers);
        let summary = report(&pcap(&[&clean[..], &other].concat(), 1, false, false), 9).1;
        let skipped = summary
            .skipped
            .first()
            .map(|it| (it.what.to_string(), it.packets));
        (skipped, summary.conclusion())
    };
    assert_eq!(with(&udp(53)), (None, Conclusion::NoLoss));
    assert_eq!(
        with(&outer(50)),
        (Some(("IPsec".into(), 1)), Conclusion::Uncertain)
    );
    let nested = [outer(4), outer(4)[14..].repeat(100)].concat();
    assert_eq!(
        with(&nested),
        (Some(("endless nesting".into(), 1)), Conclusion::Uncertain)
    );
}

fn bzip2(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn each_compression_is_undone_also_in_several_frames() {
    type Packer = fn(&[u8]) -> Vec<u8>;
    let packers: [Packer; 5] = [
        bzip2,
        |bytes| gzip(&gzip(bytes)),
        |bytes| {
            ruzstd::encoding::compress_to_vec(bytes, ruzstd::encoding::CompressionLevel::Fastest)
        },
        |bytes| {
            let mut encoder = lz4_flex::frame::FrameEncoder::new(Vec::new());
            encoder.write_all(bytes).unwrap();
            encoder.finish().unwrap()
        },
        |bytes| {
            let mut encoder =
                lzma_rust2::XzWriter::new(Vec::new(), lzma_rust2::XzOptions::with_preset(0))
                    .unwrap();
            encoder.write_all(bytes).unwrap();
            encoder.finish().unwrap()
        },
    ];
    let plain = capture(&transfer());
    for (index, pack) in packers.into_iter().enumerate() {
        let file = [pack(&plain[..400]), pack(&plain[400..])].concat();
        let (rows, summary) = report(&file, 9);
        assert_eq!(
            (counts(&rows[0]), summary.figures.warnings.is_empty()),
            ([7, 2, 1], true),
            "{index}"
        );
        let cut = report(&file[..file.len() - 60], 9).1;
        assert!(cut.figures.warnings.contains(Warning::Truncated), "{index}");
    }
}

#[test]
fn a_bomb_and_endless_layers_are_refused() {
    let refusal = |file: &[u8]| format!("{:#}", events(file, 9).unwrap_err());
    let mut start = pcapng(&[], false);
    start.extend([0xbad, 0xffff_fff0].map(u32::to_le_bytes).concat());
    let bomb = [bzip2(&start), bzip2(&[0; 1 << 20]).repeat(4000)].concat();
    assert!(refusal(&bomb).contains("compression bomb"));
    assert!(refusal(&gzip(&gzip(&gzip(&capture(&transfer()))))).contains("times over"));
}

#[test]
fn parts_in_any_order_and_a_file_for_each_direction_are_the_whole() {
    let (packets, all) = (transfer(), frames(&transfer(), &[]));
    let rotated = [&all[9..], &all[..4], &[], &all[4..9]].map(|part| pcap(part, 101, false, false));
    let tapped = [true, false].map(|is_reply| {
        let own = all
            .iter()
            .zip(&packets)
            .filter(|(_, packet)| packet.is_reply == is_reply);
        pcap(
            &Vec::from_iter(own.map(|(frame, _)| frame.clone())),
            101,
            false,
            false,
        )
    });
    for files in [&rotated[..], &tapped] {
        let (names, mut events) = (vec![String::new(); files.len()], Vec::new());
        file::read_parts(
            &names,
            |index| Ok((&files[index][..], true)),
            &Default::default(),
            9,
            &mut events,
        )
        .unwrap();
        let row = only_row(&recording(&events));
        assert_eq!((counts(&row), warnings(&row)), ([7, 2, 1], vec![]));
    }
}
