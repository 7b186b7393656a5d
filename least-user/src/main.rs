//! The `least-bpf` command.

fn main() -> std::process::ExitCode {
    least_user::main()
}
