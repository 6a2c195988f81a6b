//! The rules that are stored with an archive, so that commands and later starts follow them.

use std::io;
use std::time::Duration;

use rustix::fs::OFlags;
use serde::{Deserialize, Serialize};
use vfs_core::VfsPath;
use vfs_core::history::Retention;

use crate::archive::folder::Archive;

const FILE: &str = "settings.json";

/// How long and how much history is kept, and whose it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Rules {
    seconds: Option<u64>,
    pub versions: Option<u64>,
    pub bytes: Option<u64>,
    /// The folder in which each member is one user's home.
    pub homes: Option<VfsPath>,
}

impl Rules {
    pub fn new(retention: Retention, homes: Option<VfsPath>) -> Self {
        let Retention { age, versions, bytes, .. } = retention;
        Self { seconds: age.map(|age| age.as_secs()), versions, bytes, homes }
    }

    pub fn retention(&self) -> Retention {
        let mut retention = Retention::FOREVER;
        retention.age = self.seconds.map(Duration::from_secs);
        (retention.versions, retention.bytes) = (self.versions, self.bytes);
        retention
    }
}

/// The content of an archive's file of settings.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Settings {
    pub rules: Option<Rules>,
    /// In the served folder's own archive: the folders beneath it that have one of their own.
    pub inner: Vec<VfsPath>,
    /// How far beneath the served folder its own folder lies. That tells it from the archive of a folder
    /// that another server serves.
    pub depth: Option<usize>,
    /// The latest time that expiry has believed, in Unix seconds.
    pub clock: Option<u64>,
}

impl Archive {
    pub fn settings(&self) -> io::Result<Settings> {
        match self.directory.at(FILE).open(OFlags::RDONLY) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Settings::default()),
            file => Ok(serde_json::from_reader(io::BufReader::new(file?))?),
        }
    }

    /// Writes the settings if `change` makes them differ. Ones that cannot be parsed are replaced.
    pub fn change_settings(&self, change: impl FnOnce(&mut Settings)) -> io::Result<()> {
        let _alone = self.usage.settings.lock();
        let old = self.settings().ok();
        let mut new = old.clone().unwrap_or_default();
        change(&mut new);
        match old.as_ref() == Some(&new) {
            true => Ok(()),
            false => self.write_file(FILE, &serde_json::to_vec(&new)?),
        }
    }
}
