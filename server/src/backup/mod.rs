//! Encrypted, incremental backups in a folder or a bucket. `docs/storage.md` has the format.
//!
//! A *repository* holds any number of backups. Each is a manifest, which names the packs that hold
//! its rows and chunks. No pack or manifest is ever changed, so a run can harm no earlier backup.
//! Everything here blocks, apart from [`detached`].

mod expiry;
mod inventory;
mod key;
mod lock;
mod manifest;
mod objects;
mod pack;
mod reading;
mod repository;
mod run;
mod upload;

use vfs_core::{Error, ErrorKind};

pub(crate) use self::key::Key;
pub(crate) use self::manifest::{CarriedFile, Manifest, StoreRecord};
pub(crate) use self::objects::Stop;
pub(crate) use self::repository::{Repository, number_of};
pub(crate) use self::run::{Contents, Outcome, Source, StateTexts, run};
use crate::config::BackupPlace;

/// Fails if the key or the credentials cannot be used. It sends nothing, and changes nothing.
pub(crate) fn check(place: &BackupPlace) -> anyhow::Result<()> {
    Key::read(&place.key_file)?;
    objects::check(place)
}

/// Runs `work` on a thread that may block, and stops it if the caller gives up.
pub(crate) async fn detached<T: Send + 'static>(
    work: impl FnOnce(Stop) -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<T> {
    let (_waiting, stop) = tokio::sync::watch::channel(());
    tokio::task::spawn_blocking(move || work(stop)).await?
}

fn damage(cause: impl Into<String>) -> Error {
    Error::from(ErrorKind::Corrupt).because(cause)
}

fn random_id() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}
