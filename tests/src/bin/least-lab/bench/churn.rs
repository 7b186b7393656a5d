//! Many short connections, one after another.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::ops::Range;
use std::time::Instant;

use anyhow::Result;

use super::Scale;
use super::table::Line;
use super::tool::Tool;
use super::veth::Veth;

/// Only the client sends data, so each connection is due exactly one row.
fn connect(veth: &Veth, numbers: Range<u64>) -> Result<()> {
    veth.near.enter(|| {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let address = listener.local_addr()?;
        for _ in numbers {
            let mut client = TcpStream::connect(address)?;
            client.write_all(&[1])?;
            listener.accept()?.0.read_exact(&mut [0])?;
        }
        Ok(())
    })
}

pub(super) fn in_a_row(scale: Scale) -> Result<Vec<Line>> {
    let (veth, total) = (Veth::new(true)?, scale.pick(1_000_000, 30_000));
    let rate = |count, begun: Instant| count as f64 / begun.elapsed().as_secs_f64();
    let begun = Instant::now();
    connect(&veth, 0..total / 20)?;
    let bare = rate(total / 20, begun);

    let running = Tool::Least.start(&veth.near)?;
    let after = |numbers| connect(&veth, numbers).and_then(|()| running.resident_mb());
    let (fresh, begun) = (running.resident_mb()?, Instant::now());
    // By a tenth of the way, every page of the ring has been touched.
    let early = after(0..total / 10)?;
    let middle = after(total / 10..total / 2)?;
    let end = after(total / 2..total)?;
    let watched = rate(total, begun);
    let ended = running.stop()?;

    let (rows, dropped) = (ended.rows, ended.summary("events_dropped")?);
    let counts = format!("{rows} rows, {dropped} records dropped, {watched:.0} a second");
    let sizes = format!(
        "{fresh:.1} MB at the start, {early:.1} after a tenth, \
         {middle:.1} after half, {end:.1} at the end"
    );
    Ok(vec![
        Line::new(format!("{total} short connections"), counts)
            .target("none missing", rows == total)
            .beside(Tool::None, Ok(format!("{bare:.0} a second"))),
        Line::new(format!("{total} short connections: memory"), sizes).target(
            "flat: within 10% after the first tenth",
            middle.max(end) <= 1.1 * early,
        ),
    ])
}
