use super::Class::{
    self, Advance, Data, Dsack, Duplicate, Invalid, NewSack, NoNews, Stale, WindowUpdate,
};
use super::Stream;
use crate::event::Kind;
use crate::testing::script::Script;
use crate::units::Time;

/// The class of each ACK.
#[track_caller]
fn classes(sack: bool, script: &Script) -> Vec<Class> {
    script.run(|steps| {
        let mut stream = Stream::new(sack, 64);
        let class = |(time, kind)| match kind {
            Kind::Ack(ack) => stream.on_ack(Time(time), &ack).class,
            other => panic!("no ACK: {other:?}"),
        };
        steps.into_iter().map(class).collect()
    })
}

fn flight() -> Script {
    Script::sent(1..20).unseen_acks(1, 0)
}

#[test]
fn without_sack_a_repeated_number_is_a_duplicate_unless_it_had_a_reason_of_its_own() {
    let script = flight()
        .ack(2)
        .ack(2)
        .ack(2)
        .carrying_data()
        .ack(2)
        .window(510)
        .ack(2)
        .window(900)
        .ack(1);
    assert_eq!(
        classes(false, &script),
        [Advance, Duplicate, Data, Duplicate, WindowUpdate, Stale]
    );
}

#[test]
fn with_sack_an_ack_has_news_or_tells_of_a_surplus() {
    let script = flight()
        .ack(1)
        .sack(3..4)
        .ack(1)
        .sack(3..4)
        .ack(1)
        .sack(3..4)
        .dsack(3..4)
        .ack(4)
        .ack(4);
    assert_eq!(
        classes(true, &script),
        [NewSack, NoNews, Dsack, Advance, NoNews]
    );
}

#[test]
fn an_overtaken_ack_is_stale_and_a_block_that_is_listed_first_again_is_not() {
    let two = || flight().ack(1).sack(3..5).ack(1).sack(7..8).sack(3..5);
    assert_eq!(classes(true, &two().ack(1).sack(3..4))[2], Stale);
    assert_eq!(
        classes(true, &two().ack(1).sack(3..5).sack(7..8))[2],
        NoNews
    );
}

#[test]
fn an_ack_that_the_path_repeated_is_stale() {
    let script = flight()
        .ack(2)
        .id(1)
        .ack(3)
        .id(2)
        .ack(4)
        .id(3)
        .ack(4)
        .id(3)
        .ack(4)
        .id(4);
    assert_eq!(classes(false, &script)[3..], [Stale, Duplicate]);
}

#[test]
fn an_ack_of_data_never_sent_is_invalid_and_moves_nothing() {
    assert_eq!(
        classes(true, &flight().ack(5000).ack(2)),
        [Invalid, Advance]
    );
}

#[test]
fn with_blocks_beyond_the_data_sent_an_ack_is_a_plain_duplicate() {
    let script = flight()
        .ack(1)
        .sack(3..4)
        .ack(1)
        .sack(3..5)
        .shifted(1 << 20);
    assert_eq!(classes(true, &script), [Duplicate, Duplicate]);
}
