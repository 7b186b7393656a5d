//! The unit, the container and the pod that a cgroup stands for.

mod path;
mod runtimes;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use self::runtimes::Disk;
use crate::event::Workload;

/// As `docker ps` shows an id.
const SHORT_ID: usize = 12;
/// Longer names are cut. Kubernetes allows 63 and 253 characters.
const MAX_NAME: usize = 320;

/// An id that the user gives may be cut to this many characters.
const MIN_ID_PREFIX: usize = 4;
/// A name is suggested if its Jaro-Winkler similarity to the given one is above this.
const MIN_LIKENESS: f64 = 0.7;

/// What is known of one cgroup.
pub(super) struct Named {
    pub(super) workload: Workload,
    /// An id stands in for a name, which the runtime may yet write down.
    pub(super) lacks_name: bool,
}

/// Names the cgroup at `path`, with the host's files below `root`.
pub(super) fn name(path: &str, root: &Path) -> Named {
    let disk = Disk(root);
    let id = path::container_id(path);
    let uid = path::pod_uid(path);
    let found = id.and_then(|id| disk.container(id, path::user_id(path)));
    let found = found.unwrap_or_default();
    let container = found.container.or_else(|| {
        let mut names = path.split('/').skip(1);
        let (namespace, name) = names.next().zip(names.next()).filter(|_| id.is_none())?;
        disk.has_task(namespace, name).then(|| name.into())
    });
    let pod = found.pod.or_else(|| disk.pod(uid.as_deref()?));
    let lacks_name = container.is_none() && id.is_some() || pod.is_none() && uid.is_some();
    let cut = |name: &str, len| Arc::from(&name[..name.floor_char_boundary(len)]);
    let or_short = |name: Option<String>, id: Option<&str>| {
        name.map(|name| cut(&name, MAX_NAME))
            .or(id.map(|id| cut(id, SHORT_ID)))
    };
    let unit = path::unit(path).map(Arc::from);
    let workload = Workload::new(unit, or_short(container, id), or_short(pod, uid.as_deref()));
    Named {
        workload,
        lacks_name,
    }
}

/// A name that the user gave.
#[derive(Clone, Debug)]
pub(crate) enum Name {
    Unit(String),
    Container(String),
    Pod(String),
}

impl Name {
    /// The option that it came with, without its dashes, and the name.
    pub(crate) fn parts(&self) -> (&'static str, &str) {
        match self {
            Self::Unit(name) => ("unit", name),
            Self::Container(name) => ("container", name),
            Self::Pod(name) => ("pod", name),
        }
    }

    /// Whether the cgroup at `path` is this one's, or lies in it. An id may be cut short.
    pub(super) fn matches(&self, path: &str, workload: &Workload) -> bool {
        let name = self.parts().1;
        let is_id = |id: Option<&str>| {
            name.len() >= MIN_ID_PREFIX && id.is_some_and(|id| id.starts_with(name))
        };
        let is_named = self.of(workload) == Some(name);
        match self {
            Self::Unit(_) => path::units(path)
                .any(|unit| unit == name || unit.strip_suffix(".service") == Some(name)),
            Self::Container(_) => is_named || is_id(path::container_id(path)),
            Self::Pod(_) => is_named || is_id(path::pod_uid(path).as_deref()),
        }
    }

    /// A workload's name of this kind.
    pub(super) fn of<'a>(&self, workload: &'a Workload) -> Option<&'a str> {
        match self {
            Self::Unit(_) => workload.unit.as_deref(),
            Self::Container(_) => workload.container.as_deref(),
            Self::Pod(_) => workload.pod.as_deref(),
        }
    }

    /// Says that none of the `running` ones has this name, and lists the nearest.
    pub(super) fn unknown<'a>(&self, running: impl Iterator<Item = &'a str>) -> String {
        let (kind, name) = self.parts();
        let stem = name.trim_end_matches(".service");
        let likeness = |other: &str| {
            if other.contains(name) {
                return 1.0;
            }
            strsim::jaro_winkler(stem, other.trim_end_matches(".service"))
        };
        let mut near: Vec<_> = running
            .map(|other| (likeness(other), other))
            .filter(|it| it.0 > MIN_LIKENESS)
            .collect();
        near.sort_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(b.1)));
        near.dedup();
        let near = Vec::from_iter(near.iter().take(5).map(|it| format!("{:?}", it.1)));
        let remedy = match self {
            _ if !near.is_empty() => format!("did you mean {}?", near.join(", ")),
            Self::Unit(_) => "list them with `systemctl --state=running`".into(),
            Self::Container(_) => "list them with `docker ps`, `podman ps` or `crictl ps`".into(),
            Self::Pod(_) => {
                "give NAMESPACE/NAME of one on this node, as `crictl pods` lists them".into()
            }
        };
        format!("no running {kind} is called {name:?}; {remedy}")
    }
}
