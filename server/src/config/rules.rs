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

/// Who may do what at a path and beneath it. Each list holds users, `@groups`, `*` and `anonymous`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rule {
    pub path: VfsPath,
    pub none: Vec<String>,
    pub read: Vec<String>,
    pub write: Vec<String>,
}

/// Every rule, with the groups that they name.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rules {
    pub rules: Vec<Rule>,
    pub groups: BTreeMap<String, Vec<String>>,
    /// The folder that holds a private folder for each user.
    pub homes: Option<VfsPath>,
    /// What callers without a login may do where no rule applies.
    pub anonymous: Option<Right>,
}
