//! What a cgroup's path tells by itself, under the systemd and the cgroupfs driver alike.

/// What runtimes put before a container's id in the name of its cgroup.
const PREFIXES: [&str; 6] = [
    "docker-",
    "cri-containerd-",
    "crio-",
    "libpod-",
    "libpod-payload-",
    "nerdctl-",
];
/// The kinds of unit that hold processes (systemd.resource-control(5)), but for slices.
const UNITS: [&str; 5] = [".service", ".scope", ".socket", ".mount", ".swap"];

/// The units on the path, outermost first. systemd escapes a name with a leading underscore.
pub(super) fn units(path: &str) -> impl DoubleEndedIterator<Item = &str> {
    let is_unit =
        |name: &&str| name.ends_with(".slice") || UNITS.iter().any(|kind| name.ends_with(kind));
    path.split('/')
        .filter(is_unit)
        .map(|name| name.strip_prefix('_').unwrap_or(name))
}

/// The unit that a process there belongs to. Below a user's manager, that is the user's own.
pub(super) fn unit(path: &str) -> Option<&str> {
    let mut units = units(path).filter(|name| !name.ends_with(".slice"));
    let first = units.next()?;
    let users_own = units.next().filter(|_| first.starts_with("user@"));
    Some(users_own.unwrap_or(first))
}

/// The id of the innermost container.
pub(super) fn container_id(path: &str) -> Option<&str> {
    path.rsplit('/').find_map(|name| {
        // containerd joins slice, prefix and id by colons if its driver and the kubelet's differ.
        let name = name.rsplit(':').next()?;
        let name = name.strip_suffix(".scope").unwrap_or(name);
        let ids = PREFIXES
            .iter()
            .filter_map(|prefix| name.strip_prefix(prefix));
        ids.chain([name]).find(|id| id.len() == 64 && is_hex(id))
    })
}

/// The UID of the pod, which the kubelet gives to its cgroup (`pkg/kubelet/cm`, `ToSystemd`).
pub(super) fn pod_uid(path: &str) -> Option<String> {
    path.rsplit(['/', ':'])
        .filter(|_| path.contains("kubepods"))
        .find_map(|name| {
            let name = name.strip_suffix(".slice").unwrap_or(name);
            let uid = name.rsplit_once("pod")?.1.replace('_', "-");
            (uid.len() >= 32 && is_hex(&uid.replace('-', ""))).then_some(uid)
        })
}

/// The user in whose slice the cgroup lies.
pub(super) fn user_id(path: &str) -> Option<u32> {
    units(path).find_map(|name| {
        let id = name.strip_prefix("user-")?.strip_suffix(".slice")?;
        id.parse().ok()
    })
}

pub(super) fn is_hex(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_hexdigit())
}
