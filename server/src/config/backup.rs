//! The table `[backup]`, and how the place of a backup is spelled.

use std::fmt;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use anyhow::{bail, ensure};
use jiff::civil::Time;
use serde::Deserialize;
use toml::Spanned;

use super::file::File;
use super::values::{Keep, Period, Text};
use super::{Flags, Mount, StoreSpec};

const DAY: Duration = Duration::from_secs(24 * 3600);

/// Where encrypted backups lie.
#[derive(Clone, Debug)]
pub(crate) enum Destination {
    Folder(PathBuf),
    /// `s3://BUCKET/PREFIX`.
    Bucket(String),
}

/// Refuses what names another machine, such as `s3://bucket` or `user@host:/path`. Taken for a
/// folder, it would be made on this one.
pub(crate) fn check_local(path: &Path) -> anyhow::Result<()> {
    let text = path.to_string_lossy();
    // The rest may hold a password.
    let Some((start, rest)) = text.split_once(':').filter(|(start, _)| !start.contains('/')) else {
        return Ok(());
    };
    match (start, rest.starts_with("//")) {
        ("s3", true) => bail!(
            "s3:// is not supported here; backups go there encrypted, by [backup] in the configuration"
        ),
        (_, true) => bail!("{start}:// is not supported; give a folder of this machine"),
        _ => bail!(
            "{start}:… looks like another machine, which is not supported; mount it and give the \
             folder, or begin a local name with ./"
        ),
    }
}

impl std::str::FromStr for Destination {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        if let Some(place) = text.strip_prefix("s3://") {
            ensure!(
                !place.is_empty() && !place.starts_with('/') && !place.contains(['@', '?']),
                "a bucket is s3://BUCKET/PREFIX, without credentials"
            );
            return Ok(Self::Bucket(text.trim_end_matches('/').to_owned()));
        }
        let expected = "backups go to a folder, or to s3://BUCKET/PREFIX";
        ensure!(!text.is_empty() && !text.starts_with("db:"), expected);
        check_local(text.as_ref())?;
        text.parse::<StoreSpec>()?
            .folder()
            .map(|it| Self::Folder(it.into()))
            .ok_or_else(|| anyhow::anyhow!(expected))
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(folder) => folder.display().fmt(f),
            Self::Bucket(url) => url.fmt(f),
        }
    }
}

impl Destination {
    pub fn folder(&self) -> Option<&Path> {
        if let Self::Folder(folder) = self { Some(folder) } else { None }
    }
}

/// All that it takes to reach and read backups.
#[derive(Clone)]
pub(crate) struct BackupPlace {
    pub destination: Destination,
    pub key_file: PathBuf,
    /// Holds the AWS_* variables, in place of the environment.
    pub credentials_file: Option<PathBuf>,
}

/// The table `[backup]`, as it is written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct BackupTable {
    to: Spanned<Text<Destination>>,
    key_file: Option<PathBuf>,
    credentials_file: Option<PathBuf>,
    every: Option<Text<Period>>,
    at: Option<Spanned<Text<Time>>>,
    keep: Option<Text<Keep>>,
    reread: Option<Text<Period>>,
}

/// The scheduled backup.
#[derive(Clone)]
pub(crate) struct BackupConfig {
    pub place: BackupPlace,
    pub every: Duration,
    /// The time of day, in this machine's zone.
    pub at: Option<Time>,
    /// For how long a backup stays; none for ever.
    pub keep: Option<Duration>,
    /// Within this time, all that the newest backup relies on is read through once.
    pub reread: Duration,
    /// The path and text of the configuration file, as it was loaded.
    pub source: (PathBuf, String),
    /// The stores that would be served without flags and variables.
    pub stores_of_file: Vec<StoreSpec>,
}

impl BackupTable {
    pub fn check(&self, file: &File, mounts: &[Mount]) -> anyhow::Result<BackupConfig> {
        let refusal = |cause| Err(file.error_at(self.to.span(), cause));
        let Some(key_file) = &self.key_file else {
            return refusal("[backup] needs a key_file; `ourdav backup key FILE` makes one");
        };
        if mounts.iter().all(|mount| matches!(mount.store, StoreSpec::Folder(_))) {
            return refusal(
                "[backup] takes db: and postgres:// stores, and only plain folders are served",
            );
        }
        let every = self.every.as_ref().map_or(DAY, |period| period.0.0);
        if let Some(at) = &self.at
            && !every.as_secs().is_multiple_of(DAY.as_secs())
        {
            return Err(file.error_at(at.span(), "with `at`, `every` must be whole days"));
        }
        let destination = match &self.to.get_ref().0 {
            Destination::Folder(folder) => Destination::Folder(file.folder().join(folder)),
            bucket => bucket.clone(),
        };
        // The first start would make that store, and only then find the folder inside it.
        let holds_it = |mount: &Mount| match (&mount.store, destination.folder()) {
            (StoreSpec::Embedded(store), Some(folder)) => folder
                .strip_prefix(store)
                .is_ok_and(|rest| rest.components().all(|it| it != Component::ParentDir)),
            _ => false,
        };
        if mounts.iter().any(holds_it) {
            return refusal("that folder lies inside the store, and would be lost with it");
        }
        let own_mounts = super::mounts(None, &Flags::default(), file).unwrap_or_default();
        Ok(BackupConfig {
            place: BackupPlace {
                destination,
                key_file: file.folder().join(key_file),
                credentials_file: self.credentials_file.as_ref().map(|it| file.folder().join(it)),
            },
            every,
            at: self.at.as_ref().map(|at| at.get_ref().0),
            keep: self.keep.as_ref().map_or(Some(30 * DAY), |keep| keep.0.0),
            reread: self.reread.as_ref().map_or(90 * DAY, |period| period.0.0),
            source: file.source.clone(),
            stores_of_file: own_mounts.into_iter().map(|mount| mount.store).collect(),
        })
    }
}

impl BackupConfig {
    /// The files that the configuration names, as it spells them: passwords, keys and certificates.
    pub fn named_files(&self) -> Vec<String> {
        let mut top: toml::Table = self.source.1.parse().unwrap_or_default();
        // Its keys are names that people choose.
        top.remove("groups");
        let (mut tables, mut names) = (vec![&top], Vec::new());
        while let Some(table) = tables.pop() {
            for (key, value) in table {
                let is_file =
                    key.ends_with("_file") || ["htpasswd", "cert", "key"].contains(&&**key);
                names.extend(value.as_str().filter(|_| is_file).map(String::from));
                tables.extend(value.as_table());
            }
        }
        names
    }
}
