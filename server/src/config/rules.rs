//! Access rules as they are written. `access` works out what they mean for one caller.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use vfs_core::VfsPath;

/// What somebody may do at a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Right {
    None,
    Read,
    Write,
}

impl Right {
    fn word(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Read => "read",
            Self::Write => "write",
        }
    }
}

impl std::fmt::Display for Right {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.word())
    }
}

impl std::str::FromStr for Right {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut all = [Self::None, Self::Read, Self::Write].into_iter();
        all.find(|right| right.word() == text).ok_or("a right is none, read or write")
    }
}

/// Who may do what at a path and beneath it. Each list holds users, `@groups`, `*` and `anonymous`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rule {
    pub path: VfsPath,
    pub none: Vec<String>,
    pub read: Vec<String>,
    pub write: Vec<String>,
}

/// Every rule, with the groups that they name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rules {
    pub rules: Vec<Rule>,
    pub groups: BTreeMap<String, Vec<String>>,
    /// The folder that holds a private folder for each user.
    pub homes: Option<VfsPath>,
    /// What callers without a login may do where no rule applies.
    pub anonymous: Option<Right>,
}
