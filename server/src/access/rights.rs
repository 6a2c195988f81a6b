//! What the rules mean for one caller.

use std::collections::BTreeMap;

use vfs_core::VfsPath;

use crate::auth::Identity;
use crate::config::{Right, Rule, Rules};

const EVERY_USER: &str = "*";
const ANONYMOUS: &str = "anonymous";

impl Rule {
    /// The right that this rule gives the names for which `is_meant` holds. `none` beats the others.
    fn right_of(&self, is_meant: impl Fn(&str) -> bool) -> Option<Right> {
        let lists =
            [(&self.none, Right::None), (&self.write, Right::Write), (&self.read, Right::Read)];
        lists
            .into_iter()
            .find(|(list, _)| list.iter().any(|who| is_meant(who)))
            .map(|(_, right)| right)
    }
}

impl Rules {
    pub fn admit_anonymous(&self) -> bool {
        self.rights_of(None).by_path.iter().any(|(_, right)| *right > Right::None)
    }

    pub fn rights_of(&self, identity: Option<&Identity>) -> Rights {
        let name = identity.map(|identity| &*identity.name);
        let is_in = |who: &str| {
            who.strip_prefix('@')
                .and_then(|group| self.groups.get(group))
                .is_some_and(|members| members.iter().any(|member| Some(member.as_str()) == name))
        };
        let right_under = |rule: &Rule| {
            let public = rule.right_of(|who| who == ANONYMOUS).unwrap_or(Right::None);
            let own = || {
                rule.right_of(|who| Some(who) == name)
                    .or_else(|| rule.right_of(is_in))
                    .or_else(|| rule.right_of(|who| who == EVERY_USER))
            };
            name.and_then(|_| own()).unwrap_or(Right::None).max(public)
        };
        let unruled = if self.rules.is_empty() && name.is_some() {
            Right::Write
        } else {
            self.anonymous.unwrap_or(Right::None)
        };
        let mut by_path = BTreeMap::from([(VfsPath::root(), unruled)]);
        by_path.extend(self.homes.iter().map(|homes| (homes.folded(), Right::None)));
        by_path.extend(self.rules.iter().map(|rule| (rule.path.folded(), right_under(rule))));
        let home = self.homes.as_ref().zip(name).and_then(|(homes, name)| {
            homes.join(name).ok().filter(|home| home.reserved_at().is_none())
        });
        if let Some(home) = home.as_ref().map(VfsPath::folded) {
            by_path.retain(|path, _| !path.starts_with(&home));
            by_path.insert(home, Right::Write);
        }
        let most = if identity.is_some_and(|identity| identity.is_read_only) {
            Right::Read
        } else {
            Right::Write
        };
        // A path sorts after its ancestors, so in reverse the nearest rule comes first.
        let by_path =
            by_path.into_iter().rev().map(|(path, right)| (path, right.min(most))).collect();
        Rights { by_path, home, has_passages: name.is_some() }
    }
}

/// The rules as they apply to one caller.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Rights {
    /// Folded paths, each before its ancestors.
    by_path: Vec<(VfsPath, Right)>,
    pub home: Option<VfsPath>,
    /// Whether the folders above a readable one show. Not without a login: a client that can list
    /// the root never offers a password.
    has_passages: bool,
}

impl Rights {
    /// One right at one path, and none elsewhere.
    pub fn only(path: &VfsPath, right: Right, has_passages: bool) -> Self {
        Self { by_path: vec![(path.folded(), right)], home: None, has_passages }
    }

    pub fn are_unlimited(&self) -> bool {
        self.by_path.iter().all(|(_, right)| *right == Right::Write)
    }

    pub fn allow_any_write(&self) -> bool {
        self.by_path.iter().any(|(_, right)| *right == Right::Write)
    }

    pub fn at(&self, path: &VfsPath) -> Right {
        let key = path.folded();
        self.by_path
            .iter()
            .find(|(ruled, _)| key.starts_with(ruled))
            .map_or(Right::None, |(_, right)| *right)
    }

    /// The rules strictly beneath `path`.
    pub fn beneath(&self, path: &VfsPath) -> impl Iterator<Item = &(VfsPath, Right)> {
        let key = path.folded();
        self.by_path.iter().filter(move |(ruled, _)| *ruled != key && ruled.starts_with(&key))
    }

    /// Whether the path may be read, or is a folder on the way to one that may.
    pub fn shows(&self, path: &VfsPath, is_dir: bool) -> bool {
        self.at(path) > Right::None
            || (is_dir
                && self.has_passages
                && self.beneath(path).any(|(_, right)| *right > Right::None))
    }

    /// Differs when the rights do, on any node and after a restart.
    pub fn digest(&self) -> String {
        let text: String = self
            .by_path
            .iter()
            .map(|(path, right)| format!("{path}\0{}", u8::from(*right > Right::None)))
            .collect();
        blake3::hash(text.as_bytes()).to_hex()[..8].to_owned()
    }
}
