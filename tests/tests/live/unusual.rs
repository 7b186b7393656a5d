//! Sockets and hosts that are not as most are: each still gives the link's figures.

use std::io::{Read, Write};
use std::net::{SocketAddr, SocketAddrV4, TcpStream};
use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::Result;
use least_tests::lab::{Config, Netns, SENDER_V4};
use least_tests::peer::{Socket, Step};
use least_tests::wait_until;
use least_tests::watch::Watch;
use least_tests::wire::script::{Action, hold_until_resent, lose};
use least_tests::wire::{Class, Direction, Packet};
use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, SockFlag, SockType, SockaddrIn, SockaddrStorage,
};

use crate::bpf::Sockets;
use crate::scene::{Ending, FORTY, Figures, Scene, figures};

fn new_socket(netns: &Netns) -> Result<OwnedFd> {
    netns.enter(|| {
        Ok(socket::socket(
            AddressFamily::Inet,
            SockType::Stream,
            SockFlag::SOCK_CLOEXEC,
            None,
        )?)
    })
}

#[test]
fn a_fast_open_servers_syn_acks_are_no_loss() -> Result<()> {
    // Nothing that the client says gets through until the SYN-ACK has come twice.
    let mut syn_acks = 0;
    let script = Box::new(move |packet: &Packet| {
        syn_acks += u32::from(packet.direction == Direction::Forward && packet.class == Class::Syn);
        if packet.direction == Direction::Reverse && syn_acks == 1 {
            Action::Drop
        } else {
            Action::Pass
        }
    });
    let mut scene = Scene::new(&Config::scripted(), script)?;
    // For every listener and every client, with no cookie.
    scene.lab.sender.sysctl(&[("ipv4/tcp_fastopen", "1538")])?;
    scene.lab.receiver.sysctl(&[("ipv4/tcp_fastopen", "5")])?;
    let watch = scene.watch()?;
    let server = scene
        .sender
        .serve(SENDER_V4, &[Step::Read(10), Step::Bytes(100)])?;
    let client = new_socket(&scene.lab.receiver)?;
    let fast_open = MsgFlags::from_bits_retain(libc::MSG_FASTOPEN);
    socket::sendto(
        client.as_raw_fd(),
        &[0; 10],
        &SockaddrStorage::from(server),
        fast_open,
    )?;
    TcpStream::from(client).read_to_end(&mut Vec::new())?;
    let socket = scene.sender.served(1)?[0].socket;
    let ending = scene.end(watch)?;

    assert!(ending.log.count(Direction::Forward, Class::Syn) >= 2);
    let row = Figures::on_link(&ending.log, socket).assert(&ending, socket)?;
    assert_eq!(
        (row.count("lost")?, row.count("local_drops")?),
        (0, 0),
        "{row}"
    );
    assert!(row.count("control_retransmits")? >= 1, "{row}");
    Ok(())
}

/// One end of a connection, made as CRIU does: with no handshake, and SACK switched on afterwards.
fn restore(
    netns: &Netns,
    [local, remote]: [SocketAddrV4; 2],
    [snd_nxt, rcv_nxt]: [u32; 2],
) -> Result<TcpStream> {
    let socket = new_socket(netns)?;
    let fd = socket.as_raw_fd();
    let set = |option, words: &[u32]| {
        let size = size_of_val(words) as libc::socklen_t;
        // SAFETY: the kernel reads no more than `words` holds.
        Errno::result(unsafe {
            libc::setsockopt(fd, libc::IPPROTO_TCP, option, words.as_ptr().cast(), size)
        })
    };
    set(libc::TCP_REPAIR, &[1])?;
    for (queue, seq) in [(1, rcv_nxt), (2, snd_nxt)] {
        set(libc::TCP_REPAIR_QUEUE, &[queue])?;
        set(libc::TCP_QUEUE_SEQ, &[seq])?;
    }
    socket::bind(fd, &SockaddrIn::from(local))?;
    socket::connect(fd, &SockaddrIn::from(remote))?;
    // An MSS of 1,000 and SACK, by the numbers of their options; then open windows.
    set(libc::TCP_REPAIR_OPTIONS, &[2, 1000, 4, 0])?;
    set(
        libc::TCP_REPAIR_WINDOW,
        &[rcv_nxt, 60_000, 60_000, 60_000, rcv_nxt],
    )?;
    set(libc::TCP_REPAIR, &[u32::MAX])?;
    Ok(socket.into())
}

#[test]
fn a_restored_socket_is_known_to_have_sack() -> Result<()> {
    let scene = Scene::new(&Config::scripted_with_timeouts(), lose([1]))?;
    let watch = Watch::start(&[
        "--netns",
        &scene.lab.sender.path().display().to_string(),
        "--format=json",
    ])?;
    let [near, far] = ["10.77.0.1:1000".parse()?, "10.77.0.2:2000".parse()?];
    let mut receiver = restore(&scene.lab.receiver, [far, near], [7000, 5000])?;
    let mut sender = restore(&scene.lab.sender, [near, far], [5000, 7000])?;
    // A lone segment draws no SACK block that would tell.
    sender.write_all(&[0; 100])?;
    receiver.read_exact(&mut [0; 100])?;
    receiver.write_all(&[0])?;
    sender.read_exact(&mut [0])?;
    let socket = Socket {
        local: SocketAddr::V4(near),
        remote: SocketAddr::V4(far),
    };
    let row = figures(2, 1, 1).assert(&Ending::new(&scene.lab, watch.stop()?)?, socket)?;
    assert_eq!(row["method"], "sack");
    Ok(())
}

#[test]
fn a_time_namespace_shifts_nothing() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted_with_timeouts(), hold_until_resent(40..))?;
    let mut command = std::process::Command::new("unshare");
    command
        .args(["--time", "--monotonic=100000", "--fork", "--kill-child"])
        .arg(Watch::command()?.get_program());
    let watch =
        Watch::spawn(command.args(["--pid", &scene.sender.pid().to_string(), "--format=json"]))?
            .watching()?;
    // The socket closes on the original's ACK, and the D-SACK has to be waited for.
    let socket = scene
        .sender
        .transfer(scene.sink, &[Step::Segments(40)])?
        .socket;
    let ending = scene.end(watch)?;
    Figures::on_link(&ending.log, socket).assert(&ending, socket)?;
    assert!(
        ending.output.report()?.summary["elapsed_s"]
            .as_f64()
            .is_some_and(|seconds| seconds < 1000.0)
    );
    Ok(())
}

/// To the programs, an entry that is put back is one whose close they were never run for.
#[test]
fn a_missed_close_does_not_spoil_the_next_socket_at_that_address() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted(), lose([]))?;
    let mut watch = scene.watch()?;
    let pid = watch.id();
    let connect = |scene: &mut Scene| {
        (0..16)
            .map(|_| scene.sender.connect(scene.sink))
            .collect::<Result<Vec<_>>>()
    };
    let mut finish = |scene: &mut Scene, sockets: &[Socket], steps: &[Step]| {
        sockets.iter().try_for_each(|&socket| {
            scene.sender.run(socket, steps)?;
            scene.sender.close(socket)?;
            watch.wait_for(|row| row.is_of(socket)).map(drop)
        })
    };
    let earlier = connect(&mut scene)?;
    let stale = Sockets::of(pid)?;
    finish(&mut scene, &earlier, FORTY)?;
    stale.put_back()?;
    let mut later = Vec::new();
    wait_until("an address to be used again", || {
        let sockets = connect(&mut scene)?;
        finish(&mut scene, &sockets, &[Step::Segments(2), Step::Finish])?;
        later.extend(sockets);
        Ok(stale.any_has_gone())
    })?;
    let report = scene.end(watch)?.output.report()?;
    let sent = report
        .connections
        .iter()
        .map(|row| row.count("segments_sent"))
        .collect::<Result<Vec<_>>>()?;
    assert_eq!(
        sent,
        [vec![40; earlier.len()], vec![2; later.len()]].concat()
    );
    Ok(())
}

#[test]
fn verbose_tells_why_a_socket_was_passed_over() -> Result<()> {
    let mut scene = Scene::new(&Config::scripted(), lose([]))?;
    let watch = Watch::start(&["--pid", &scene.sender.pid().to_string(), "--port=9", "-v"])?;
    let socket = scene.sender.transfer(scene.sink, FORTY)?.socket;
    let said = scene.end(watch)?.output.stderr;
    let line = format!(
        ":{} to :{} passed over: --port",
        socket.local.port(),
        socket.remote.port()
    );
    assert!(said.contains(&line), "{said}");
    Ok(())
}
