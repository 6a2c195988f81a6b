//! Encrypted backups, restores, and what the commands that copy refuse.

mod commands;
mod damage;
mod format;
mod rules;
mod schedule;

use std::path::PathBuf;

use serde_json::Value;

use crate::support::{Server, eventually, noise};

pub const CONFIG: &str = "--config=ourdav.toml";
const BACKUP: &str = "backup = { to = 'backups', key_file = 'key' }";
const FROM: [&str; 2] = ["--from=backups", "--key=key"];

/// A server with this configuration and the usual users, once it has made its first backup.
fn backing_up(settings: &str) -> Server {
    let mut server = Server::configured(settings).with_users();
    server.run(&["backup", "key", "key"]);
    server.start();
    wait_for_backup(&server);
    server
}

/// Its second backup has `/small` and `/large`.
fn with_two_backups() -> Server {
    let server = backing_up(&format!("store = 'db:store'\n{BACKUP}"));
    server.ann().put("/small", noise(1, 1000)).expect(201);
    server.ann().put("/large", noise(2, 1_000_000)).expect(201);
    assert_eq!(back_up(&server)["number"], 2);
    server
}

pub fn scheduled(server: &Server) -> Value {
    let (_, status) = server.command(&["status", CONFIG, "--json"], "");
    let json = status.lines().next().unwrap_or_default();
    serde_json::from_str::<Value>(json).expect(&status)["scheduled_backup"].take()
}

/// Waits until a backup has succeeded, and none is under way.
pub fn wait_for_backup(server: &Server) {
    eventually("a backup", || {
        let status = scheduled(server);
        assert!(status["last_failed"].is_null(), "{status}");
        status["last_good"].is_object() && status["running"] == false
    });
}

#[track_caller]
pub fn back_up(server: &Server) -> Value {
    server.json(&["backup", "run", CONFIG])
}

/// Restores into `db:STORE`, and gives the exit code and the output.
fn restore(server: &Server, store: &str, more: &[&str]) -> (Option<i32>, String) {
    let store = format!("--store=db:{store}");
    server.command(&[&["backup", "restore", &store], &FROM[..], more].concat(), "")
}

/// Restores a backup that must be whole, and serves it.
#[track_caller]
fn restored(server: &Server, store: &str, more: &[&str]) -> Server {
    let (code, said) = restore(server, store, more);
    assert_eq!(code, Some(0), "{said}");
    server.run(&["check", &format!("db:{store}")]);
    Server::with(&[&format!("db:{}", server.path(store).display())])
}

/// The objects in one of the repository's folders, smallest first.
fn objects(server: &Server, folder: &str) -> Vec<PathBuf> {
    let members = server.path("backups").join(folder).read_dir().unwrap();
    let mut all: Vec<_> = members.map(|member| member.unwrap().path()).collect();
    all.sort_by_key(|path| path.metadata().unwrap().len());
    all
}
