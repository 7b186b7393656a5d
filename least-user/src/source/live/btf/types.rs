//! Reads the BPF Type Format (Linux's `Documentation/bpf/btf.rst`) in place, and finds fields in it.

const INT: u32 = 1;
const PTR: u32 = 2;
const ARRAY: u32 = 3;
pub(super) const STRUCT: u32 = 4;
const UNION: u32 = 5;
pub(super) const ENUM: u32 = 6;
pub(super) const TYPEDEF: u32 = 8;
const RESTRICT: u32 = 11;
const FUNC_PROTO: u32 = 13;
const TYPE_TAG: u32 = 18;
/// No type of the kernel's nests or is qualified more deeply.
const MAX_DEPTH: usize = 32;
/// The most structs and unions that are searched for one member, which ends a loop in damaged BTF.
const MAX_SEARCHED: u32 = 1024;

/// One type: three words, and then as many as its kind and its count call for.
#[derive(Clone, Copy)]
pub(super) struct Type<'a>(&'a [u8]);

fn word(bytes: &[u8], index: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(4 * index..)?.first_chunk()?))
}

impl<'a> Type<'a> {
    fn word(self, index: usize) -> u32 {
        word(self.0, index).unwrap_or(0)
    }

    fn kind(self) -> u32 {
        self.word(1) >> 24 & 0x1f
    }

    fn count(self) -> usize {
        (self.word(1) & 0xffff) as usize
    }

    /// The type at the start of `bytes`, unless its kind is newer than this parser.
    fn first(bytes: &'a [u8]) -> Option<Self> {
        let head = Self(bytes.get(..12)?);
        // The words that follow the first three, by `BTF_KIND_*`.
        let more = match head.kind() {
            2 | 7..=12 | 16 | 18 => 0,
            1 | 14 | 17 => 1,
            3 => 3,
            6 | 13 => 2 * head.count(),
            4 | 5 | 15 | 19 => 3 * head.count(),
            _ => return None,
        };
        bytes.get(..4 * (3 + more)).map(Self)
    }
}

/// All of a kernel's types, by their number less one.
pub(super) struct Types<'a> {
    all: Vec<Type<'a>>,
    names: &'a [u8],
}

/// A member of a struct. The offset and the width of a bit field are in bits.
struct Member {
    kind: u32,
    offset: u32,
    bit_field: u32,
}

impl<'a> Types<'a> {
    /// Gives nothing unless `file` is BTF in this machine's byte order.
    pub(super) fn parse(file: &'a [u8]) -> Option<Self> {
        file.strip_prefix(&0xeb9f_u16.to_ne_bytes())?;
        let body = file.get(word(file, 1)? as usize..)?;
        let section = |index| {
            body.get(word(file, index)? as usize..)?
                .get(..word(file, index + 1)? as usize)
        };
        let mut rest = section(2)?;
        let names = section(4)?;
        let all =
            std::iter::from_fn(|| Type::first(rest).inspect(|found| rest = &rest[found.0.len()..]));
        Some(Self {
            all: all.collect(),
            names,
        })
    }

    fn name(&self, offset: u32) -> &'a [u8] {
        let rest = self.names.get(offset as usize..).unwrap_or_default();
        rest.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    /// Every type of a kind, with its name.
    pub(super) fn named(&self, kind: u32) -> impl Iterator<Item = (&'a [u8], Type<'a>)> {
        let of_kind = self.all.iter().filter(move |found| found.kind() == kind);
        of_kind.map(|&found| (self.name(found.word(0)), found))
    }

    /// Strips typedefs and qualifiers. An array stands for its first element.
    fn plain(&self, mut id: u32) -> Option<Type<'a>> {
        for _ in 0..MAX_DEPTH {
            let found = *self.all.get(id.checked_sub(1)? as usize)?;
            id = match found.kind() {
                TYPEDEF..=RESTRICT | TYPE_TAG => found.word(2),
                ARRAY => found.word(3),
                _ => return Some(found),
            };
        }
        None
    }

    /// The offset and the width in bits of the field that `path` leads to. A struct's width is 0.
    pub(super) fn field<'p>(
        &self,
        mut outer: Type<'a>,
        path: impl Iterator<Item = &'p str>,
    ) -> Option<(u32, u32)> {
        let mut offset = 0_u32;
        let mut bit_field = 0;
        for name in path {
            let mut budget = MAX_SEARCHED;
            let member = self.member(outer, name.as_bytes(), &mut budget)?;
            offset = offset.checked_add(member.offset)?;
            bit_field = member.bit_field;
            outer = self.plain(member.kind)?;
        }
        let bits = match outer.kind() {
            _ if bit_field != 0 => bit_field,
            INT => outer.word(2).checked_mul(8)?,
            PTR => 64,
            _ => 0,
        };
        Some((offset, bits))
    }

    /// Finds a member by name, also inside anonymous structs and unions, of which `budget` are searched.
    fn member(&self, outer: Type<'a>, name: &[u8], budget: &mut u32) -> Option<Member> {
        *budget = budget
            .checked_sub(1)
            .filter(|_| matches!(outer.kind(), STRUCT | UNION))?;
        let has_bit_fields = outer.word(1) >> 31 != 0;
        (0..outer.count()).find_map(|index| {
            let [name_offset, kind, place] = [3, 4, 5].map(|word| outer.word(word + 3 * index));
            let (offset, bit_field) = if has_bit_fields {
                (place & 0xff_ffff, place >> 24)
            } else {
                (place, 0)
            };
            if name_offset != 0 {
                return (self.name(name_offset) == name).then_some(Member {
                    kind,
                    offset,
                    bit_field,
                });
            }
            let mut inner = self.member(self.plain(kind)?, name, budget)?;
            inner.offset = inner.offset.checked_add(offset)?;
            Some(inner)
        })
    }

    /// The number of parameters, for a typedef of a pointer to a function.
    pub(super) fn parameters(&self, typedef: Type<'a>) -> Option<usize> {
        let function = self.plain(self.plain(typedef.word(2))?.word(2))?;
        (function.kind() == FUNC_PROTO).then(|| function.count())
    }

    /// The names and the values of an enum.
    pub(super) fn variants(&self, of: Type<'a>) -> impl Iterator<Item = (&'a [u8], u32)> {
        (0..of.count())
            .map(move |index| (self.name(of.word(3 + 2 * index)), of.word(4 + 2 * index)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `struct a { int b; union { int c: 3; }; struct a *d; }`
    fn sample() -> Vec<u8> {
        #[rustfmt::skip]
        let types: &[u32] = &[
            0, INT << 24, 4, 32,
            0, 1 << 31 | UNION << 24 | 1, 4, 5, 1, 3 << 24 | 2,
            1, STRUCT << 24 | 3, 16, 3, 1, 0, 0, 2, 32, 7, 4, 64,
            0, PTR << 24, 3,
        ];
        let (names, len) = (b"\0a\0b\0c\0d\0", 4 * types.len() as u32);
        let header = [0x1_eb9f, 24, 0, len, len, names.len() as u32];
        header
            .iter()
            .chain(types)
            .flat_map(|word| word.to_ne_bytes())
            .chain(*names)
            .collect()
    }

    #[test]
    fn fields_are_found_in_anonymous_unions_and_bit_fields() {
        let file = sample();
        let types = Types::parse(&file).unwrap();
        let (name, outer) = types.named(STRUCT).next().unwrap();
        assert_eq!(name, b"a");
        let found = ["b", "c", "d", "e"].map(|name| types.field(outer, [name].into_iter()));
        assert_eq!(found, [Some((0, 32)), Some((34, 3)), Some((64, 64)), None]);
        assert!((0..file.len()).all(|len| Types::parse(&file[..len]).is_none()));
    }
}
