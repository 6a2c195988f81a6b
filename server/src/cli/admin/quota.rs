//! `ourdav quota`.

use clap::Subcommand;
use serde_json::json;

use super::{Server, text};
use crate::config::Size;

// The subcommands of `quota`.
#[derive(Subcommand)]
pub(in crate::cli) enum Quota {
    /// List the quotas of homes
    List,
    /// Limit every home, or one user's
    Set {
        /// Like 500MB or 2.5GiB
        size: Size,
        /// Only this user's home
        #[arg(long, value_name = "NAME")]
        user: Option<String>,
    },
    /// Lift the limit on every home, or put one user under it again
    Unset {
        /// Only this user's own quota
        #[arg(long, value_name = "NAME")]
        user: Option<String>,
    },
}

/// Each prints the quotas as they are then.
pub(super) async fn run(server: &Server, command: Quota) -> anyhow::Result<()> {
    let people = &server.people;
    match command {
        Quota::List => {}
        Quota::Set { size, user } => people.set_quota(user.as_deref(), Some(size.0)).await?,
        Quota::Unset { user } => people.set_quota(user.as_deref(), None).await?,
    }
    let rights = people.rights().await?;
    let usual = rights.home_quota.iter().map(|quota| ("(every home)", quota));
    let rows = (usual.chain(rights.quotas.iter().map(|(name, quota)| (name.as_str(), quota))))
        .map(|(name, it)| [name.into(), text::size(Some(it.bytes)), text::source(it.source)]);
    let value = json!({"every_home": rights.home_quota, "users": rights.quotas});
    server.print(&text::table(["USER", "QUOTA", "SOURCE"], rows), &value)
}
