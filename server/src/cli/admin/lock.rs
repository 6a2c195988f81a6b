//! `ourdav lock`.

use clap::Subcommand;
use vfs_core::VfsPath;

use super::{Server, text};
use crate::admin::{Job, LockInfo};

// The subcommands of `lock`.
#[derive(Subcommand)]
pub(in crate::cli) enum Lock {
    /// List the locks
    List {
        /// Only those at or beneath this path
        #[arg(default_value = "/")]
        path: VfsPath,
    },
    /// End a lock; the program that holds it may then fail to save
    Break {
        /// An id from the list, or a path for all locks on it
        #[arg(value_name = "ID|PATH")]
        lock: String,
    },
}

pub(super) async fn run(server: &Server, command: Lock) -> anyhow::Result<()> {
    let (job, heading) = match command {
        Lock::List { path } => (Job::Locks(path), "ID"),
        Lock::Break { lock } => (Job::BreakLocks(lock), "BROKEN"),
    };
    let locks: Vec<LockInfo> = server.run(job).await?;
    let rows = locks.iter().map(|it| {
        let user = it.user.as_deref().unwrap_or("anonymous").to_owned();
        let scope = if it.is_shared { "shared" } else { "exclusive" };
        let kind = text::traits([(true, scope), (it.is_deep, "deep")]);
        [it.id.clone(), user, text::time(it.expires), kind, it.path.to_string()]
    });
    server.print(&text::table([heading, "USER", "UNTIL", "KIND", "PATH"], rows), &locks)
}
