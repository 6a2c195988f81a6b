//! The commands that work on a store.

use std::time::{Duration, SystemTime};

use anyhow::anyhow;
use indicatif::{ProgressBar, ProgressStyle};
use vfs_core::ErrorKind;
use vfs_db::{DbFs, When};

use super::args::{self, Output, Snapshot, Target};
use super::{Ending, Usage, backup, copy, grow, report, state_care, times, tree};
use crate::app::StateHome;
use crate::config::StoreSpec;
use crate::state::erase_facts_in;
use crate::stores::{Command, DiskRecords, Report};

pub(super) fn parse_store(text: &str, output: &Output) -> anyhow::Result<StoreSpec> {
    Ok(text.parse::<StoreSpec>().map_err(Usage)?.with_blobs(output.blobs.as_deref()))
}

/// Drawn on a terminal only, and cleared when dropped.
pub(super) fn progress_bar(bytes: Option<u64>) -> anyhow::Result<ProgressBar> {
    let template = if bytes.is_some() {
        "{wide_bar} {percent}% {binary_bytes_per_sec} {eta}"
    } else {
        "{spinner} {elapsed}"
    };
    let bar =
        ProgressBar::new(bytes.unwrap_or(0)).with_style(ProgressStyle::with_template(template)?);
    bar.enable_steady_tick(Duration::from_millis(100));
    Ok(bar)
}

pub(super) async fn run(command: args::Command) -> anyhow::Result<Ending> {
    use args::Command as Typed;
    let (target, command) = match command {
        Typed::Tree { target, path } => {
            return tree::print(
                parse_store(&target.store, &target.output)?,
                &path,
                target.output.json,
            )
            .await;
        }
        Typed::Copy { from, to, into, overwrite, files_only, state, output } => {
            let (from, to) = (parse_store(&from, &output)?, parse_store(&to, &output)?);
            if let (StoreSpec::Embedded(store), StoreSpec::Postgres(to), false) =
                (&from, &to, files_only || into.is_some())
            {
                let state = state.as_deref();
                let growth = grow::Growth { store, state, to, may_overwrite: overwrite };
                if let Some(ending) = grow::run(growth, output.json).await? {
                    return Ok(ending);
                }
            } else if state.is_some() {
                let cause = anyhow!("--state goes with a copy from db:DIR to postgres://…");
                return Err(Usage(cause).into());
            }
            let into = into.unwrap_or_else(vfs_core::VfsPath::root);
            return copy::run(from, to, into, overwrite, output.json).await;
        }
        Typed::ConfirmMove { store, records } => {
            let store = store.parse::<StoreSpec>().map_err(Usage)?;
            let folder = store.folder().ok_or_else(|| Usage(anyhow!("give a folder or db:DIR")))?;
            let location = DiskRecords::of_user().and_in(records).confirm(folder)?;
            println!("{store} is now expected to be {location}. Start or reload the server.");
            return Ok(Ending::Done);
        }
        Typed::Check { target, repair } => (target, Command::Check { repair }),
        Typed::Gc(target) => (target, Command::Collect),
        Typed::Stats { target, path } => (target, Command::Stats(Some(path))),
        Typed::Purge { target, path, dry_run } => {
            (target, Command::Purge { path, is_dry_run: dry_run })
        }
        Typed::Backup(arguments) => return backup::run(*arguments).await,
        Typed::Snapshot(Snapshot::Create { target, name }) => {
            (target, Command::CreateSnapshot(name))
        }
        Typed::Snapshot(Snapshot::List(target)) => (target, Command::ListSnapshots),
        Typed::Snapshot(Snapshot::Delete { target, name }) => {
            (target, Command::DeleteSnapshot(name))
        }
        Typed::Restore { target, path, at, snapshot, dry_run } => {
            let time = at
                .map(|text| times::parse(&text, SystemTime::now(), &jiff::tz::TimeZone::system()))
                .transpose()
                .map_err(Usage)?;
            time.inspect(|time| eprintln!("The state of {path} at {}:", times::show(*time)));
            let when = time.map_or_else(|| When::Snapshot(snapshot.unwrap_or_default()), When::At);
            (target, Command::Restore { path, when, is_dry_run: dry_run })
        }
        _ => unreachable!("the other commands need no store"),
    };
    let Target { store, output } = target;
    let store = parse_store(&store, &output)?;
    let report = match command {
        Command::Check { repair } => {
            let mut report = execute(&store, command).await?;
            if let Report::Checked(found) = &mut report {
                state_care::check(&store, repair, found).await?;
            }
            report
        }
        Command::Purge { is_dry_run: false, .. } => {
            let report = execute(&store, command).await?;
            // A server learns of the purge by itself, but none may be running.
            if let Some(folder) = StateHome::usual(&store).and_then(|home| home.derived_folder())
                && let Err(error) = erase_facts_in(&folder)
            {
                eprintln!(
                    "The thumbnails in {} stay until the server runs: {error}",
                    folder.display()
                );
            }
            report
        }
        _ => execute(&store, command).await?,
    };
    report::print(&report, &[], &store, output.json)
}

pub(super) async fn execute(store: &StoreSpec, command: Command) -> anyhow::Result<Report> {
    let reached = match (store.reach(false).await, &command, store) {
        (Err(error), Command::Check { repair: true }, StoreSpec::Embedded(folder))
            if error
                .downcast_ref::<vfs_core::Error>()
                .is_some_and(|error| error.kind() == ErrorKind::Corrupt) =>
        {
            let _bar = progress_bar(None)?;
            return Ok(Report::Checked(DbFs::repair_folder(folder, |_| {}).await?));
        }
        (reached, ..) => reached?,
    };
    let stored_bytes = async || match store {
        StoreSpec::Folder(_) => None,
        _ => match reached.run(Command::Stats(None), |_| {}).await {
            Ok(Report::Stats(stats, _)) => Some(stats.stored_bytes),
            _ => None,
        },
    };
    let bytes = match &command {
        Command::Check { .. } => stored_bytes().await.map(|bytes| 2 * bytes),
        Command::Backup(_) => stored_bytes().await,
        _ => None,
    };
    let bar = progress_bar(bytes)?;
    reached.run(command, move |amount| bar.inc(amount)).await
}
