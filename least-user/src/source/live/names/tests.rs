//! Each runtime's layout, built from its documentation and its source.

use std::fs;

use super::*;

const ID: &str = "3f9a1c0be27d4c55a1b2c3d4e5f60718293a4b5c6d7e8f9012345678901234ab";
const UID: &str = "0b3c9f0e-6d1a-4c1e-9a57-2f6f3c1d7e44";

/// The names of each of `paths` on a host with these files. All must agree.
#[track_caller]
fn names(files: &[(&str, &str)], paths: &[&str]) -> [Option<String>; 2] {
    let fill = |text: &str| {
        text.replace("U_ID", &UID.replace('-', "_"))
            .replace("UID", UID)
            .replace("ID", ID)
    };
    let root = tempfile::tempdir().unwrap();
    for (path, content) in files {
        let path = root.path().join(fill(path));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, fill(content)).unwrap();
    }
    let found = |path: &&str| {
        let workload = name(&fill(path), root.path()).workload;
        [workload.container, workload.pod].map(|name| name.as_deref().map(String::from))
    };
    for path in paths {
        assert_eq!(found(path), found(&paths[0]), "{path}");
    }
    found(&paths[0])
}

fn some<const N: usize>(names: [&str; N]) -> [Option<String>; N] {
    names.map(|name| Some(name.into()).filter(|_| !name.is_empty()))
}

const IN_PODS: &[&str] = &[
    "/kubepods.slice/kubepods-burstable.slice/kubepods-burstable-podU_ID.slice/cri-containerd-ID.scope",
    "/kubepods.slice/kubepods-podU_ID.slice/crio-ID.scope/container",
    "/kubepods/besteffort/podUID/ID",
    "/kubepods/podUID/crio-ID",
    "/system.slice/containerd.service/kubepods-podU_ID.slice:cri-containerd:ID",
];

#[test]
fn units() {
    for (path, unit) in [
        ("/system.slice/nginx.service", Some("nginx.service")),
        (
            "/system.slice/system-getty.slice/getty@tty1.service",
            Some("getty@tty1.service"),
        ),
        (
            "/system.slice/lxc.service/system.slice/cron.service",
            Some("lxc.service"),
        ),
        (
            "/user.slice/user-1000.slice/user@1000.service/app.slice/sync.service",
            Some("sync.service"),
        ),
        ("/system.slice", None),
    ] {
        assert_eq!(path::unit(path), unit);
    }
}

#[test]
fn docker_wherever_its_data_is() {
    let paths = &["/system.slice/docker-ID.scope", "/docker/ID"];
    let config = r#"{"Name":"/web","Config":{"Labels":null}}"#;
    assert_eq!(
        names(
            &[("var/lib/docker/containers/ID/config.v2.json", config)],
            paths
        ),
        some(["web", ""])
    );
    let moved = [
        ("etc/docker/daemon.json", r#"{"data-root":"/srv/d"}"#),
        ("srv/d/containers/ID/config.v2.json", config),
    ];
    assert_eq!(names(&moved, paths), some(["web", ""]));
}

#[test]
fn podman_with_and_without_root() {
    let list = r#"[{"id":"other","names":["no"]},{"id":"ID","names":["db"]}]"#;
    let paths = &[
        "/machine.slice/libpod-ID.scope/container",
        "/libpod_parent/libpod-ID",
    ];
    let files = [(
        "var/lib/containers/storage/overlay-containers/containers.json",
        list,
    )];
    assert_eq!(names(&files, paths), some(["db", ""]));
    assert_eq!(
        names(&files, &["/machine.slice/libpod-conmon-ID.scope"]),
        [None, None]
    );
    let files = [
        ("etc/passwd", "app:x:1000:1000::/home/app:/bin/sh"),
        (
            "home/app/.local/share/containers/storage/vfs-containers/volatile-containers.json",
            list,
        ),
    ];
    let path = "/user.slice/user-1000.slice/user@1000.service/user.slice/libpod-ID.scope";
    assert_eq!(names(&files, &[path]), some(["db", ""]));
}

#[test]
fn pods_by_containerd_cri_o_or_the_kubelets_logs() {
    for file in [
        (
            "run/containerd/io.containerd.runtime.v2.task/k8s.io/ID/config.json",
            r#"{"annotations":{"io.kubernetes.cri.container-name":"api",
                "io.kubernetes.cri.sandbox-name":"checkout-7d9f","io.kubernetes.cri.sandbox-namespace":"shop"}}"#,
        ),
        (
            "run/containers/storage/overlay-containers/ID/userdata/config.json",
            r#"{"annotations":{"io.kubernetes.container.name":"api",
                "io.kubernetes.pod.name":"checkout-7d9f","io.kubernetes.pod.namespace":"shop"}}"#,
        ),
        ("var/log/containers/checkout-7d9f_shop_api-ID.log", ""),
    ] {
        assert_eq!(names(&[file], IN_PODS), some(["api", "shop/checkout-7d9f"]));
    }
    let logs = [("var/log/pods/shop_checkout-7d9f_UID/api/0.log", "")];
    assert_eq!(
        names(&logs, IN_PODS),
        some([&ID[..12], "shop/checkout-7d9f"])
    );
}

#[test]
fn a_task_of_containerds_own() {
    let files = [(
        "run/containerd/io.containerd.runtime.v2.task/default/cache/config.json",
        "{}",
    )];
    assert_eq!(names(&files, &["/default/cache"]), some(["cache", ""]));
}

#[test]
fn short_ids_stand_in_for_missing_or_damaged_files() {
    let damaged = [("var/lib/docker/containers/ID/config.v2.json", "{\"Name\":")];
    assert_eq!(names(&damaged, IN_PODS), some([&ID[..12], &UID[..12]]));
}

#[test]
fn an_unknown_name_lists_the_near_ones() {
    let running = [
        "cron.service",
        "nginx.service",
        "nginx-exporter.service",
        "nginx.service",
    ];
    assert_eq!(
        Name::Unit("ngnix".into()).unknown(running.into_iter()),
        r#"no running unit is called "ngnix"; did you mean "nginx.service", "nginx-exporter.service"?"#
    );
}
