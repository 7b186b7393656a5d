//! A hash table that costs little while it is nearly empty.
//!
//! The kernel gives a hash map 16 bytes for each entry that it may ever hold. So a table is an array
//! of two maps: a small one, and a large one that user space adds when a host needs it.

use core::ffi::c_void;
use core::marker::PhantomData;
use core::ptr::from_ref;

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::btf_maps::{ArrayOfMaps, HashMap};
use aya_ebpf::helpers::generated::{bpf_map_delete_elem, bpf_map_lookup_elem, bpf_map_update_elem};
use least_ebpf::config::table::{LARGE, SMALL};

/// A table's two maps. Keys and values are given by their size in words, which is all that matters.
pub(crate) type Maps<const KEY: usize, const VALUE: usize> =
    ArrayOfMaps<HashMap<[u64; KEY], [u64; VALUE], 1, { BPF_F_NO_PREALLOC as usize }>, 2>;

pub(crate) struct Table<K, V> {
    maps: *mut c_void,
    entries: PhantomData<(K, V)>,
}

impl<K, V> Table<K, V> {
    /// # Safety
    ///
    /// `maps` must be an array of maps with such keys and values.
    #[inline(always)]
    pub(crate) unsafe fn new<M>(maps: &'static M) -> Self {
        Self {
            maps: from_ref(maps).cast_mut().cast(),
            entries: PhantomData,
        }
    }

    #[inline(always)]
    fn map(&self, index: u32) -> Option<*mut c_void> {
        // SAFETY: the key of an array is a `u32`.
        let map = unsafe { bpf_map_lookup_elem(self.maps, from_ref(&index).cast()) };
        (!map.is_null()).then_some(map)
    }

    #[inline(always)]
    fn get_from(&self, index: u32, key: &K) -> Option<&'static mut V> {
        // SAFETY: the types are the map's own, and the memory stays mapped while the program runs.
        unsafe {
            bpf_map_lookup_elem(self.map(index)?, from_ref(key).cast())
                .cast::<V>()
                .as_mut()
        }
    }

    /// The kernel may give the memory to another entry as soon as this one is removed.
    #[inline(always)]
    pub(crate) fn get(&self, key: &K) -> Option<&'static mut V> {
        match self.get_from(SMALL, key) {
            None => self.get_from(LARGE, key),
            found => found,
        }
    }

    #[inline(always)]
    fn insert_into(&self, index: u32, key: &K, value: &V) -> bool {
        let key = from_ref(key).cast();
        let value = from_ref(value).cast();
        // SAFETY: the types are the map's own.
        self.map(index)
            .is_some_and(|map| unsafe { bpf_map_update_elem(map, key, value, 0) == 0 })
    }

    /// Adds an entry, and tells whether there was room. `key` must not be in the table.
    #[inline(always)]
    pub(crate) fn insert(&self, key: &K, value: &V) -> bool {
        self.insert_into(SMALL, key, value) || self.insert_into(LARGE, key, value)
    }

    /// Adds an entry to LRU maps. These evict rather than refuse, so the large one is tried first.
    #[inline(always)]
    pub(crate) fn insert_evicting(&self, key: &K, value: &V) -> bool {
        self.remove(key);
        self.insert_into(LARGE, key, value) || self.insert_into(SMALL, key, value)
    }

    #[inline(always)]
    pub(crate) fn remove(&self, key: &K) {
        // SAFETY: the key's type is the maps' own.
        let remove = |map| unsafe { bpf_map_delete_elem(map, from_ref(key).cast()) == 0 };
        let _ = self.map(SMALL).is_some_and(remove) || self.map(LARGE).is_some_and(remove);
    }
}
