//! `ourdav backup STORE DIR`: a copy that is itself a store.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::admin::backups::{Run, Served, StoredRights};
use crate::app::StateHome;
use crate::cli::manage::execute;
use crate::cli::{Ending, Usage, report, state_care};
use crate::config::{StoreSpec, check_local};
use crate::state::pass_to_owner_of_parent;
use crate::stores::{Command, DiskRecords, Report, check_outside_stores};

pub(super) async fn back_up(
    store: &StoreSpec,
    folder: PathBuf,
    as_json: bool,
) -> anyhow::Result<Ending> {
    let folder =
        folder.to_str().and_then(|text| text.strip_prefix("db:")).map_or(&*folder, Path::new);
    check_local(folder).and_then(|()| check_outside_stores(folder)).map_err(Usage)?;
    let folder = std::path::absolute(folder)?;
    let (time, destination) = (jiff::Timestamp::now(), folder.display().to_string());
    let done = copy(store, &folder).await;
    let problem = match &done {
        Ok((Report::BackedUp(done), _)) if done.damaged_chunks > 0 => {
            Some(format!("{} damaged chunks are missing", done.damaged_chunks))
        }
        Ok((_, problems)) => problems.first().cloned(),
        Err(error) => Some(format!("{error:#}")),
    };
    state_care::note_backup(store, Run { time, destination, problem, warning: None }).await;
    let (report, problems) =
        done.with_context(|| format!("cannot back {store} up into {}", folder.display()))?;
    report::print(&report, &problems, store, as_json)
}

/// Gives the report, and the state documents that it could not take.
async fn copy(store: &StoreSpec, folder: &Path) -> anyhow::Result<(Report, Vec<String>)> {
    let is_usual_disk = DiskRecords::of_user().check_for_backup(folder)?;
    let (copy, mut problems) = (StoreSpec::Embedded(folder.into()), Vec::new());
    let rules = state_care::rules_for_copy(store).await.unwrap_or_else(|error| {
        problems.push(format!("its rules cannot be read: {error:#}; the backup keeps what it had"));
        None
    });
    let mark = async || match &rules {
        Some(rules) => {
            let documents = StateHome::Folder(folder.join("state")).documents().await?;
            rules.clone().mark_as_restored(&*documents).await
        }
        None => Ok(()),
    };
    // A first copy must not be without its rules even if it is interrupted.
    if claim_folder(store, folder)? {
        mark().await?;
    }
    let report = execute(store, Command::Backup(folder.into())).await?;
    mark().await?;
    if is_usual_disk {
        DiskRecords::of_user().remember(folder)?;
    }
    problems.extend(state_care::back_up(store, &copy).await?);
    say_what_is_left_out(rules.as_ref());
    Ok((report, problems))
}

/// Makes the folder of a first copy, and tells whether this is one. It is the server that writes
/// a copy while it runs, so root gives the folder to the store's owner.
fn claim_folder(store: &StoreSpec, folder: &Path) -> anyhow::Result<bool> {
    let is_store = match store {
        StoreSpec::Embedded(source) => source.join("FORMAT").exists(),
        other => other.folder().is_none(),
    };
    if !is_store || !folder.parent().is_some_and(Path::is_dir) {
        return Ok(false);
    }
    if !folder.exists() {
        std::fs::create_dir(folder).with_context(|| format!("cannot make {}", folder.display()))?;
        std::fs::File::open(folder.join(".."))?.sync_all()?;
        pass_to_owner_of_parent(folder);
    }
    let mut members =
        folder.read_dir().with_context(|| format!("cannot open {}", folder.display()))?;
    let is_first = members.all(|member| member.is_ok_and(|it| it.file_name() == "lost+found"));
    let owner = store.folder().and_then(|source| source.metadata().ok()).filter(|it| it.uid() != 0);
    if let Some(owner) = owner.filter(|_| is_first && rustix::process::geteuid().is_root()) {
        // Some filesystems have no owners.
        let _ = std::os::unix::fs::chown(folder, Some(owner.uid()), Some(owner.gid()));
    }
    Ok(is_first)
}

fn say_what_is_left_out(rules: Option<&Served>) {
    let Some(rules) = rules else {
        return eprintln!("The copy carries no rules, since no server has left any in the store.");
    };
    for mount in &rules.other_mounts {
        eprintln!("Not in this copy: the mount {mount}.");
    }
    if let StoredRights::Elsewhere(home) = &rules.stored {
        eprintln!("Not in this copy: the users, stored rights and share links in {home}.");
    }
}
