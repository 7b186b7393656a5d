//! An OCI image that holds the static binary and nothing else.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{NAME, VERSION, copy, open_to_all};
use crate::process::Run;

/// Writes the archive that `podman load`, `docker load` and `ctr image import` take.
pub(crate) fn build(binary: &Path, architecture: &str, archive: &Path) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let [root, layout, layer] =
        ["root", "layout", "layer.tar"].map(|name| scratch.path().join(name));
    copy(binary, &root.join(NAME))?;
    tar(&root, &[NAME], &layer)?;

    fs::create_dir_all(layout.join("blobs/sha256"))?;
    let blob = |kind: &str, bytes: Vec<u8>| -> Result<(Value, String)> {
        let hash = format!("{:x}", Sha256::digest(&bytes));
        let (media_type, path) = (
            format!("application/vnd.oci.image.{kind}"),
            format!("blobs/sha256/{hash}"),
        );
        fs::write(layout.join(&path), &bytes)?;
        Ok((
            json!({"mediaType": media_type, "digest": format!("sha256:{hash}"), "size": bytes.len()}),
            path,
        ))
    };
    let (layer, layer_path) = blob("layer.v1.tar", fs::read(layer)?)?;
    let config = json!({
        "architecture": if architecture == "aarch64" { "arm64" } else { "amd64" },
        "os": "linux",
        "config": {"Entrypoint": [format!("/{NAME}")]},
        "rootfs": {"type": "layers", "diff_ids": [layer["digest"]]},
    });
    let (config, config_path) = blob("config.v1+json", config.to_string().into())?;
    let manifest = json!({
        "schemaVersion": 2, "mediaType": "application/vnd.oci.image.manifest.v1+json", "config": config, "layers": [layer],
    });
    let (mut manifest, _) = blob("manifest.v1+json", manifest.to_string().into())?;
    let tag = format!("{NAME}:{VERSION}");
    // containerd stores an imported name as it is, but prefixes a default registry to a name from the
    // kubelet that has no host. Only a name with a host is the same on both sides.
    let qualified = format!("localhost/{tag}");
    manifest["annotations"] = json!({
        "io.containerd.image.name": qualified,
        "org.opencontainers.image.ref.name": tag,
    });
    let files = [
        ("oci-layout", json!({"imageLayoutVersion": "1.0.0"})),
        (
            "index.json",
            json!({"schemaVersion": 2, "manifests": [manifest]}),
        ),
        // Docker reads only this before version 25.
        (
            "manifest.json",
            json!([{"Config": config_path, "RepoTags": [tag, qualified], "Layers": [layer_path]}]),
        ),
    ];
    for (name, content) in &files {
        fs::write(layout.join(name), content.to_string())?;
    }
    tar(
        &layout,
        &[&["blobs"][..], &files.map(|file| file.0)].concat(),
        archive,
    )
}

fn tar(directory: &Path, members: &[&str], archive: &Path) -> Result<()> {
    open_to_all(directory)?;
    Command::new("tar")
        .args([
            "--create",
            "--sort=name",
            "--mtime=@0",
            "--owner=0",
            "--group=0",
            "--numeric-owner",
            "--file",
        ])
        .arg(archive)
        .args(members)
        .current_dir(directory)
        .run()
}
