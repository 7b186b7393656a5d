//! Runs the fuzz target that `LEAST_FUZZ` names. `cargo xtask fuzz` builds it with coverage.
#![cfg_attr(feature = "engine", no_main)]

use std::sync::LazyLock;

static TARGET: LazyLock<String> =
    LazyLock::new(|| std::env::var("LEAST_FUZZ").expect("LEAST_FUZZ names no target"));

#[cfg(feature = "engine")]
libfuzzer_sys::fuzz_target!(|input: &[u8]| least_user::fuzz(&TARGET, input));

#[cfg(not(feature = "engine"))]
fn main() -> std::io::Result<()> {
    for file in std::env::args_os().skip(1) {
        least_user::fuzz(&TARGET, &std::fs::read(file)?);
    }
    Ok(())
}
