//! Asks the kernel's BTF where its fields lie and what it can do. No version is ever consulted, so
//! that backported features count.

mod types;

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use bytemuck::Zeroable;
use least_ebpf::layout::{ABSENT, FIELDS, Layout};
use rustc_hash::FxHashMap;

use self::types::{ENUM, STRUCT, TYPEDEF, Types};

pub(super) const PATH: &str = "/sys/kernel/btf/vmlinux";

/// What differs between the kernels that one object runs on.
#[derive(Clone)]
pub(crate) struct Kernel {
    pub(super) layout: Layout,
    /// `tcp_retransmit_skb` also fires when the send fails.
    pub(super) traces_failures: bool,
    /// TC programs attach through links, which go with the process (6.6 on).
    pub(super) has_tcx: bool,
    /// The iterator over TCP sockets holds each one's lock (5.15 on).
    pub(super) sweeps_lock: bool,
    /// How many arguments `kfree_skb` has. The third is the reason (5.17 on).
    pub(super) drop_arguments: u32,
    /// The names of those reasons, by their number.
    pub(super) drop_reasons: FxHashMap<u32, Arc<str>>,
}

impl Kernel {
    pub(super) fn running() -> Result<Self> {
        let file = std::fs::read(PATH).map_err(|error| {
            anyhow!(
                "cannot read the kernel's BTF from {PATH} ({error}); use a kernel built with \
                 CONFIG_DEBUG_INFO_BTF, or in a container mount /sys/kernel/btf"
            )
        })?;
        Self::described_by(&file)
    }

    pub(crate) fn described_by(file: &[u8]) -> Result<Self> {
        let types = Types::parse(file).with_context(|| format!("{PATH} is no BTF; report this"))?;
        let mut structs = FxHashMap::default();
        for (name, found) in types.named(STRUCT) {
            structs.entry(name).or_insert(found);
        }
        let mut layout = Layout::zeroed();
        let offsets: &mut [u32] = bytemuck::cast_slice_mut(std::slice::from_mut(&mut layout));
        for (offset, field) in offsets.iter_mut().zip(FIELDS) {
            let mut path = field.path.split('.');
            let outer = path.next().and_then(|name| structs.get(name.as_bytes()));
            let found = outer.and_then(|&outer| types.field(outer, path));
            let fitting = found.filter(|&(_, bits)| field.bits == 0 || field.bits == bits);
            *offset = match fitting {
                Some((offset, _)) => offset,
                None if field.optional => ABSENT,
                None => bail!(
                    "this kernel has no field {} of the expected size; \
                     use a kernel from 5.10 on with TCP, cgroups and network namespaces",
                    field.path
                ),
            };
        }
        // The first parameter of a `btf_trace_*` type is a context, and no argument of the tracepoint.
        let arguments = |tracepoint: &str| {
            let is_it = |(name, _): &(&[u8], _)| {
                name.strip_prefix(b"btf_trace_") == Some(tracepoint.as_bytes())
            };
            let (_, typedef) = types.named(TYPEDEF).find(is_it)?;
            types.parameters(typedef)?.checked_sub(1)
        };
        let enums = types.named(ENUM);
        let reasons = enums.filter(|(name, _)| name == b"skb_drop_reason");
        let reasons = reasons.flat_map(|(_, found)| types.variants(found));
        let reason = |(name, value): (&[u8], u32)| {
            let name = str::from_utf8(name.strip_prefix(b"SKB_DROP_REASON_")?).ok()?;
            Some((value, name.into()))
        };
        Ok(Self {
            layout,
            traces_failures: arguments("tcp_retransmit_skb") > Some(2),
            has_tcx: structs.contains_key(b"tcx_link".as_slice()),
            sweeps_lock: structs.contains_key(b"bpf_tcp_iter_state".as_slice()),
            drop_arguments: arguments("kfree_skb").unwrap_or(0) as u32,
            drop_reasons: reasons.filter_map(reason).collect(),
        })
    }

    /// Whether it tells why it drops a packet.
    pub(super) fn has_drop_reasons(&self) -> bool {
        self.drop_arguments >= 3 && !self.drop_reasons.is_empty()
    }
}
