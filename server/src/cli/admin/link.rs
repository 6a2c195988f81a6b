//! `ourdav link`.

use clap::Subcommand;

use super::{Server, text};
use crate::admin::Job;
use crate::shares::LinkInfo;

// The subcommands of `link`.
#[derive(Subcommand)]
pub(in crate::cli) enum Link {
    /// List everybody's share links, without their URLs
    List {
        /// Only those of this user
        #[arg(long, value_name = "NAME")]
        user: Option<String>,
    },
    /// End a share link
    Revoke {
        /// As the list shows it
        id: String,
    },
}

pub(super) async fn run(server: &Server, command: Link) -> anyhow::Result<()> {
    match command {
        Link::List { user } => {
            let links: Vec<LinkInfo> = server.run(Job::Links { maker: user }).await?;
            let rows = links.iter().map(|it| {
                let kind = text::traits([
                    (true, if it.is_for_uploads { "upload" } else { "read" }),
                    (it.has_password, "password"),
                    (it.is_dangling, "dangling"),
                ]);
                [it.id.clone(), it.maker.clone(), text::time(it.expires), kind, it.path.to_string()]
            });
            server.print(&text::table(["ID", "USER", "UNTIL", "KIND", "PATH"], rows), &links)
        }
        Link::Revoke { id } => {
            let link = server.people.revoke_link(&id).await?;
            server.print(&[format!("Revoked the link of {} to {}.", link.maker, link.path)], &link)
        }
    }
}
