//! The commands that administer a server. Each calls what its page calls, and only prints.

mod audit;
mod folder;
mod group;
mod link;
mod lock;
mod quota;
mod server;
mod space;
mod status;
mod text;
mod user;
mod user_args;

use clap::{Args, Subcommand};

use self::server::Server;
use self::user_args::User;
use super::{Ending, Usage, logging};
use crate::admin::Job;
use crate::config::{LogFormat, Place};
use crate::http::HttpError;

// Which server is meant, said as for `serve`. These flags may stand before or after a subcommand.
#[derive(Args)]
pub(super) struct Scope {
    /// What the server serves at / [default: db:ourdav-data]
    #[arg(long, env = "OURDAV_STORE", hide_env_values = true)]
    store: Option<String>,
    #[command(flatten)]
    place: Place,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}

// A subcommand, with the server that it is for.
#[derive(Args)]
#[command(mut_args(|flag| flag.global(true)))]
pub(super) struct Scoped<T: Subcommand> {
    #[command(subcommand)]
    command: T,
    #[command(flatten)]
    scope: Scope,
}

// The commands that administer a server.
#[derive(Subcommand)]
pub(super) enum Command {
    /// Manage users; a running server follows at once
    User(Scoped<User>),
    /// Manage groups of users
    Group(Scoped<group::Group>),
    /// Limit the size of homes
    Quota(Scoped<quota::Quota>),
    /// Say who may use a folder, and where the homes lie
    Folder(Scoped<folder::Folder>),
    /// List or revoke everybody's share links
    Link(Scoped<link::Link>),
    /// List or break WebDAV locks
    Lock(Scoped<lock::Lock>),
    /// Show what files and history take, by mount and by user
    Space(Scope),
    /// Show health with its causes, and the last backups
    Status(Scope),
    /// Search the audit trail, newest first
    Audit {
        #[command(flatten)]
        search: audit::Search,
        #[command(flatten)]
        scope: Scope,
    },
}

impl Command {
    fn scope(&self) -> &Scope {
        match self {
            Self::User(Scoped { scope, .. })
            | Self::Group(Scoped { scope, .. })
            | Self::Quota(Scoped { scope, .. })
            | Self::Folder(Scoped { scope, .. })
            | Self::Link(Scoped { scope, .. })
            | Self::Lock(Scoped { scope, .. })
            | Self::Space(scope)
            | Self::Status(scope)
            | Self::Audit { scope, .. } => scope,
        }
    }
}

/// Has the server of a `scope` run a job, or stands in for it.
pub(super) async fn run_job<T: serde::de::DeserializeOwned>(
    scope: &Scope,
    job: Job,
) -> anyhow::Result<T> {
    Server::open(scope, false, false).await?.run(job).await
}

pub(super) async fn run(command: Command) -> anyhow::Result<Ending> {
    let _log = logging::start(LogFormat::Text, "warn");
    let may_come_first = matches!(&command, Command::User(it) if it.command.may_come_first());
    let sets_password = matches!(&command, Command::User(it) if it.command.sets_password());
    let server = Server::open(command.scope(), may_come_first, sets_password).await?;
    let done = match command {
        Command::User(it) => user::run(&server, it.command).await,
        Command::Group(it) => group::run(&server, it.command).await,
        Command::Quota(it) => quota::run(&server, it.command).await,
        Command::Folder(it) => folder::run(&server, it.command).await,
        Command::Link(it) => link::run(&server, it.command).await,
        Command::Lock(it) => lock::run(&server, it.command).await,
        Command::Space(_) => space::run(&server).await,
        Command::Status(_) => return status::run(&server).await,
        Command::Audit { search, .. } => audit::run(&server, search).await,
    };
    done.map(|()| Ending::Done).map_err(|error| {
        match error.downcast_ref::<HttpError>().map(|refusal| refusal.status.as_u16()) {
            Some(400) => Usage(error).into(),
            // The likeliest cause is that another server was meant.
            Some(404) => anyhow::anyhow!("{error} (the state is in {})", server.home),
            _ => error,
        }
    })
}
