//! Asks the kernel's BTF where its fields lie and what it can do.

use std::fs::File;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result, anyhow};
use btf_rs::{Backend, Btf, Type};
use bytemuck::Zeroable;
use least_ebpf::layout::{ABSENT, FIELDS, Field, Layout};
use nix::sys::memfd::{MFdFlags, memfd_create};
use rustc_hash::{FxHashMap, FxHashSet};

pub(super) const PATH: &str = "/sys/kernel/btf/vmlinux";

const RETRANSMIT: &str = "btf_trace_tcp_retransmit_skb";
const TCX_LINK: &str = "tcx_link";

/// What differs between the kernels that one object runs on.
#[derive(Clone, Copy)]
pub(super) struct Kernel {
    pub(super) layout: Layout,
    /// `tcp_retransmit_skb` also fires when the send fails.
    pub(super) traces_failures: bool,
    /// TC programs attach through links, which go with the process (6.6 on).
    pub(super) has_tcx: bool,
}

impl Kernel {
    pub(super) fn running() -> Result<Self> {
        let btf = open().map_err(|error| {
            anyhow!(
                "cannot read the kernel's BTF from {PATH} ({error}); use a kernel built with \
                 CONFIG_DEBUG_INFO_BTF, or in a container mount /sys/kernel/btf"
            )
        })?;
        let types = Types::index(&btf);
        let mut layout = Layout::zeroed();
        let offsets: &mut [u32] = bytemuck::cast_slice_mut(std::slice::from_mut(&mut layout));
        for (offset, field) in offsets.iter_mut().zip(FIELDS) {
            *offset = types
                .offset(field)
                .or(field.optional.then_some(ABSENT))
                .with_context(|| {
                    format!(
                        "this kernel has no field {} of the expected size; \
                     use a kernel from 6.1 on with TCP, cgroups and network namespaces",
                        field.path
                    )
                })?;
        }
        // The first argument is the tracepoint's own.
        let traces_failures = types.arguments(RETRANSMIT) > Some(3);
        Ok(Self {
            layout,
            traces_failures,
            has_tcx: types.named.contains_key(TCX_LINK),
        })
    }
}

/// Mapping the file takes a fraction of the time and memory of parsing all of it, but sysfs allows
/// that only from 6.16 on, so a copy is mapped.
fn open() -> Result<Btf> {
    let mut copy = File::from(memfd_create("btf", MFdFlags::MFD_CLOEXEC)?);
    std::io::copy(&mut File::open(PATH)?, &mut copy)?;
    Ok(Btf::from_file_with_backend(
        format!("/proc/self/fd/{}", copy.as_raw_fd()),
        Backend::Mmap,
    )?)
}

struct Types<'a> {
    btf: &'a Btf,
    /// The structs and typedefs that are asked for by name.
    named: FxHashMap<String, Type>,
}

impl<'a> Types<'a> {
    /// Finds all names in one pass, since each search by name would be a pass of its own.
    fn index(btf: &'a Btf) -> Self {
        let structs = FIELDS
            .iter()
            .filter_map(|field| field.path.split('.').next());
        let structs: FxHashSet<_> = structs.chain([TCX_LINK]).collect();
        let mut named = FxHashMap::default();
        let (first, last) = btf.base().type_id_range();
        for kind in (first..=last).filter_map(|id| btf.resolve_type_by_id(id).ok()) {
            let name = match &kind {
                Type::Struct(found) => btf
                    .resolve_name(found)
                    .ok()
                    .filter(|name| structs.contains(name.as_str())),
                Type::Typedef(found) => btf
                    .resolve_name(found)
                    .ok()
                    .filter(|name| name == RETRANSMIT),
                _ => None,
            };
            if let Some(name) = name {
                named.entry(name).or_insert(kind);
            }
        }
        Self { btf, named }
    }

    /// In bits; nothing if the field is absent or of another width.
    fn offset(&self, field: &Field) -> Option<u32> {
        let mut path = field.path.split('.');
        let mut kind = self.named.get(path.next()?)?.clone();
        let (mut offset, mut bit_field) = (0, 0);
        for name in path {
            let (within, member) = self.member(&kind, name)?;
            offset += within;
            bit_field = member.bitfield_size().unwrap_or(0);
            kind = self.plain(self.btf.resolve_chained_type(&member).ok()?)?;
        }
        let bits = match kind {
            _ if bit_field != 0 => bit_field,
            Type::Int(int) => int.size() as u32 * 8,
            Type::Ptr(_) => 64,
            _ => 0,
        };
        (field.bits == 0 || field.bits == bits).then_some(offset)
    }

    /// Also looks into anonymous structs and unions.
    fn member(&self, kind: &Type, name: &str) -> Option<(u32, btf_rs::Member)> {
        let (Type::Struct(outer) | Type::Union(outer)) = kind else {
            return None;
        };
        outer.members.iter().find_map(|member| {
            let own = self.btf.resolve_name(member).unwrap_or_default();
            if !own.is_empty() {
                return (own == name).then(|| (member.bit_offset(), member.clone()));
            }
            let inner = self.plain(self.btf.resolve_chained_type(member).ok()?)?;
            let (within, found) = self.member(&inner, name)?;
            Some((member.bit_offset() + within, found))
        })
    }

    /// Strips typedefs and qualifiers. An array stands for its first element.
    fn plain(&self, mut kind: Type) -> Option<Type> {
        const MAX_DEPTH: usize = 32;
        for _ in 0..MAX_DEPTH {
            match kind {
                Type::Typedef(_)
                | Type::Const(_)
                | Type::Volatile(_)
                | Type::TypeTag(_)
                | Type::Array(_) => {
                    kind = self.btf.resolve_chained_type(kind.as_btf_type()?).ok()?
                }
                _ => return Some(kind),
            }
        }
        None
    }

    /// The number of parameters of a pointer to a function.
    fn arguments(&self, typedef: &str) -> Option<usize> {
        let pointer = self.plain(self.named.get(typedef)?.clone())?;
        match self.btf.resolve_chained_type(pointer.as_btf_type()?).ok()? {
            Type::FuncProto(function) => Some(function.parameters.len()),
            _ => None,
        }
    }
}
