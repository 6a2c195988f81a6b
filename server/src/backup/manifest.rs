//! The JSON object that makes a backup of the packs that it names.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use vfs_core::VfsPath;

use crate::http::dates;

/// One backup of a server.
#[derive(Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// That of the repository.
    pub(super) format: u64,
    /// When the run began.
    #[serde(with = "dates::rfc3339")]
    pub time: Timestamp,
    pub stores: Vec<StoreRecord>,
    /// The text of each state document.
    pub documents: BTreeMap<String, String>,
    /// The configuration file, if there is one, and then the files that it names.
    pub files: Vec<CarriedFile>,
    /// The mounts that are not in it.
    pub left_out: Vec<String>,
    /// What it should hold, and does not.
    pub problems: Vec<String>,
    /// The packs of which it uses less than half. The next run does without them, so that they expire.
    pub(super) sparse_packs: BTreeSet<String>,
}

/// One store in a backup.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct StoreRecord {
    /// The paths at which it was served.
    pub mounts: Vec<VfsPath>,
    /// The text of the state document that keeps it from being served without its rules.
    pub restored: String,
    /// Of its content, with history.
    pub bytes: u64,
    /// That of its rows.
    pub(super) format: u64,
    pub(super) marks: [String; 2],
    /// The hashes of its blocks of rows.
    pub(super) blocks: Vec<String>,
    pub(super) block_packs: BTreeSet<String>,
    pub(super) chunk_packs: BTreeSet<String>,
}

impl StoreRecord {
    pub(super) fn id(&self) -> &str {
        &self.marks[0]
    }

    /// Whether both are of one store, or of copies of one.
    pub(super) fn is_kin_of(&self, other: &Self) -> bool {
        self.marks.iter().any(|mark| other.marks.contains(mark))
    }
}

/// A file of the configuration.
#[derive(Serialize, Deserialize)]
pub(crate) struct CarriedFile {
    /// As the configuration spells it.
    pub name: PathBuf,
    base64: String,
}

impl CarriedFile {
    pub fn new(name: &str, content: &[u8]) -> Self {
        Self { name: name.into(), base64: BASE64_STANDARD.encode(content) }
    }

    pub fn content(&self) -> anyhow::Result<Vec<u8>> {
        Ok(BASE64_STANDARD.decode(&self.base64)?)
    }
}

impl Manifest {
    pub(super) fn packs(&self) -> impl Iterator<Item = &String> {
        self.stores.iter().flat_map(|store| store.block_packs.iter().chain(&store.chunk_packs))
    }
}
