//! Real clients.

mod container;
pub mod davfs2;
mod mirrors;
pub mod nginx;
mod rclone;

use std::path::Path;
use std::process::Command;

use crate::support::{Server, assert_contains, attempt, noise, shell};

/// Runs every suite, and expects all 104 tests to pass.
pub fn litmus(folder: &Path, url: &str) {
    let (_, report) = attempt(
        Command::new("litmus").args(["-k", url, "ann", "pass:one"]).current_dir(folder),
        "",
    );
    let summaries = report.lines().filter_map(|line| line.split_once(" tests run: "));
    let passed: u32 =
        summaries.map(|(_, rest)| rest.split(' ').next().unwrap().parse::<u32>().unwrap()).sum();
    assert_eq!(passed, 104, "{report}");
    // The HTTP library drops a URL's fragment before the server sees it.
    let mut warnings = report.split(['\r', '\n']).filter(|line| line.contains("WARNING"));
    assert!(warnings.all(|line| line.contains("fragment")), "{report}");
}

#[test]
#[ignore = "needs litmus"]
fn litmus_passes() {
    for server in Server::each() {
        litmus(server.home(), &server.url("/"));
        if server.arguments.contains(&"/~disk=root".into()) {
            litmus(server.home(), &server.url("/~disk/"));
        }
    }
}

#[test]
#[ignore = "needs cadaver"]
fn cadaver() {
    for server in Server::each() {
        server.write(".netrc", "machine 127.0.0.1 login bob password second\n");
        server.write("up", noise(1, 100_000));
        let script = "mkcol d\ncd d\nput up f\npropset f colour blue\nlock f\nput up f\nunlock f\n\
                      copy f g\nmove g h\npropget h colour\nget h down\ndelete f\nls\nquit\n";
        let mut command = Command::new("cadaver");
        let (_, transcript) = attempt(
            command.arg(server.url("/")).env("HOME", server.home()).current_dir(server.home()),
            script,
        );
        assert!(!transcript.contains("failed"), "{transcript}");
        assert_contains(&transcript, "Value of colour is: blue");
        assert_eq!(server.read("down"), server.read("up"));
        assert_eq!(server.ann().list("/d/", "1"), ["/d/h"]);
    }
}

#[test]
#[ignore = "needs curl"]
fn curl() {
    for server in Server::each() {
        server.write("up", noise(2, 5_000_000));
        let script = format!(
            r#"dav() {{ curl -sS --fail-with-body --noproxy '*' --anyauth -u ann:pass:one "${{@:2}}" "{}$1"; }}
            dav d/ -X MKCOL
            dav d/whole -T up
            dav d/piped --basic -T - < up
            head -c 2000000 up > part; dav d/resumed -T part; dav d/resumed -T up -C 2000000
            for name in whole piped resumed; do dav d/$name | cmp - up; done
            dav d/whole -C - -o part; cmp part up
            dav '' -X PROPFIND | grep -c /d/piped"#,
            server.url("/")
        );
        shell(server.home(), &script);
    }
}
