//! The names that container runtimes and the kubelet leave on disk. No socket is asked.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

/// No runtime's file comes near this.
const MAX_FILE: u64 = 16 << 20;
/// Where containerd, and the copies of it in k3s and RKE2, k0s and MicroK8s, keep their bundles.
const CONTAINERD: [&str; 4] = [
    "run/containerd",
    "run/k3s/containerd",
    "run/k0s/containerd",
    "var/snap/microk8s/common/run/containerd",
];
const TASKS: &str = "io.containerd.runtime.v2.task";
/// The storage drivers of podman and CRI-O, each of which has its own directory.
const DRIVERS: [&str; 4] = ["overlay", "vfs", "btrfs", "zfs"];

/// A container's own name, and its pod's as `NAMESPACE/NAME`.
#[derive(Default)]
pub(super) struct Found {
    pub(super) container: Option<String>,
    pub(super) pod: Option<String>,
}

/// A host's files.
pub(super) struct Disk<'a>(pub(super) &'a Path);

impl Disk<'_> {
    /// `user` may own a rootless container.
    pub(super) fn container(&self, id: &str, user: Option<u32>) -> Option<Found> {
        let home = user.and_then(|user| self.home(user));
        let data = home.as_ref().map(|home| home.join(".local/share"));
        (self.bundle(id))
            .or_else(|| self.docker(id, data.as_deref()))
            .or_else(|| self.podman(id, data.as_deref()))
            .or_else(|| self.container_log(id))
    }

    /// The kubelet logs to `NAMESPACE_NAME_UID`, and neither name may hold an underscore.
    pub(super) fn pod(&self, uid: &str) -> Option<String> {
        self.list("var/log/pods").find_map(|name| {
            let names = name.strip_suffix(uid)?.strip_suffix('_')?;
            Some(names.replacen('_', "/", 1))
        })
    }

    /// Whether containerd runs a task by this name, as it does for `ctr run`.
    pub(super) fn has_task(&self, namespace: &str, name: &str) -> bool {
        CONTAINERD.iter().any(|state| {
            let tasks = self.0.join(state).join(TASKS);
            tasks.join(namespace).join(name).is_dir()
        })
    }

    /// The annotations in the OCI configuration that containerd or CRI-O ran it with.
    fn bundle(&self, id: &str) -> Option<Found> {
        let containerd = CONTAINERD.iter().flat_map(|state| {
            let tasks = format!("{state}/{TASKS}");
            self.list(&tasks)
                .map(move |namespace| format!("{tasks}/{namespace}/{id}"))
        });
        let cri_o = DRIVERS
            .map(|driver| format!("run/containers/storage/{driver}-containers/{id}/userdata"));
        containerd.chain(cri_o).find_map(|bundle| {
            labelled(&self.json(Path::new(&bundle).join("config.json"))?["annotations"])
        })
    }

    fn docker(&self, id: &str, user_data: Option<&Path>) -> Option<Found> {
        let daemon = self.json("etc/docker/daemon.json");
        let moved = daemon.and_then(|it| Some(it["data-root"].as_str()?.into()));
        let usual = ["var/lib/docker", "var/snap/docker/common/var-lib-docker"].map(PathBuf::from);
        let rootless = user_data.map(|data| data.join("docker"));
        let mut roots = moved.into_iter().chain(usual).chain(rootless);
        let config = roots
            .find_map(|root| self.json(root.join(format!("containers/{id}/config.v2.json"))))?;
        labelled(&config["Config"]["Labels"])
            .or_else(|| named(config["Name"].as_str()?.trim_start_matches('/')))
    }

    fn podman(&self, id: &str, user_data: Option<&Path>) -> Option<Found> {
        let roots = [Path::new("var/lib")].into_iter().chain(user_data);
        let stores = roots.flat_map(|root| {
            DRIVERS.map(|driver| root.join(format!("containers/storage/{driver}-containers")))
        });
        // Those started with --rm are listed apart.
        let mut lists = stores.flat_map(|store| {
            ["containers.json", "volatile-containers.json"].map(|list| store.join(list))
        });
        lists.find_map(|list| {
            let list = self.json(list)?;
            let container = list.as_array()?.iter().find(|it| it["id"] == id)?;
            named(container["names"][0].as_str()?)
        })
    }

    /// Whatever the runtime, the kubelet links `POD_NAMESPACE_CONTAINER-ID.log`.
    fn container_log(&self, id: &str) -> Option<Found> {
        self.list("var/log/containers").find_map(|name| {
            let names = name.strip_suffix(&format!("-{id}.log"))?;
            let (pod, rest) = names.split_once('_')?;
            let (namespace, container) = rest.split_once('_')?;
            Some(Found {
                container: Some(container.into()),
                pod: Some(format!("{namespace}/{pod}")),
            })
        })
    }

    /// A user's home, from `/etc/passwd`. The name service may hang just when the network does.
    fn home(&self, user: u32) -> Option<PathBuf> {
        let users = String::from_utf8(self.read("etc/passwd")?).ok()?;
        let mut users = users.lines().map(|line| Vec::from_iter(line.split(':')));
        Some(users.find(|fields| fields.len() == 7 && fields[2].parse() == Ok(user))?[5].into())
    }

    fn list(&self, directory: &str) -> impl Iterator<Item = String> + use<> {
        let listing = fs::read_dir(self.0.join(directory));
        let entries = listing.into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().into_string().ok())
    }

    fn json(&self, path: impl AsRef<Path>) -> Option<Value> {
        serde_json::from_slice(&self.read(path)?).ok()
    }

    /// Reads a regular file only. A user could leave a FIFO or a device in their home, to block us.
    fn read(&self, path: impl AsRef<Path>) -> Option<Vec<u8>> {
        let path = path.as_ref();
        let path = self.0.join(path.strip_prefix("/").unwrap_or(path));
        let metadata = path.metadata().ok()?;
        if !metadata.is_file() || !(1..=MAX_FILE).contains(&metadata.len()) {
            return None;
        }
        let mut options = File::options();
        let file = options.read(true).custom_flags(libc::O_NONBLOCK).open(path);
        let mut bytes = Vec::new();
        file.ok()?.take(MAX_FILE).read_to_end(&mut bytes).ok()?;
        Some(bytes)
    }
}

fn named(name: &str) -> Option<Found> {
    (!name.is_empty()).then(|| Found {
        container: Some(name.into()),
        pod: None,
    })
}

/// From the labels of the CRI, containerd's own for them, or nerdctl's.
fn labelled(labels: &Value) -> Option<Found> {
    let any = |keys: &[&str]| keys.iter().find_map(|&key| labels[key].as_str());
    let namespace = any(&[
        "io.kubernetes.pod.namespace",
        "io.kubernetes.cri.sandbox-namespace",
    ]);
    let pod = any(&["io.kubernetes.pod.name", "io.kubernetes.cri.sandbox-name"]);
    let pod = namespace
        .zip(pod)
        .map(|(namespace, pod)| format!("{namespace}/{pod}"));
    let container = any(&[
        "io.kubernetes.container.name",
        "io.kubernetes.cri.container-name",
        "nerdctl/name",
    ]);
    let container = container.map(String::from);
    (container.is_some() || pod.is_some()).then_some(Found { container, pod })
}
