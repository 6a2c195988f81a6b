//! `ourdav group`.

use clap::Subcommand;

use super::{Server, text};

// The subcommands of `group`.
#[derive(Subcommand)]
pub(in crate::cli) enum Group {
    /// List the groups with their members
    List,
    /// Make an empty group
    Create {
        /// Its name, without '@'
        group: String,
    },
    /// Delete a group, and end what is shared with it
    Delete {
        /// Its name
        group: String,
    },
    /// Put a user into a group
    Add {
        /// The group's name
        group: String,
        /// The user's name
        user: String,
    },
    /// Take a user out of a group
    Remove {
        /// The group's name
        group: String,
        /// The user's name
        user: String,
    },
}

/// Each prints the groups as they are then.
pub(super) async fn run(server: &Server, command: Group) -> anyhow::Result<()> {
    let people = &server.people;
    match command {
        Group::List => {}
        Group::Create { group } => people.create_group(&group).await?,
        Group::Delete { group } => people.delete_group(&group).await?,
        Group::Add { group, user } => people.set_member(&group, &user, true).await?,
        Group::Remove { group, user } => people.set_member(&group, &user, false).await?,
    }
    let groups = people.rights().await?.groups;
    let rows =
        groups.iter().map(|it| [it.name.clone(), text::source(it.source), it.members.join(", ")]);
    server.print(&text::table(["GROUP", "SOURCE", "MEMBERS"], rows), &groups)
}
