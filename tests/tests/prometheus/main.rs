//! The metrics under a real Prometheus. Needs root; `cargo xtask prometheus` sets the variables.

mod operator;
mod packaging;
mod scrape;
mod server;

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result};

/// The path in an environment variable.
fn given(variable: &str) -> Result<PathBuf> {
    let path = env::var_os(variable).map(PathBuf::from);
    path.with_context(|| format!("{variable} is not set; run `cargo xtask prometheus`"))
}

/// A file of the checkout.
fn source(path: &str) -> Result<PathBuf> {
    Ok(given("LEAST_WORKSPACE")?.join(path))
}
