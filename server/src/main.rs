//! The `ourdav` command.

/// glibc keeps what a thread has freed for that thread, and the caches' memory passes through all of them.
#[cfg(all(feature = "jemalloc", target_os = "linux", target_env = "gnu"))]
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() -> std::process::ExitCode {
    ourdav::cli::main()
}
