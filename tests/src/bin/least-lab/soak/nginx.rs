//! A real nginx, as a reverse proxy in the server's namespace.

use std::net::SocketAddr;
use std::{env, fs};

use anyhow::{Context, Result};
use least_tests::lab::Netns;
use least_tests::wait_until;
use least_tests::watch::Watch;
use tempfile::TempDir;

use super::network;
use super::scene::{End, SERVER_PORT, Scene, UPSTREAM_PORT};

/// Dropping it ends nginx and its workers.
pub(super) struct Nginx {
    _process: Watch,
    _directory: TempDir,
}

impl Nginx {
    /// Runs the binary that `NGINX` names, or else the one on `PATH`. Returns once it listens.
    pub(super) fn start(scene: &Scene, netns: &Netns) -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let file = |name| directory.path().join(name);
        fs::write(file("nginx.conf"), configuration(scene))?;
        let mut command = netns.command(env::var_os("NGINX").unwrap_or("nginx".into()));
        command.arg("-p").arg(directory.path());
        command.args(["-c", "nginx.conf", "-e", "error.log"]);
        let process = Watch::spawn(&mut command)?;
        // nginx writes its pid after it has opened the listener.
        let errors = || fs::read_to_string(file("error.log")).unwrap_or_default();
        wait_until("nginx to listen", || Ok(file("nginx.pid").exists())).with_context(errors)?;
        Ok(Self {
            _process: process,
            _directory: directory,
        })
    }
}

/// Every path is relative to the prefix, and no message is large enough to need a file.
fn configuration(scene: &Scene) -> String {
    let listen = SocketAddr::new(network::address(scene, End::Server), SERVER_PORT);
    let upstream = SocketAddr::new(network::address(scene, End::Client), UPSTREAM_PORT);
    format!(
        "daemon off;
         worker_processes 2;
         pid nginx.pid;
         error_log error.log;
         events {{ worker_connections 8192; }}
         http {{
             access_log off;
             client_body_temp_path temp;
             proxy_temp_path temp;
             fastcgi_temp_path temp;
             scgi_temp_path temp;
             uwsgi_temp_path temp;
             client_body_buffer_size 64k;
             proxy_max_temp_file_size 0;
             keepalive_requests 1000000;
             upstream origin {{ server {upstream}; keepalive 64; }}
             server {{
                 listen {listen} backlog=8192;
                 location / {{
                     proxy_pass http://origin;
                     proxy_http_version 1.1;
                     proxy_set_header Connection \"\";
                 }}
             }}
         }}"
    )
}
