//! `ourdav folder`.

use clap::Subcommand;
use serde_json::json;
use vfs_core::VfsPath;

use super::{Server, text};
use crate::admin::Job;
use crate::config::Right;

// The subcommands of `folder`.
#[derive(Subcommand)]
pub(in crate::cli) enum Folder {
    /// List the homes' folder, the rules, and what users share with each other
    List,
    /// Give somebody a right to a folder, which is made if need be
    ///
    /// A folder's first rule starts as a copy of the rule above it, so nobody else's rights change.
    Allow {
        /// The folder, like /projects
        path: VfsPath,
        /// A user, an @group, or '*' for every user
        who: String,
        /// none, read or write
        right: Right,
    },
    /// Take a user, a group or '*' out of a folder's rule
    Forget {
        /// The folder
        path: VfsPath,
        /// As the rule names them
        who: String,
    },
    /// Remove a folder's rule, so that the one above it holds there
    Reset {
        /// The folder
        path: VfsPath,
    },
    /// Give each user a private folder inside this one
    Homes {
        /// The folder, like /home
        #[arg(required_unless_present = "off")]
        path: Option<VfsPath>,
        /// Turn homes off; their files stay, closed to everybody
        #[arg(long, conflicts_with = "path")]
        off: bool,
    },
    /// End the sharing of a folder between users
    Unshare {
        /// As the list shows it
        id: String,
    },
}

/// Each prints the rights as they are then.
pub(super) async fn run(server: &Server, command: Folder) -> anyhow::Result<()> {
    let people = &server.people;
    match command {
        Folder::List => {}
        Folder::Allow { path, who, right } => {
            server.run::<()>(Job::Allow { path, who, right }).await?
        }
        Folder::Forget { path, who } => people.forget(&path, &who).await?,
        Folder::Reset { path } => people.remove_rule(&path).await?,
        Folder::Homes { path, .. } => server.run::<()>(Job::SetHomes(path)).await?,
        Folder::Unshare { id } => people.unshare(&id).await?,
    }
    let rights = people.rights().await?;
    let homes = rights.homes.iter().map(|it| [it.path.to_string(), text::source(it.source)]);
    let rules = rights.rules.iter().map(|it| {
        let [write, read, none] = [&it.write, &it.read, &it.none].map(|list| list.join(", "));
        [it.path.to_string(), text::source(it.source), write, read, none]
    });
    let shared = rights.grants.iter().map(|it| {
        [it.path.to_string(), it.owner.clone(), it.to.clone(), it.right.to_string(), it.id.clone()]
    });
    let mut tables = vec![
        text::table(["HOMES", "SOURCE"], homes),
        text::table(["RULE", "SOURCE", "WRITE", "READ", "NONE"], rules),
        text::table(["SHARED", "BY", "WITH", "RIGHT", "ID"], shared),
    ];
    tables.retain(|table| !table.is_empty());
    let value = json!({"homes": rights.homes, "rules": rights.rules, "shared": rights.grants});
    server.print(&tables.join(&String::new()), &value)
}
