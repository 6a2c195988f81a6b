//! The `ourdav` command.

fn main() -> std::process::ExitCode {
    ourdav::cli::main()
}
