//! What `check` and `backup` do with the state that lies in a store.

use vfs_core::Durability;
use vfs_db::CheckReport;

use crate::admin::backups::{self, Run, Served};
use crate::admin::state_check::{StateCheck, damaged_locks, read_whole};
use crate::app::StateHome;
use crate::config::StoreSpec;
use crate::dav::locks::Lock;
use crate::state::{Note, StateFolder};

fn state_in(store: &StoreSpec) -> Option<StateHome> {
    StateHome::inside(store).filter(|home| home.folder().is_none_or(|folder| folder.exists()))
}

/// Adds the state's problems to `report`. A repair removes unreadable locks, which protect
/// nothing; users and share links can only come back from a backup.
pub(super) async fn check(
    store: &StoreSpec,
    may_repair: bool,
    report: &mut CheckReport,
) -> anyhow::Result<()> {
    let Some(home) = state_in(store) else { return Ok(()) };
    let locks = home.folder().map(|folder| folder.join(Lock::FOLDER)).filter(|path| path.exists());
    let locks = locks.map(|path| StateFolder::open(&path, Durability::Synced)).transpose()?;
    if let Some(locks) = locks.as_ref().filter(|_| may_repair) {
        let (names, causes): (Vec<_>, Vec<_>) = damaged_locks(locks)?.into_iter().unzip();
        locks.remove(names)?;
        report.repaired.extend(causes);
    }
    report.problems.extend(StateCheck::new(home.documents().await?, locks).problems().await);
    Ok(())
}

/// The rules that a copy of a store must carry, if a server has left any in it.
pub(super) async fn rules_for_copy(store: &StoreSpec) -> anyhow::Result<Option<Served>> {
    let Some(home) = state_in(store) else { return Ok(None) };
    Served::for_copy(&*home.documents().await?).await
}

/// Copies users, share links and the certificate, so that the backup can be served in the store's
/// place. A document that is damaged or gone leaves the backup's copy alone, and is returned as a
/// problem.
pub(super) async fn back_up(store: &StoreSpec, backup: &StoreSpec) -> anyhow::Result<Vec<String>> {
    let (from, mut problems) = (state_in(store), Vec::new());
    let to = if from.is_some() { StateHome::inside(backup) } else { state_in(backup) };
    let Some(to) = to else { return Ok(problems) };
    let to = to.documents().await?;
    let is_copied = |name: &String| backups::is_carried(name);
    let mut gone: Vec<_> = to.names().await?.into_iter().filter(is_copied).collect();
    if let Some(from) = from {
        let from = from.documents().await?;
        for name in from.names().await?.into_iter().filter(is_copied) {
            gone.retain(|other| *other != name);
            match read_whole(&*from, &name).await {
                Ok(Some(content)) => to.update(&name, &mut |_| Ok(content.clone())).await?,
                Ok(None) => gone.push(name),
                Err(error) => problems.push(format!("{error:#}; the backup keeps what it had")),
            }
        }
    }
    let missing =
        |name| format!("the state document {name}.json is gone; the backup keeps its copy");
    problems.extend(gone.into_iter().map(missing));
    Ok(problems)
}

/// Leaves the record of a run in the store, for the administration page. A store that is not there gets
/// none, and one that cannot be written is backed up all the same.
pub(super) async fn note_backup(store: &StoreSpec, run: Run) {
    let is_there = store.folder().is_none_or(|folder| folder.join("FORMAT").exists());
    let Some(home) = StateHome::inside(store).filter(|_| is_there) else { return };
    let has_failed = run.problem.is_some();
    let note = async { backups::record(&*home.documents().await?, run).await };
    if let Err(error) = note.await
        && !has_failed
    {
        tracing::warn!("the backup is made, but the store has no record of it: {error:#}");
    }
}
