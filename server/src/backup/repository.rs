//! Opens a repository, and reads and writes its manifests.

use anyhow::{bail, ensure};
use serde::Deserialize;
use vfs_core::{Error, ErrorKind, Result};

use super::objects::{BACKUPS, Listed, Objects};
use super::{Key, Manifest, Stop, damage, random_id};
use crate::config::BackupPlace;

/// The version that this release reads and writes.
pub(super) const FORMAT: u64 = 1;
/// The one object that is not encrypted. It has the version, and the key's fingerprint.
const MARKER: &str = "FORMAT";
const MARKER_START: &str = "ourdav backups, format ";

/// The backups in one folder or bucket, with their key.
pub(crate) struct Repository {
    pub(super) objects: Objects,
    pub(super) key: Key,
}

/// The number of the backup whose manifest has this name. Later ones have higher numbers.
pub(crate) fn number_of(name: &str) -> Option<u64> {
    name.strip_suffix(".age")?.split_once('/')?.1.split_once('-')?.0.parse().ok()
}

fn newer(format: u64) -> String {
    format!("it has the newer format {format}; upgrade ourdav")
}

impl Repository {
    /// Opens one that exists, for reading only.
    pub fn open(place: &BackupPlace, stop: Stop) -> anyhow::Result<Self> {
        let key = Key::read(&place.key_file)?;
        let repository = Self { key, objects: Objects::open(place, false, stop)? };
        repository.check_marker(place)?;
        Ok(repository)
    }

    pub(super) fn open_or_create(place: &BackupPlace, stop: Stop) -> anyhow::Result<Self> {
        let key = Key::read(&place.key_file)?;
        let repository = Self { key, objects: Objects::open(place, true, stop)? };
        if !repository.check_marker(place)? {
            repository.objects.put(MARKER, repository.marker().into())?;
        }
        repository.objects.make_folders().map(|()| repository)
    }

    fn marker(&self) -> String {
        format!("{MARKER_START}{FORMAT}\nkey {}\n", self.key.fingerprint())
    }

    /// Refuses another key's backups, and whatever else has a marker. False if it is yet to be written.
    fn check_marker(&self, place: &BackupPlace) -> anyhow::Result<bool> {
        // First, since without the right to list, a bucket does not admit that an object is missing.
        let (backups, destination) = (self.backups()?, &place.destination);
        let marker = self.objects.get(MARKER)?;
        let text = marker.as_deref().map(String::from_utf8_lossy).unwrap_or_default();
        if text == self.marker() {
            return Ok(true);
        }
        for (name, _) in backups.iter().rev() {
            if self.manifest_if_whole(name)?.is_some() {
                tracing::warn!("{}", self.is_damaged(MARKER));
                return Ok(false);
            }
        }
        let ours = text.strip_prefix(MARKER_START).and_then(|rest| rest.split_once('\n'));
        if let Some(format) = ours.and_then(|(format, _)| format.parse().ok()) {
            ensure!(format <= FORMAT, "cannot use {destination}: {}", newer(format));
        }
        if ours.is_some() || !backups.is_empty() {
            let theirs = ours.and_then(|(_, rest)| rest.trim().strip_prefix("key "));
            bail!(
                "wrong key: {} holds the key {}, but the backups in {destination} need {}",
                place.key_file.display(),
                self.key.fingerprint(),
                theirs.map_or("another".into(), |it| format!("the key {}", it.escape_debug())),
            );
        }
        ensure!(
            !text.starts_with("ourdav store"),
            "{destination} holds a store, which is served as db:{destination}; encrypted backups need a folder of their own"
        );
        ensure!(marker.is_none(), "{destination} holds something other than ourdav's backups");
        Ok(false)
    }

    /// The manifests, oldest first.
    pub(super) fn backups(&self) -> Result<Vec<(String, Listed)>> {
        let listing = self.objects.list(BACKUPS)?.into_iter();
        let mut backups: Vec<_> = listing.filter(|(name, _)| number_of(name).is_some()).collect();
        backups.sort_by_key(|(name, _)| number_of(name));
        Ok(backups)
    }

    /// The names of the manifests, oldest first. Fails if there is none.
    pub fn names(&self) -> anyhow::Result<Vec<String>> {
        let backups = self.backups()?;
        ensure!(!backups.is_empty(), "{} holds no backup", self.objects.destination);
        Ok(backups.into_iter().map(|(name, _)| name).collect())
    }

    /// None if it is damaged or gone.
    pub fn manifest_if_whole(&self, name: &str) -> Result<Option<Manifest>> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u64,
        }
        let sealed = self.objects.get(name)?;
        let Some(text) = sealed.and_then(|sealed| self.key.decrypt_whole(name, sealed)) else {
            return Ok(None);
        };
        match serde_json::from_slice(&text) {
            Ok(Versioned { format }) if format > FORMAT => {
                let cause = format!("{}: {}", self.objects.place_of(name), newer(format));
                Err(Error::from(ErrorKind::Unsupported).because(cause))
            }
            _ => Ok(serde_json::from_slice(&text).ok()),
        }
    }

    pub fn manifest(&self, name: &str) -> Result<Manifest> {
        self.manifest_if_whole(name)?.ok_or_else(|| damage(self.is_damaged(name)))
    }

    /// Says so of an object.
    pub(super) fn is_damaged(&self, name: &str) -> String {
        format!("{} is damaged or missing", self.objects.place_of(name))
    }

    /// Stores a manifest, and reads it back. From then on, the backup exists.
    pub(super) fn write_manifest(&self, number: u64, manifest: &Manifest) -> Result<()> {
        let name = format!("{BACKUPS}/{number:06}-{}.age", &random_id()[..8]);
        let text = serde_json::to_vec(manifest).map_err(std::io::Error::from)?;
        self.objects.put(&name, self.key.encrypt(&name, &[&text])?)?;
        self.manifest(&name).map(drop)
    }
}
