//! Watches the running kernel until it is time to stop.

use std::os::fd::AsFd;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use nix::poll::PollFlags;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{Instant, sleep, sleep_until};

use super::args::Watch;
use super::caller::Caller;
use super::command::Running;
use super::pipeline::Pipeline;
use super::record::Recording;
use super::spool::IS_STOPPING;
use super::terminal;
use super::viewer::{self, Viewer};
use crate::output::{GroupLimit, Metrics};
use crate::source::live::{Live, Name, Selection};

/// How often the ring is read when the eBPF programs do not wake this thread.
const POLL_PERIOD: Duration = Duration::from_millis(100);
/// A sweep reads the counters of all open sockets. Sweeps take a hundredth of the time at most,
/// unless a report needs one. The longest period keeps a 32-bit counter from wrapping unseen.
const MIN_SWEEP_PERIOD: Duration = Duration::from_secs(2);
const MAX_SWEEP_PERIOD: Duration = Duration::from_secs(60);
/// How long a watch goes on after its last process has exited, while that one's data is in flight.
/// On a dead path the kernel would keep trying for minutes.
const MAX_DRAIN: Duration = Duration::from_secs(7);
/// How long the end of a run waits for the last ACKs of connections that have just closed.
const LAST_WAIT: Duration = Duration::from_secs(1);
/// The same after a signal, which is answered within a second.
const SHORT_WAIT: Duration = Duration::from_millis(300);

pub(super) fn run(args: Watch) -> Result<ExitCode> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(watch(args))
}

async fn watch(args: Watch) -> Result<ExitCode> {
    // Looking the user up starts child processes. Once the watch has begun, it would take those
    // for the command.
    let caller = if args.command.is_empty() {
        None
    } else {
        Caller::of_sudo()?
    };
    // Each watched interface and namespace holds a descriptor.
    let open_files = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, open_files.1, open_files.1)?;
    let mut stop = Stop::listen()?;
    let limit = GroupLimit {
        groups: args.max_metric_groups as usize,
        ttl: args.metric_group_ttl,
    };
    let serve = |address| Metrics::serve(address, args.common.group_by, limit);
    let metrics = args.listen.map(serve).transpose()?;
    let recording = args.write.as_deref().map(Recording::create).transpose()?;
    let selection = args.selection();
    let subject = describe(&selection);
    let view = viewer::view(&args, &subject);
    let mut pipeline = Pipeline::spooled(&args, recording, metrics, view)?;
    let mut live = Live::start(selection, args.limits(), &mut pipeline)?;
    log::info!("watching {subject}; Ctrl-C stops it");
    let mut command = Running::start(&args.command, caller, open_files)?;

    follow(&args, &mut live, &mut pipeline, &mut stop).await?;
    let deadline = Instant::now() + if stop.asked { SHORT_WAIT } else { LAST_WAIT };
    live.poll(&mut pipeline)?;
    while live.awaits_late_acks() && Instant::now() < deadline {
        sleep(POLL_PERIOD / 4).await;
        live.poll(&mut pipeline)?;
    }
    live.finish(&mut pipeline)?;
    let targets_have_gone = live.targets_have_gone();
    let verdict = pipeline.finish()?;

    // Ctrl-C reaches the command too, and is no failure of the command's.
    let status = command
        .as_mut()
        .and_then(|command| command.status(targets_have_gone))
        .filter(|&status| status != 0 && !stop.asked);
    Ok(ExitCode::from(status.unwrap_or(verdict)))
}

async fn follow(
    args: &Watch,
    live: &mut Live,
    pipeline: &mut Pipeline,
    stop: &mut Stop,
) -> Result<()> {
    let urgent = live.urgent().try_clone_to_owned()?;
    // SAFETY: an owned descriptor stays open and the same.
    let urgent = unsafe { AsyncFd::register_with_interest(urgent, Interest::READABLE) }?;
    let start = Instant::now();
    let end = args.duration.map(|duration| start + duration);
    let mut next_report = args.interval.map(|interval| start + interval);
    let mut next_sweep = start + MIN_SWEEP_PERIOD;
    // Set once the last process has exited.
    let mut drain_end: Option<Instant> = None;
    let mut viewer = pipeline.view().map(|_| Viewer::start()).transpose()?;
    loop {
        let next_poll = Instant::now() + POLL_PERIOD;
        let next_refresh = viewer.as_ref().map(|viewer| viewer.next_refresh);
        let deadlines = [end, next_report, next_refresh].into_iter().flatten();
        let wake = deadlines.fold(next_poll, Instant::min);
        tokio::select! {
            biased;
            () = stop.signalled() => return Ok(()),
            ready = urgent.readable() => ready?.clear_ready(),
            woken = Viewer::key_or_signal(&mut viewer) => woken?,
            () = sleep_until(wake) => {}
        }
        live.poll(pipeline)?;
        let now = Instant::now();
        if end.is_some_and(|end| now >= end) {
            return Ok(());
        }

        if live.namespace_has_gone() {
            log::info!("the network namespace has been deleted");
            return Ok(());
        }

        let report_due = next_report.is_some_and(|due| now >= due);
        let refresh_due = next_refresh.is_some_and(|due| now >= due);
        let gone = live.targets_have_gone();
        if report_due || refresh_due || now >= next_sweep || gone && drain_end.is_none() {
            live.sweep(pipeline)?;
            pipeline.publish_metrics()?;
            // One check can miss a child that is forked while its parent exits.
            let gone = gone && live.targets_have_gone();
            next_sweep = now + sweep_period(now.elapsed(), gone);
            if gone && live.sending() == 0 {
                return Ok(());
            }
            if !gone {
                drain_end = None;
            } else if drain_end.is_none() {
                log::info!("the last process has exited; waiting for the data still in flight");
                drain_end = Some(now + MAX_DRAIN);
            }
        }
        if drain_end.is_some_and(|end| now >= end) {
            return Ok(());
        }
        if report_due {
            pipeline.interim()?;
            // A report that takes longer than the interval must not starve the ring.
            let due = next_report
                .zip(args.interval)
                .map(|(due, interval)| due + interval);
            next_report = due.map(|due| due.max(Instant::now() + now.elapsed()));
        }
        if let Some(viewer) = &mut viewer {
            if refresh_due {
                // The ring has waited for the sweep already.
                live.poll(pipeline)?;
                viewer.refresh(pipeline, now)?;
            }
            if !viewer.handle_keys_and_draw(pipeline)? {
                return Ok(());
            }
        }
        pipeline.flush()?;
        ensure_reader()?;
    }
}

/// Notices a closed pipe even while there is nothing to write.
fn ensure_reader() -> std::io::Result<()> {
    let events = terminal::state(std::io::stdout().as_fd(), PollFlags::empty());
    if events.contains(PollFlags::POLLERR) {
        return Err(std::io::ErrorKind::BrokenPipe.into());
    }
    Ok(())
}

/// The wait after a sweep that took `cost`. While the last data drains, the end must come soon.
fn sweep_period(cost: Duration, is_draining: bool) -> Duration {
    if is_draining {
        (cost * 10).max(POLL_PERIOD)
    } else {
        (cost * 100).clamp(MIN_SWEEP_PERIOD, MAX_SWEEP_PERIOD)
    }
}

/// What is watched, in words.
fn describe(selection: &Selection) -> String {
    let mut parts = Vec::new();
    parts.extend(selection.pids.iter().map(|pid| format!("pid {pid}")));
    parts.extend(selection.own_children.then(|| "the command".into()));
    for (kind, name) in selection.names.iter().map(Name::parts) {
        parts.push(format!("{kind} {name:?}"));
    }
    let cgroup = selection.cgroup.as_ref();
    parts.extend(cgroup.map(|path| format!("cgroup {path:?}")));
    let netns = selection.netns.as_ref();
    parts.extend(netns.map(|name| format!("network namespace {name:?}")));
    if parts.is_empty() {
        parts.push("the whole host".into());
    }
    let filter = &selection.filter;
    for range in &filter.ports {
        parts.push(match (range.start(), range.end()) {
            (first, last) if first == last => format!("port {first}"),
            (first, last) => format!("ports {first}-{last}"),
        });
    }
    parts.extend(filter.remotes.iter().map(|peer| format!("peer {peer}")));
    parts.join(", ")
}

/// The signals that end a run with a report.
struct Stop {
    signals: Vec<Signal>,
    asked: bool,
}

impl Stop {
    fn listen() -> Result<Self> {
        let mut kinds = vec![
            SignalKind::interrupt(),
            SignalKind::terminate(),
            SignalKind::quit(),
        ];
        kinds.extend((!is_ignored(libc::SIGHUP)).then(SignalKind::hangup));
        // The flag ends the wait for a blocked output, during which nothing polls these signals.
        for kind in &kinds {
            signal_hook::flag::register(kind.as_raw_value(), IS_STOPPING.clone())?;
        }
        Ok(Self {
            signals: kinds.into_iter().map(signal).collect::<Result<_, _>>()?,
            asked: false,
        })
    }

    async fn signalled(&mut self) {
        std::future::poll_fn(|context| {
            let mut signals = self.signals.iter_mut();
            self.asked |= signals.any(|signal| signal.poll_recv(context).is_ready());
            if self.asked {
                std::task::Poll::Ready(())
            } else {
                std::task::Poll::Pending
            }
        })
        .await;
    }
}

/// `nohup` has a signal ignored, and that is to stay so.
fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeros are a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}
