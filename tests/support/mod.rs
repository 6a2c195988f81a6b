mod browser;
mod client;
mod dns;
mod http2;
mod multistatus;
mod pebble;
mod server;

use std::io::Write;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

pub use client::{Client, Reply, Request};
pub use dns::Dns;
pub use http2::Http2;
pub use pebble::Pebble;
pub use server::{Backend, Server, ourdav};
pub use vfs_core::conformance::noise;

/// Waits for something that happens in the background, for far longer than it needs.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    for _ in 0..3000 {
        if condition() {
            return;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    panic!("never happened: {what}");
}

/// Runs a program with `input`, and gives its exit code and all it printed.
pub fn attempt(command: &mut Command, input: &str) -> (Option<i32>, String) {
    let command = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    (output.status.code(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into())
}

/// Runs a program that must succeed, and gives all it printed.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let (code, output) = attempt(command, "");
    assert_eq!(code, Some(0), "{command:?}\n{output}");
    output
}

/// Runs a shell script in `folder`, stopping at its first failure.
#[track_caller]
pub fn shell(folder: &Path, script: &str) -> String {
    run(Command::new("timeout")
        .args(["300", "bash", "-euxo", "pipefail", "-c", script])
        .current_dir(folder))
}

#[track_caller]
pub fn assert_contains(text: &str, wanted: &str) {
    assert!(text.contains(wanted), "no {wanted:?} in:\n{text}");
}

/// A mount that ends with the test.
pub struct Mounted(pub std::path::PathBuf);

impl Mounted {
    pub fn tmpfs(point: &Path, size: &str) -> Self {
        run(Command::new("mount")
            .args(["-t", "tmpfs", "-o", &format!("size={size}"), "tmpfs"])
            .arg(point));
        Self(point.to_owned())
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        attempt(Command::new("umount").args(["--lazy", "--internal-only"]).arg(&self.0), "");
    }
}

/// A program that ends with the test.
pub struct Running(pub Child);

impl Running {
    pub fn start(command: &mut Command) -> Self {
        Self(command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}")))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// One below those that the system hands out, so that it stays free while its program restarts.
pub fn free_port() -> u16 {
    static TRIED: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);
    let next =
        || TRIED.fetch_add(1, std::sync::atomic::Ordering::Relaxed) + std::process::id() * 97;
    let mut ports = std::iter::repeat_with(|| 20_000 + (next() % 10_000) as u16);
    ports.find(|&port| std::net::TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}
