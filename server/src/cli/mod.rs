//! The command line.

mod admin;
mod announce;
mod args;
mod backup;
mod config_check;
mod copy;
mod grow;
mod health;
mod logging;
mod manage;
mod report;
mod serve;
mod state_care;
mod times;
mod tree;

use std::process::ExitCode;

use clap::parser::ValueSource;
use clap::{ArgMatches, CommandFactory, FromArgMatches};

use self::args::{Arguments, Command, Configuration};
use crate::config::Flags;

/// How a command that did not fail ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    Done,
    /// It found damage, or had to leave something out.
    Flawed,
}

/// An error in the arguments or the configuration, for which the exit status is 2.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
struct Usage(anyhow::Error);

/// Runs the `ourdav` command with the arguments of this process.
pub fn main() -> ExitCode {
    let matches = Arguments::command().get_matches();
    let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let runtime = tokio::runtime::Runtime::new();
    match runtime.map_err(Into::into).and_then(|runtime| runtime.block_on(run(arguments, &matches)))
    {
        Ok(Ending::Done) => ExitCode::SUCCESS,
        Ok(Ending::Flawed) => ExitCode::from(3),
        // As in `ourdav tree | head`.
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|e| e.kind() == std::io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("ourdav: {error:#}");
            let is_damage = error
                .downcast_ref::<vfs_core::Error>()
                .is_some_and(|e| e.kind() == vfs_core::ErrorKind::Corrupt);
            ExitCode::from(if error.is::<Usage>() {
                2
            } else if is_damage {
                3
            } else {
                1
            })
        }
    }
}

/// `--port` narrows `--listen`, but its variable must not beat that flag.
fn ranked(mut flags: Flags, matches: &ArgMatches) -> Flags {
    if let Some((_, inner)) = matches.subcommand() {
        return ranked(flags, inner);
    }
    if [matches.value_source("listen"), matches.value_source("port")]
        == [Some(ValueSource::CommandLine), Some(ValueSource::EnvVariable)]
    {
        flags.port = None;
    }
    flags
}

async fn run(
    Arguments { command, flags }: Arguments,
    matches: &ArgMatches,
) -> anyhow::Result<Ending> {
    let mut out = std::io::stdout();
    match command {
        None => serve::serve(std::env::var("OURDAV_STORE").ok(), ranked(flags, matches)).await?,
        Some(Command::Serve { store, flags }) => {
            serve::serve(store, ranked(*flags, matches)).await?
        }
        Some(Command::Config(Configuration::Check { store, flags })) => {
            config_check::run(store, ranked(*flags, matches)).await?
        }
        Some(Command::Health(flags)) => health::ask(&ranked(*flags, matches)).await?,
        Some(Command::Admin(command)) => return admin::run(command).await,
        Some(Command::Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "ourdav", &mut script);
            std::io::Write::write_all(&mut out, &script)?;
        }
        Some(Command::Man { folder: None }) => {
            clap_mangen::Man::new(Arguments::command()).render(&mut out)?
        }
        Some(Command::Man { folder: Some(folder) }) => {
            clap_mangen::generate_to(Arguments::command(), folder)?
        }
        Some(command) => {
            let _log = logging::start(crate::config::LogFormat::Text, "warn");
            return manage::run(command).await;
        }
    }
    Ok(Ending::Done)
}
