//! The `ourdav` command.

/// Requests free on one thread what they allocated on another, which the system's does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    ourdav::cli::main()
}
