//! Every change to a served folder, step by step. A kill cannot show that a sync is missing, because
//! the kernel's cache survives it, so these tests name each sync and its place before the answer.

use std::os::unix::fs::MetadataExt;

use super::folder_syncs::{IGNORING_CASE, trace};
use crate::support::{Mounted, Request, Server, eventually, noise, shell};

const CALLS: &str = "trace=fsync,fdatasync,syncfs,renameat,renameat2,mkdirat,unlinkat,ftruncate,\
                     utimensat,write,writev,sendto";

/// A traced server without history. Its folder `other` is another filesystem, which has no extended
/// attributes.
fn prepared(script: &str, faults: &[&str]) -> (Server, Mounted) {
    let server = Server::prepare(&["root", "--history=off"]).with_users();
    shell(&server.path("root"), &format!("mkdir other; mount -t ramfs ramfs other; {script}"));
    let mounted = Mounted(server.path("root/other"));
    (trace(server, &[&[CALLS, "status=successful"], faults].concat()), mounted)
}

/// One call on the served folder, as its name and paths, with the random parts of names left out.
pub(super) fn step(line: &str) -> Option<String> {
    let (call, arguments) = line.split_once(' ')?.1.trim_start().split_once('(')?;
    let mut step = match call {
        "utimensat" | "write" | "writev" | "sendto" => return None,
        "renameat" | "renameat2" if line.contains("EXCHANGE") => "exchange",
        "renameat2" => "rename",
        call => call.trim_end_matches("at"),
    }
    .to_owned();
    for argument in arguments.split(", ") {
        if let Some(name) = argument.split('"').nth(1) {
            step = format!("{step}/{name}");
        } else if let Some((_, path)) = argument.split_once("/root") {
            step = format!("{step} .{}", path.split('>').next()?);
        }
    }
    let is_random = |part: &str| part.len() >= 16 && part.bytes().all(|b| b.is_ascii_hexdigit());
    for random in step.clone().split(['/', '-', '.', ' ']).filter(|part| is_random(part)) {
        step = step.replace(random, "*");
    }
    Some(step.replace(".ourdav-*.tmp", "TMP").replace(" ./", " ")).filter(|it| it.contains(' '))
}

/// Sends a request, and gives the trace from its `first` step until its answer. What comes before that
/// step is left out, since the answer to the last request may be traced after the client has it.
#[track_caller]
fn trace_of(server: &Server, request: Request, status: u16, first: fn(&str) -> bool) -> String {
    let start = server.read("trace").len();
    request.expect(status);
    let (answer, mut steps) = (format!("\"HTTP/1.1 {status}"), None);
    eventually("an answer after the first step", || {
        let trace = server.read("trace");
        let lines: Vec<_> = trace[start..].lines().skip_while(|line| !first(line)).collect();
        let end = lines.iter().position(|line| line.contains(&answer));
        steps = end.map(|end| lines[..end].join("\n"));
        steps.is_some()
    });
    steps.unwrap()
}

/// The steps that the server has finished when it sends its answer.
#[track_caller]
fn assert_steps(server: &Server, request: Request, status: u16, expected: &[&str]) {
    let trace = trace_of(server, request, status, |line| step(line).is_some());
    assert_eq!(trace.lines().filter_map(step).collect::<Vec<_>>(), expected);
}

#[test]
#[ignore = "needs strace, and root to mount"]
fn put_and_proppatch() {
    let (server, _mounted) = prepared("mkdir d; touch other/f", &[]);
    let dav = server.ann();
    let replace = ["fsync d/TMP", "rename d/TMP d/f", "fsync d"];
    assert_steps(&server, dav.put("/d/f", "new"), 201, &replace);
    assert_steps(&server, dav.put("/d/f", noise(1, 2 << 20)), 204, &replace);
    let append = format!("bytes {0}-{0}/*", 2 << 20);
    let steps = [
        "fsync d/TMP",
        "mkdir .ourdav",
        "fsync .",
        "rename d/TMP .ourdav/append-*",
        "fsync .ourdav",
        "fsync d/f",
        "unlink .ourdav/append-*",
        "fsync .ourdav",
    ];
    assert_steps(&server, dav.put("/d/f", "x").with("Content-Range", append), 204, &steps);

    let tag = "<tag xmlns='urn:t'>red</tag>";
    assert_steps(&server, dav.proppatch("/d/f", tag), 207, &["fsync d/f"]);
    let sidecar = ["rename other/TMP other/.ourdav/*.props", "fsync other/.ourdav"];
    let first = ["fsync other/TMP", "mkdir other/.ourdav", "fsync other"];
    let steps = [&first[..], &sidecar, &["fsync other/f"]].concat();
    assert_steps(&server, dav.proppatch("/other/f", tag), 207, &steps);
    let replace = ["fsync other/TMP", "rename other/TMP other/f", "fsync other"];
    let steps = [&["fsync other/TMP"][..], &sidecar, &replace].concat();
    assert_steps(&server, dav.put("/other/f", "new"), 204, &steps);
}

#[test]
#[ignore = "needs strace, and root to mount"]
fn a_staged_upload() {
    let (server, _mounted) = prepared("mkdir .ourdav d; touch d/f", &[]);
    let piece = |offset: u8| {
        let put = server.ann().put("/d/f", "x").with("Upload-Id", "a");
        put.with("Content-Range", format!("bytes {offset}-{offset}/3"))
    };
    let first = [
        "fsync d/TMP",
        "mkdir .ourdav/uploads",
        "fsync .ourdav",
        "fsync .ourdav/uploads/*.note",
        "rename d/TMP .ourdav/uploads/*",
        "fsync .ourdav/uploads",
    ];
    assert_steps(&server, piece(0), 202, &first);
    let join = ["ftruncate .ourdav/uploads/*", "fsync .ourdav/uploads/*"];
    let later = ["fsync .ourdav/uploads/*.note", "unlink d/TMP"];
    assert_steps(&server, piece(1), 202, &[&join[..], &later].concat());
    let last = [
        "rename .ourdav/uploads/* d/TMP",
        "unlink .ourdav/uploads/*.note",
        "unlink .ourdav/uploads",
        "fsync d/TMP",
        "rename d/TMP d/f",
        "fsync d",
    ];
    assert_steps(&server, piece(2), 204, &[&join[..], &last].concat());
}

#[test]
#[ignore = "needs strace, and root to mount"]
fn an_append_that_fails_is_undone_before_its_note_goes() {
    let script = "mkdir .ourdav; head -c 2M /dev/urandom >f";
    let (server, _mounted) = prepared(script, &["inject=utimensat:error=EIO"]);
    let append = server.ann().put("/f", "xx").with("X-OC-Mtime", 86_400);
    let append = append.with("Content-Range", format!("bytes {}-{}/*", 2 << 20, (2 << 20) + 1));
    let steps = [
        "fsync TMP",
        "rename TMP .ourdav/append-*",
        "fsync .ourdav",
        "ftruncate f",
        "fsync f",
        "unlink .ourdav/append-*",
        "fsync .ourdav",
    ];
    assert_steps(&server, append, 500, &steps);
}

#[test]
#[ignore = "needs strace"]
fn an_append_that_a_crash_cut_short_is_undone_before_its_note_goes() {
    let server = Server::prepare(&["root"]).with_users();
    shell(server.home(), "mkdir root/.ourdav; printf old-pi >root/f");
    let inode = server.path("root/f").metadata().unwrap().ino();
    let fields = [inode, 3, 1_500_000_000, 0, 6, 1].map(u64::to_le_bytes);
    server.write("root/.ourdav/append-1", [b"-piece/f", fields.as_flattened()].concat());
    let mut server = trace(server, &[CALLS, "status=successful"]);
    server.stop();
    let steps: Vec<_> = server.read("trace").lines().filter_map(step).collect();
    assert_eq!(steps, ["ftruncate f", "fsync f", "unlink .ourdav/append-1", "fsync .ourdav"]);
}

#[test]
#[ignore = "needs strace, exfat-fuse, exfatprogs, and root to mount"]
fn a_move_that_changes_only_case() {
    let script = format!("mkdir fat; {IGNORING_CASE} fat; touch fat/f");
    let (server, _mounted) = prepared(&script, &[]);
    let _fat = Mounted(server.path("root/fat"));
    let steps =
        ["rename fat/f fat/ourdav-renamed-*", "rename fat/ourdav-renamed-* fat/F", "fsync fat"];
    assert_steps(&server, server.ann().rename("/fat/f", "/fat/F"), 201, &steps);
}

#[test]
#[ignore = "needs strace, and root to mount"]
fn mkcol_and_delete() {
    let (server, _mounted) = prepared("mkdir d; touch d/f", &[]);
    let dav = server.ann();
    assert_steps(
        &server,
        dav.request("MKCOL", "/d/e"),
        201,
        &["mkdir d/e", "fsync d/e", "fsync d"],
    );
    assert_steps(&server, dav.delete("/d/f"), 204, &["unlink d/f", "fsync d"]);
    assert_steps(
        &server,
        dav.delete("/d/e"),
        204,
        &["rename d/e d/TMP", "fsync d", "unlink d/TMP"],
    );
}

#[test]
#[ignore = "needs strace, and root to mount"]
fn moves() {
    let (server, _mounted) = prepared("mkdir -p a/d b/d; touch b/f; sleep 0.05; touch a/f", &[]);
    let dav = server.ann();
    assert_steps(&server, dav.rename("/a/f", "/a/g"), 201, &["rename a/f a/g", "fsync a"]);
    let steps = ["fsync a/g", "rename a/g b/f", "fsync b", "fsync a"];
    assert_steps(&server, dav.rename("/a/g", "/b/f"), 204, &steps);
    let steps = [
        "rename b/d b/ourdav-replaced-*",
        "rename a/d b/d",
        "fsync b",
        "rename b/ourdav-replaced-* b/TMP",
        "fsync b",
        "unlink b/TMP",
        "fsync a",
    ];
    assert_steps(&server, dav.rename("/a/d", "/b/d"), 204, &steps);
    let steps =
        ["fsync other/TMP", "rename other/TMP other/f", "fsync other", "unlink b/f", "fsync b"];
    assert_steps(&server, dav.rename("/b/f", "/other/f"), 201, &steps);
}

#[test]
#[ignore = "needs strace, and root to mount"]
fn copies() {
    let script = "mkdir -p a/d b; echo x | tee a/f a/d/f
        head -c 9M /dev/urandom >other/sparse; truncate -s 20M other/sparse";
    let (server, _mounted) = prepared(script, &[]);
    let dav = server.ann();
    let steps = ["fsync b/TMP", "rename b/TMP b/f", "fsync b"];
    assert_steps(&server, dav.copy("/a/f", "/b/f"), 201, &steps);
    let tree = &["mkdir b/TMP", "syncfs b/TMP"][..];
    let steps = [tree, &["rename b/TMP b/d", "fsync b"]].concat();
    assert_steps(&server, dav.copy("/a/d", "/b/d"), 201, &steps);
    let exchange = ["exchange b/TMP b/d", "fsync b", "rename b/TMP b/TMP", "fsync b"];
    let steps = [tree, &exchange, &["unlink b/TMP/f", "unlink b/TMP"]].concat();
    assert_steps(&server, dav.copy("/a/d", "/b/d"), 204, &steps);
    let steps =
        ["fdatasync b/TMP", "ftruncate b/TMP", "fsync b/TMP", "rename b/TMP b/s", "fsync b"];
    assert_steps(&server, dav.copy("/other/sparse", "/b/s"), 201, &steps);
}

/// The steps of one request on a folder that has history, with short names for what is in its archive.
fn steps_with_history(server: &Server, request: Request, status: u16) -> Vec<String> {
    let trace = trace_of(server, request, status, |line| line.contains("/root/d"));
    // The upkeep works beside the request, on a thread of its own.
    let thread = trace.split(' ').next();
    let steps = trace.lines().filter(|line| line.split(' ').next() == thread);
    let shorten = |step: String| {
        let Some((before, kept)) = step.split_once(".ourdav/history/2") else {
            return step.replace(".ourdav/history/", "");
        };
        format!("{before}{}", if kept.contains('/') { "KEPT" } else { "DAY" })
    };
    // A test that runs at midnight also sees the folder of the next day being made.
    let is_new_day = |step: &String| ["mkdir DAY", "fsync .ourdav/history"].contains(&&**step);
    steps.filter_map(step).map(shorten).filter(|step| !is_new_day(step)).collect()
}

#[test]
#[ignore = "needs strace"]
fn history_adds_no_sync_to_an_overwrite() {
    let without_links = ["rename d/f KEPT", "rename d/TMP d/f", "fsync DAY", "fsync journal"];
    let without_links = [&["fsync journal"][..], &without_links].concat();
    for (faults, replace) in [
        (&[][..], &["link d/f KEPT", "rename d/TMP d/f"][..]),
        (&["inject=linkat:error=EPERM"], &without_links),
    ] {
        let server = Server::prepare(&["root"]).with_users();
        let server =
            trace(server, &[&[&*format!("{CALLS},linkat"), "status=successful"], faults].concat());
        let dav = server.ann();
        dav.make(&["/d/", "/d/f"]);
        dav.put("/d/f", "second").expect(204);
        let steps = steps_with_history(&server, dav.put("/d/f", "third"), 204);
        assert_eq!(steps, [&["fsync d/TMP"][..], replace, &["fsync d"]].concat());
        let steps = steps_with_history(&server, dav.delete("/d/f"), 204);
        assert_eq!(steps, ["rename d/f KEPT", "fsync DAY", "fsync journal", "fsync d"]);
    }
}
