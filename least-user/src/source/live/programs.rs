//! Loads the embedded eBPF object, and gives access to its programs and maps.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd};
use std::panic::resume_unwind;
use std::thread;

use anyhow::{Context, Result, anyhow};
use aya::maps::{Array, HashMap, Map, MapData, RingBuf};
use aya::programs::iter::IterLink;
use aya::programs::{BtfTracePoint, Iter, Program, ProgramError, SchedClassifier, SocketFilter};
use aya::{Btf, Ebpf, EbpfLoader};
use bytemuck::bytes_of;
use least_ebpf::config::Config;
use least_ebpf::record::Snapshot;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};

use super::btf::Kernel;
use super::homes::Homes;
use super::selection::Limits;
use super::tables::{Tables, refused};
use super::{clock, drops};

static OBJECT: &[u8] = aya::include_bytes_aligned!("../../../bpf/least.o");

/// Programs, with the tracepoint of each.
pub(super) type Tracepoints = &'static [(&'static str, &'static str)];

pub(super) const PROCESSES: Tracepoints = &[
    ("least_free", "sched_process_free"),
    ("least_exit", "sched_process_exit"),
    ("least_fork", "sched_process_fork"),
];
pub(super) const SOCKETS: Tracepoints = &[
    ("least_retrans", "tcp_retransmit_skb"),
    ("least_retrans_backup", "tcp_retransmit_skb"),
    ("least_synack", "tcp_retransmit_synack"),
    ("least_state", "inet_sock_set_state"),
    ("least_state_backup", "inet_sock_set_state"),
];
pub(super) const DROPS: Tracepoints = &[("least_drop", "kfree_skb")];
pub(super) const NAT: Tracepoints = &[("least_nat", "net_dev_queue")];

pub(super) const ETHERNET: &str = "least_ethernet";
pub(super) const OTHER_LINK: &str = "least_other";

pub(super) const TAP: &str = "least_tap";
const TAPPED: &str = "least_tapped";

pub(super) const EACH_TASK: &str = "least_tasks";
pub(super) const EACH_FILE: &str = "least_files";
pub(super) const EACH_SOCKET: &str = "least_sockets";

/// Each iterator, with what it goes over.
const ITERATORS: &[(&str, &str)] = &[
    (EACH_TASK, "task"),
    (EACH_FILE, "task_file"),
    (EACH_SOCKET, "tcp"),
];

/// The most processes that `--pid` can follow at once.
const MAX_PROCESSES: u32 = 65_536;

/// The loaded programs. Dropping this detaches the tracepoints.
pub(super) struct Programs {
    object: Ebpf,
    pub(super) has_tcx: bool,
}

/// The maps that user space reads and writes.
pub(super) struct Maps {
    pub(super) tables: Tables,
    pub(super) ring: RingBuf<MapData>,
    pub(super) spilled: HashMap<MapData, u64, [u8; size_of::<Snapshot>()]>,
    pub(super) targets: HashMap<MapData, u32, u32>,
    pub(super) cgroups: HashMap<MapData, u64, u8>,
    pub(super) seeds: HashMap<MapData, u32, u32>,
    pub(super) hooked: HashMap<MapData, u32, u32>,
    pub(super) homes: Homes,
    pub(super) counters: Array<MapData, u64>,
    pub(super) log: Option<aya_log::EbpfLogger<&'static dyn log::Log>>,
}

impl Programs {
    /// Has the kernel verify every program, and attaches none.
    pub(super) fn load(
        kernel: &Kernel,
        mut config: Config,
        seeds: usize,
        limits: Limits,
    ) -> Result<(Self, Maps)> {
        config.ring_size = limits.ring_size.into();
        config.traces_failures = kernel.traces_failures.into();
        config.sweeps_lock = kernel.sweeps_lock.into();
        config.jiffy_us = clock::jiffy_us()?;
        config.drop_arguments = kernel.drop_arguments;
        for (&number, name) in &kernel.drop_reasons {
            if let Some(slot) = config.drop_traits.get_mut(number as usize) {
                *slot = drops::traits(name);
            }
        }
        allow_locked_memory();
        config.verbose = (log::max_level() >= log::Level::Debug).into();
        let processes = if config.by_pid != 0 { MAX_PROCESSES } else { 1 };
        log::debug!("kernel's layout read");
        let object = EbpfLoader::new()
            .btf(None)
            .override_global("CONFIG", bytes_of(&config), true)
            .override_global("LAYOUT", bytes_of(&kernel.layout), true)
            .map_max_entries("RING", limits.ring_size)
            .map_max_entries("TARGETS", processes)
            .map_max_entries("SEEDS", seeds.max(1) as u32)
            .load(OBJECT)
            .map_err(|error| refused(&error.into()))?;
        let has_tcx = kernel.has_tcx;
        let mut programs = Self { object, has_tcx };

        log::debug!("maps made");
        let mut tables = Tables::new(|name| programs.take(name), limits.max_connections)?;
        // Each map that goes into a table waits for an RCU grace period.
        thread::scope(|scope| {
            let filled = scope.spawn(|| tables.add_maps());
            programs.verify()?;
            filled.join().unwrap_or_else(|panic| resume_unwind(panic))
        })?;
        if !programs.has_tcx {
            let tapped = programs.get::<SocketFilter>(TAPPED)?.fd()?.try_clone()?;
            let jumps = programs.object.map_mut("TAPPED");
            let jumps = jumps.context("the eBPF object has no map TAPPED")?;
            aya::maps::ProgramArray::try_from(jumps)?.set(0, &tapped, 0)?;
        }
        return_freed_memory();

        let verbose = config.verbose != 0;
        let maps = Maps {
            tables,
            ring: programs.take("RING")?.try_into()?,
            spilled: programs.take("SPILLED")?.try_into()?,
            targets: programs.take("TARGETS")?.try_into()?,
            cgroups: programs.take("CGROUPS")?.try_into()?,
            seeds: programs.take("SEEDS")?.try_into()?,
            hooked: programs.take("HOOKED")?.try_into()?,
            homes: Homes::new(programs.take("HOMES")?.try_into()?),
            counters: programs.take("COUNTERS")?.try_into()?,
            log: verbose
                .then(|| aya_log::EbpfLogger::init(&mut programs.object))
                .transpose()?,
        };
        Ok((programs, maps))
    }

    /// The verifier takes most of the start-up, so it is given all programs at once.
    fn verify(&mut self) -> Result<()> {
        let btf = &Btf::from_sys_fs().context("cannot read the kernel's BTF")?;
        let unused: &[_] = if self.has_tcx {
            &[TAP, TAPPED]
        } else {
            &[ETHERNET, OTHER_LINK]
        };
        thread::scope(|scope| {
            let start = |(name, program)| {
                thread::Builder::new()
                    .spawn_scoped(scope, move || load(name, program, btf))
                    .context("cannot start a thread; raise the limit on processes")
            };
            let all = self.object.programs_mut();
            let used = all.filter(|(name, _)| !unused.contains(name));
            let loads: Vec<_> = used.map(start).collect::<Result<_>>()?;
            loads
                .into_iter()
                .try_for_each(|load| load.join().unwrap_or_else(|panic| resume_unwind(panic)))
        })
    }

    fn take(&mut self, name: &str) -> Result<Map> {
        let map = self.object.take_map(name);
        map.with_context(|| format!("the eBPF object has no map {name}"))
    }

    pub(super) fn get<'a, P>(&'a mut self, name: &str) -> Result<&'a mut P>
    where
        &'a mut P: TryFrom<&'a mut Program, Error = ProgramError>,
    {
        let program = self.object.program_mut(name);
        let program = program.with_context(|| format!("the eBPF object has no program {name}"))?;
        Ok(program.try_into()?)
    }

    pub(super) fn attach(&mut self, tracepoints: Tracepoints) -> Result<()> {
        for &(name, tracepoint) in tracepoints {
            let attached = self.get::<BtfTracePoint>(name)?.attach();
            attached.with_context(|| format!("cannot attach to the tracepoint {tracepoint}"))?;
        }
        Ok(())
    }

    /// Prepares one pass of an iterator, which runs as the file is read. It covers the calling
    /// thread's namespaces.
    pub(super) fn iterate(&mut self, name: &str) -> Result<File> {
        let program = self.get::<Iter>(name)?;
        let id = program.attach()?;
        let link: IterLink = program.take_link(id)?;
        Ok(link.into_file()?)
    }

    /// How often the kernel has skipped a program because it was already running on that CPU.
    pub(super) fn skipped(&self) -> u64 {
        let misses = |(_, program): (_, &Program)| {
            let descriptor = program.fd().ok()?.as_fd().as_raw_fd();
            let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{descriptor}")).ok()?;
            let mut lines = info.lines();
            let count = lines.find_map(|line| line.strip_prefix("recursion_misses:"))?;
            count.trim().parse::<u64>().ok()
        };
        let is_traced = |(_, program): &(_, &Program)| matches!(program, Program::BtfTracePoint(_));
        let traced = self.object.programs().filter(is_traced);
        traced.filter_map(misses).sum()
    }
}

fn load(name: &str, program: &mut Program, btf: &Btf) -> Result<()> {
    let target = || {
        let all = [PROCESSES, SOCKETS, DROPS, NAT, ITERATORS].concat();
        all.iter()
            .find_map(|&(program, target)| (program == name).then_some(target))
            .with_context(|| format!("the eBPF object has an unknown program {name}"))
    };
    match &mut *program {
        Program::BtfTracePoint(program) => program.load(target()?, btf),
        Program::Iter(program) => program.load(target()?, btf),
        Program::SocketFilter(program) => program.load(),
        other => <&mut SchedClassifier>::try_from(other)?.load(),
    }
    .map_err(|error| rejected(name, error))?;
    let info = program.info().ok();
    let steps = info.and_then(|info| info.verified_instruction_count());
    log::debug!("{name} verified, in {} steps", steps.unwrap_or(0));
    Ok(())
}

/// Before 5.11, maps and programs count against the limit on locked memory.
fn allow_locked_memory() {
    let set = |limit| setrlimit(Resource::RLIMIT_MEMLOCK, limit, limit);
    // If neither works, loading fails and says why.
    let _ = set(RLIM_INFINITY).or_else(|_| set(getrlimit(Resource::RLIMIT_MEMLOCK)?.1));
}

/// The parsed BTF takes 20 MB in small pieces, which glibc would keep for the whole run.
fn return_freed_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointer, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Explains a failure to load a program in one line. The whole log goes to `-v`.
fn rejected(name: &str, error: ProgramError) -> anyhow::Error {
    let reason = match error {
        ProgramError::LoadError {
            io_error,
            verifier_log,
        } => {
            let log = verifier_log.to_string();
            log::debug!("{log}");
            last_complaint(&log).map_or_else(|| io_error.to_string(), str::to_owned)
        }
        other => other.to_string(),
    };
    anyhow!(
        "the kernel's verifier rejected the program {name} ({reason}); use a kernel from 5.10 on \
         that is not in lockdown, or report this with the output of `least-bpf check -v`"
    )
}

fn last_complaint(log: &str) -> Option<&str> {
    let statistics = ["processed ", "verification time", "stack depth", "subprog "];
    let complains =
        |line: &&str| !line.is_empty() && !statistics.iter().any(|s| line.starts_with(s));
    log.lines().rfind(complains)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn picks_the_verifiers_reason_from_its_log() {
        let log = "7: (79) r1 = *(u64 *)(r6 +16)\ninvalid bpf_context access off=16 size=8\n\
                   verification time 9 usec\nstack depth 0\nsubprog 0 (main) stack 8\n\
                   processed 8 insns (limit 1000000)\n";
        assert_eq!(
            last_complaint(log),
            Some("invalid bpf_context access off=16 size=8")
        );
    }
}
