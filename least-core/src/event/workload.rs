//! The names by which operators know what runs in a cgroup.

use std::sync::Arc;

/// The unit, container and pod of a cgroup. The strings come from outside and may hold anything.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Workload {
    /// The systemd unit.
    pub unit: Option<Arc<str>>,
    /// The container's name, or else its short id.
    pub container: Option<Arc<str>>,
    /// The pod's `NAMESPACE/NAME`, or else its short UID.
    pub pod: Option<Arc<str>>,
}

impl Workload {
    /// From its fields.
    pub fn new(unit: Option<Arc<str>>, container: Option<Arc<str>>, pod: Option<Arc<str>>) -> Self {
        Self {
            unit,
            container,
            pod,
        }
    }
}

/// Gives a cgroup's names to the connections that open in it from now on.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Names {
    /// The cgroup's path, as in [`Owner`](super::Owner).
    pub cgroup: Arc<str>,
    /// What runs there.
    pub workload: Workload,
}

impl Names {
    /// From its fields.
    pub fn new(cgroup: Arc<str>, workload: Workload) -> Self {
        Self { cgroup, workload }
    }
}
