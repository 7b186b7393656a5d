//! The `least-bpf` command.

fn main() {}
