//! `ourdav backup restore`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use serde_json::json;
use tempfile::TempDir;
use vfs_db::{DbFs, Load};

use super::args::Restore;
use super::{configuration, ending, labelled};
use crate::admin::backups::RESTORED;
use crate::app::StateHome;
use crate::backup::{self, Manifest, Repository, StoreRecord, number_of};
use crate::cli::grow::Growth;
use crate::cli::manage::{execute, progress_bar};
use crate::cli::{Ending, Usage, report, times};
use crate::config::{Config, Flags, StoreSpec};
use crate::state::{Documents, StateFolder};
use crate::stores::{Command, DiskRecords, Report, check_outside_stores};

const NEVER_KEPT: &str = "sessions, WebDAV locks, OpenID refresh tokens and the audit trail";

/// Where one store of the backup goes.
struct Target {
    store: StoreSpec,
    /// Where it is put together: its own folder, or for PostgreSQL one in `_scratch`.
    folder: PathBuf,
    _scratch: Option<TempDir>,
}

impl Target {
    fn find(record: &StoreRecord, config: &Config, scratch: &Path) -> anyhow::Result<Self> {
        let mut mounts = config.mounts.iter();
        let mount =
            mounts.find(|it| record.mounts.iter().any(|path| path.folded() == it.path.folded()));
        match mount.map(|mount| mount.store.clone()) {
            Some(StoreSpec::Embedded(folder)) => {
                check_outside_stores(&folder).map_err(Usage)?;
                DiskRecords::of_user().check(&folder)?;
                Ok(Self { store: StoreSpec::Embedded(folder.clone()), folder, _scratch: None })
            }
            Some(store @ StoreSpec::Postgres(_)) => {
                let made = tempfile::Builder::new().prefix("ourdav-restoring-").tempdir_in(scratch);
                let made = made.context("give --scratch a folder with room for the store")?;
                Ok(Self { store, folder: made.path().into(), _scratch: Some(made) })
            }
            _ => {
                let path = record.mounts.first().map_or("/", |path| path.as_str());
                let cause = anyhow!("the backup has a store at {path}; give --mount {path}=db:DIR");
                Err(Usage(cause).into())
            }
        }
    }

    fn state(&self) -> StateHome {
        StateHome::Folder(self.folder.join("state"))
    }
}

/// Runs on the main thread, where blocking holds nothing up.
pub(super) async fn run(arguments: Restore) -> anyhow::Result<Ending> {
    let Restore { source, number, store, place, scratch, json } = arguments;
    let from = source.place(place.config.clone())?;
    let opened = from.clone();
    let (number, manifest) =
        backup::detached(move |stop| choose(&Repository::open(&opened, stop)?, number)).await?;
    let files = place.config.as_ref().map(|file| configuration::restore(&manifest.files, file));
    let files = files.transpose()?.unwrap_or_default();
    let flags = Flags { place, ..Flags::default() };
    let config = Config::load(store.as_deref(), &flags).map_err(Usage)?;
    StateHome::check_disk(&config)?;
    let targets = manifest.stores.iter().map(|record| Target::find(record, &config, &scratch));
    let targets = targets.collect::<anyhow::Result<Vec<_>>>()?;
    let home = StateHome::of(&config)?;
    check_vacant(&home, &manifest).await.with_context(|| format!("cannot restore into {home}"))?;
    let mut loads = Vec::new();
    for Target { store, folder, .. } in &targets {
        if let StoreSpec::Postgres(address) = store {
            ensure!(DbFs::takes_import(address).await?, is_taken(store));
        }
        loads.push(Load::begin(folder).with_context(|| format!("cannot restore into {store}"))?);
    }
    let holder = targets.iter().find(|it| StateHome::inside(&it.store).as_ref() == Some(&home));
    let state = match holder {
        Some(target) => target.state().documents().await?,
        None => home.documents().await?,
    };
    configuration::hand_over(&files, targets.iter().find_map(|target| target.store.folder()));

    let bar = progress_bar(Some(manifest.stores.iter().map(|store| store.bytes).sum()))?;
    let (manifest, loads, damage) = backup::detached(move |stop| {
        let (repository, mut damage) = (Repository::open(&from, stop)?, Vec::new());
        for (record, load) in manifest.stores.iter().zip(&loads) {
            damage.push(repository.restore(record, load, &|bytes| bar.inc(bytes))?);
        }
        Ok((manifest, loads, damage))
    })
    .await?;
    for (name, text) in &manifest.documents {
        ensure!(!name.contains('/'), "the backup has a document named {name:?}");
        state.update(name, &mut |_| Ok(text.clone().into())).await?;
    }
    for (record, target) in manifest.stores.iter().zip(&targets) {
        let documents = target.state().documents().await?;
        documents.update(RESTORED, &mut |_| Ok(record.restored.clone().into())).await?;
    }
    loads.into_iter().try_for_each(Load::finish)?;

    let mut problems = manifest.problems.clone();
    for (target, damage) in targets.iter().zip(damage) {
        if !damage.is_empty() {
            let loaded = StoreSpec::Embedded(target.folder.clone());
            problems.extend(damage.into_iter().chain(affected_files(&loaded).await?));
        }
        if let StoreSpec::Postgres(to) = &target.store {
            let growth = Growth { store: &target.folder, state: None, to, may_overwrite: true };
            problems.extend(growth.copy().await?.with_context(|| is_taken(&target.store))?.causes);
        }
    }
    let stores: Vec<_> = targets.iter().map(|target| target.store.to_string()).collect();
    let mut lines = vec![format!(
        "Restored backup {number} of {} into {}, with users, rights and shares in {home}.",
        times::show(manifest.time.try_into()?),
        stores.join(" and ")
    )];
    lines.extend(files.iter().map(|file| format!("restored: {}", file.display())));
    lines.extend(labelled("not in the backup", &manifest.left_out));
    lines.push(format!("not in the backup: {NEVER_KEPT}"));
    if config.file.is_none() {
        lines.push("not restored: the configuration, with any users that it defines; for that, give --config a file that does not exist".into());
    }
    lines.extend(labelled("problem", &problems));
    let value = json!({
        "number": number, "time": manifest.time.to_string(), "stores": stores, "files": files,
        "left_out": manifest.left_out, "problems": problems,
    });
    report::write(&lines, &value, json)?;
    Ok(ending(!problems.is_empty()))
}

fn is_taken(store: &StoreSpec) -> String {
    format!("cannot restore into {store}: it is not empty")
}

/// A damaged newest backup is not passed over silently, since an older one lacks what came after it.
fn choose(repository: &Repository, number: Option<u64>) -> anyhow::Result<(u64, Manifest)> {
    let mut names = repository.names()?.into_iter();
    let name = names.rfind(|name| number.is_none() || number_of(name) == number);
    let name =
        name.ok_or_else(|| Usage(anyhow!("there is no such backup; see `ourdav backup list`")))?;
    let manifest = repository.manifest(&name).context("choose another backup with --number")?;
    Ok((number_of(&name).unwrap_or_default(), manifest))
}

/// Refuses a state that has users, rights or links of its own.
async fn check_vacant(home: &StateHome, manifest: &Manifest) -> anyhow::Result<()> {
    let state: Arc<dyn Documents> = match home.folder() {
        Some(folder) => Arc::new(StateFolder::at(folder)?),
        None => home.documents().await?,
    };
    for name in ["users", "rights", "shares"] {
        let (present, carried) = (state.read(name).await?, manifest.documents.get(name));
        ensure!(
            present.is_none() || present.as_deref() == carried.map(String::as_bytes),
            "it has {name}.json of its own already; move the store or state away, or restore to another"
        );
    }
    Ok(())
}

async fn affected_files(store: &StoreSpec) -> anyhow::Result<Vec<String>> {
    let Report::Checked(found) = execute(store, Command::Check { repair: false }).await? else {
        return Ok(Vec::new());
    };
    let live = found.affected.iter().map(|path| format!("{path} is not whole"));
    let past =
        found.affected_history.iter().map(|path| format!("a version of {path} is not whole"));
    Ok(live.chain(past).collect())
}
