//! When a served folder syncs, and what follows if that fails.

use std::collections::HashSet;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use crate::support::{Mounted, Server, assert_contains, eventually, noise, ourdav, run, shell};

const COPYING: &str = "mount -t tmpfs -o size=128m tmpfs";
const SHARING: &str = "truncate -s 320M disk; mkfs.xfs -q disk; mount -o loop disk";
pub const IGNORING_CASE: &str =
    "truncate -s 16M disk; mkfs.exfat disk; mount -t exfat-fuse -o loop disk";

/// A server under strace with these expressions. It writes the file `trace`.
pub(super) fn traced(expressions: &[&str]) -> Server {
    trace(Server::prepare(&["root"]).with_users(), expressions)
}

/// Like [`traced`], for a test that counts steps to which history would add its own.
pub(super) fn traced_without_history(expressions: &[&str]) -> Server {
    trace(Server::prepare(&["root", "--history=off"]).with_users(), expressions)
}

/// Whether files can share their blocks depends on the filesystem, so these tests choose one.
fn traced_on(mount: &str, expressions: &[&str]) -> (Server, Mounted) {
    let server = Server::prepare(&["root"]).with_users();
    shell(server.home(), &format!("mkdir -p root; {mount} root"));
    let mounted = Mounted(server.path("root"));
    (trace(server, expressions), mounted)
}

pub fn trace(mut server: Server, expressions: &[&str]) -> Server {
    let mut command = Command::new("strace");
    command.args(["-D", "-fy", "-o", "trace"]);
    command.args(expressions.iter().map(|expression| format!("--{expression}")));
    command.arg(ourdav(server.home()).get_program());
    command.current_dir(server.home()).env("XDG_STATE_HOME", server.path("state"));
    server.start_as(command);
    server
}

/// Stops the server, and counts the traced calls on files with this ending.
fn calls_on(server: &mut Server, ending: &str) -> usize {
    server.stop();
    server.read("trace").matches(&format!("{ending}>")).count()
}

/// Stops the server, and gives each match in its trace a line.
fn matches_in_trace(server: &mut Server, pattern: &str) -> String {
    server.stop();
    run(Command::new("grep").args(["-oE", pattern]).arg(server.path("trace")))
}

/// Puts a file in the folder without the server's doing.
fn plant(server: &Server, name: &str, size: usize) -> Vec<u8> {
    let content = noise(1, size);
    std::fs::write(server.path("root").join(name), &content).unwrap();
    content
}

/// Gives the answer's text.
fn put_at(server: &Server, offset: usize, piece: &[u8], status: u16) -> String {
    let range = format!("bytes {offset}-{}/*", offset + piece.len() - 1);
    server.ann().put("/f", piece).with("Content-Range", range).expect(status).text().to_string()
}

#[test]
#[ignore = "needs strace"]
fn a_large_upload_waits_for_a_slow_disk() {
    let mut server = traced(&["trace=fdatasync", "inject=fdatasync:delay_exit=600ms"]);
    let content = noise(1, 60 << 20);
    server.ann().put("/f", content.clone()).expect(201);
    server.ann().holds("/f", content);
    let syncs = calls_on(&mut server, ".tmp");
    assert!(syncs >= 6, "{syncs} syncs on the way");
}

#[test]
#[ignore = "needs strace"]
fn an_upload_is_written_in_aligned_batches() {
    let mut server = traced_without_history(&["trace=write,writev", "status=successful"]);
    let content = noise(1, (3 << 20) + 5);
    server.ann().put("/f", content.clone()).expect(201);
    server.ann().holds("/f", content);
    let calls = matches_in_trace(&mut server, r"\.tmp>.* = [0-9]+$");
    let size = |call: &str| call.rsplit(' ').next().unwrap().parse::<usize>().unwrap();
    let odd: Vec<_> = calls.lines().map(size).filter(|size| size % (256 << 10) != 0).collect();
    assert_eq!(odd, [5]);
}

#[test]
#[ignore = "needs strace, and root to mount"]
fn a_large_upload_takes_smaller_steps_beside_small_ones() {
    let (mut server, _mounted) =
        traced_on(COPYING, &["trace=fdatasync", "inject=fdatasync:delay_exit=300ms"]);
    let content = noise(1, 28 << 20);
    std::thread::scope(|scope| {
        let large = scope.spawn(|| server.ann().put("/f", content.clone()).expect(201));
        server.ann().put("/small", "x").expect(201);
        while !large.is_finished() {
            server.ann().put("/small", "x").expect(204);
        }
    });
    server.ann().holds("/f", content);
    server.ann().put("/cached", noise(2, (8 << 20) - 1)).expect(201);
    let names = matches_in_trace(&mut server, r"\w+\.tmp>");
    let syncs = names.lines().count();
    assert!(syncs >= 6, "{syncs} syncs on the way, and alone it needs three");
    assert_eq!(names.lines().collect::<HashSet<_>>().len(), 1, "the smaller one took steps");
}

#[test]
#[ignore = "needs strace"]
fn a_resumed_upload_is_synced_as_it_arrives_and_as_it_is_appended() {
    let mut server = traced(&["trace=fdatasync"]);
    let (old, piece) = (plant(&server, "f", 2 << 20), noise(2, 35 << 20));
    put_at(&server, old.len(), &piece, 204);
    server.ann().holds("/f", [old, piece].concat());
    assert!(calls_on(&mut server, ".tmp") >= 3);
    assert_eq!(server.read("trace").matches("/root/f>").count(), 4);
}

#[test]
#[ignore = "needs strace"]
fn another_servers_append_is_left_alone_where_a_reader_cannot_lock_exclusively() {
    for (is_under_way, expected) in [(true, "old-pi"), (false, "old")] {
        let server = Server::prepare(&["root"]).with_users();
        shell(server.home(), "mkdir root/.ourdav; printf old-pi >root/f");
        let inode = server.path("root/f").metadata().unwrap().ino();
        let fields = [inode, 3, 1_500_000_000, 0, 6, 1].map(u64::to_le_bytes);
        let path = server.path("root/.ourdav/append-1");
        let mut note = File::create(&path).unwrap();
        note.write_all(&[b"-piece/f", fields.as_flattened()].concat()).unwrap();
        if is_under_way {
            note.lock().unwrap();
        }
        let only_the_note = format!("trace-path={}", path.display());
        let server = trace(server, &[&only_the_note, "inject=flock:error=EBADF:when=1"]);
        server.ann().holds("/f", expected);
        assert!(server.read("trace").contains("EBADF"));
    }
}

/// Copies a file of 24 MiB and a byte, and changes a byte of the original.
/// Counts the traced calls on the new files.
fn calls_of_two_copies(mount: &str, expressions: &[&str]) -> usize {
    let (mut server, _mounted) = traced_on(mount, expressions);
    let mut content = plant(&server, "f", (24 << 20) + 1);
    server.ann().copy("/f", "/copy").expect(201);
    put_at(&server, 5, &[!content[5]], 204);
    server.ann().holds("/copy", &content);
    content[5] = !content[5];
    server.ann().holds("/f", &content);
    calls_on(&mut server, ".tmp")
}

#[test]
#[ignore = "needs strace, and root to mount"]
fn a_large_copy_is_synced_on_its_way() {
    assert_eq!(calls_of_two_copies(COPYING, &["trace=fdatasync"]), 6);
}

#[test]
#[ignore = "needs strace, and root to mount"]
fn a_copy_is_whole_though_the_filesystem_only_claims_to_have_shared_its_blocks() {
    let calls = calls_of_two_copies(COPYING, &["trace=fdatasync,ioctl", "inject=ioctl:retval=0"]);
    assert_eq!(calls, 6 + 2);
}

#[test]
#[ignore = "needs strace, xfsprogs, and root to mount"]
fn a_copy_that_shares_its_blocks_needs_no_sync_on_its_way() {
    assert_eq!(calls_of_two_copies(SHARING, &["trace=fdatasync"]), 0);
}

#[test]
#[ignore = "needs strace, and root to mount"]
fn a_copy_or_partial_write_changes_nothing_if_a_sync_on_its_way_fails() {
    let (server, _mounted) = traced_on(COPYING, &["trace=fdatasync", "inject=fdatasync:error=EIO"]);
    let content = plant(&server, "f", 9 << 20);
    server.ann().make(&["/other"]);
    server.ann().copy("/f", "/other").expect(500);
    for (offset, size) in [(5, 1), (content.len(), (8 << 20) + 1), (content.len(), 20 << 20)] {
        put_at(&server, offset, &noise(2, size), 500);
        server.ann().holds("/f", &content);
    }
    server.ann().holds("/other", "/other");
    assert_eq!(server.ann().list("/", "1"), ["/f", "/other"]);
}

#[test]
#[ignore = "needs strace"]
fn an_append_is_not_acknowledged_if_another_program_appends_in_the_middle_of_it() {
    let server = traced(&["trace=fdatasync", "inject=fdatasync:delay_exit=2s"]);
    let old = plant(&server, "f", 2 << 20);
    let mut file = File::options().append(true).open(server.path("root/f")).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            eventually("the append begins", || file.metadata().unwrap().len() > old.len() as u64);
            file.write_all(b"theirs").unwrap();
        });
        let refusal = put_at(&server, old.len(), &vec![1; (8 << 20) + 1], 409);
        assert_contains(&refusal, "upload the whole file again");
    });
    let stored = std::fs::read(server.path("root/f")).unwrap();
    assert!(stored.starts_with(&old) && stored.windows(6).any(|part| part == b"theirs"));
}

#[test]
#[ignore = "needs strace"]
fn an_upload_fails_if_a_sync_on_its_way_fails_though_the_last_would_not() {
    let server = traced(&["trace=fdatasync", "inject=fdatasync:error=EIO"]);
    server.ann().make(&["/f"]);
    // The first ends before a second sync is due, so only its commit can notice.
    for size in [9 << 20, 20 << 20] {
        server.ann().put("/f", noise(1, size)).expect(500);
        let resumed = server.ann().put("/f", "new").with("Content-Range", "bytes 2-4/*");
        resumed.refused(409, "from the start");
        server.ann().holds("/f", "/f");
    }
}

#[test]
#[ignore = "needs strace"]
fn a_write_is_synced_renamed_and_synced_again_before_its_answer() {
    let mut server =
        traced_without_history(&["trace=fsync,renameat,renameat2,write,writev,sendto"]);
    server.ann().make(&["/f"]);
    let steps = r#"fsync\(.*\.tmp>|rename.*\.tmp.*"f"|fsync\(.*/root>|HTTP/1.1 201"#;
    let found = matches_in_trace(&mut server, steps);
    let order: Vec<_> = found.lines().map(|line| (&line[..4], line.contains(".ourdav-"))).collect();
    assert_eq!(order, [("fsyn", true), ("rena", true), ("fsyn", false), ("HTTP", false)]);
}
