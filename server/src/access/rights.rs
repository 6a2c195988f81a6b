//! What the rules mean for one caller.

use std::collections::BTreeMap;

use vfs_core::VfsPath;

use super::letter_case::Respelling;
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
        self.rights_of(None).rights.iter().any(|right| *right > Right::None)
    }

    /// The folded paths at which rights can change, but for the root and single homes.
    pub(super) fn paths(&self) -> Vec<VfsPath> {
        let paths = self.rules.iter().map(|rule| &rule.path).chain(&self.homes);
        paths.filter(|path| !path.is_root()).map(VfsPath::folded).collect()
    }

    pub(super) fn home_of(&self, identity: Option<&Identity>) -> Option<VfsPath> {
        let home =
            self.homes.as_ref()?.join(identity.filter(|it| !it.is_successor)?.name()).ok()?;
        home.reserved_at().is_none().then_some(home)
    }

    pub fn rights_of(&self, identity: Option<&Identity>) -> Rights {
        self.rights_with_home(identity, self.home_of(identity))
    }

    pub(super) fn rights_with_home(
        &self,
        identity: Option<&Identity>,
        home: Option<VfsPath>,
    ) -> Rights {
        let name = identity.map(|identity| &*identity.name);
        let is_in = |who: &str| {
            who.strip_prefix('@')
                .and_then(|group| self.groups.get(group))
                .is_some_and(|members| members.iter().any(|member| Some(member.as_str()) == name))
        };
        let right_under = |rule: &Rule| {
            let public = rule.right_of(|who| who == ANONYMOUS).unwrap_or(Right::None);
            let of_everyone = || rule.right_of(|who| who == EVERY_USER);
            let own = || {
                let own = rule.right_of(|who| Some(who) == name).or_else(|| rule.right_of(is_in));
                match own.or_else(of_everyone) {
                    own if identity?.is_successor => own.min(of_everyone()),
                    own => own,
                }
            };
            own().unwrap_or(Right::None).max(public)
        };
        let unruled = if self.rules.is_empty() && name.is_some() {
            Right::Write
        } else {
            self.anonymous.unwrap_or(Right::None)
        };
        let mut by_path = BTreeMap::from([(VfsPath::root(), unruled)]);
        by_path.extend(self.homes.iter().map(|homes| (homes.folded(), Right::None)));
        by_path.extend(self.rules.iter().map(|rule| (rule.path.folded(), right_under(rule))));
        if let Some(home) = home.as_ref().map(VfsPath::folded) {
            by_path.retain(|path, _| !path.starts_with(&home));
            by_path.insert(home, Right::Write);
        }
        let most = if identity.is_some_and(|identity| identity.is_read_only) {
            Right::Read
        } else {
            Right::Write
        };
        let by_path = by_path.into_iter().map(|(path, right)| (path, right.min(most))).collect();
        let is_member = name.is_some();
        Rights { home, has_passages: is_member, has_history: is_member, ..Rights::of(by_path) }
    }
}

/// The rules as they apply to one caller.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Rights {
    /// Folded paths, each before its ancestors.
    paths: Vec<VfsPath>,
    /// The right at each of those paths.
    rights: Vec<Right>,
    pub home: Option<VfsPath>,
    /// Whether the folders above a readable one show. Not without a login: a client that can list
    /// the root never offers a password.
    has_passages: bool,
    /// Whether the past and the names of authors show. What is public is the files as they are now.
    pub has_history: bool,
}

impl Rights {
    fn of(by_path: BTreeMap<VfsPath, Right>) -> Self {
        // A path sorts after its ancestors, so in reverse the nearest rule comes first.
        let (paths, rights) = by_path.into_iter().rev().unzip();
        Self { paths, rights, home: None, has_passages: false, has_history: false }
    }

    /// One right at one path, and none elsewhere.
    pub fn only(path: &VfsPath, right: Right, has_passages: bool) -> Self {
        Self { has_passages, ..Self::of([(path.folded(), right)].into()) }
    }

    fn with(&self, by_path: BTreeMap<VfsPath, Right>) -> Self {
        let Self { paths, rights, .. } = Self::of(by_path);
        Self { paths, rights, home: self.home.clone(), ..*self }
    }

    pub(super) fn paths(&self) -> &[VfsPath] {
        &self.paths
    }

    fn by_path(&self) -> impl Iterator<Item = (&VfsPath, Right)> {
        self.paths.iter().zip(self.rights.iter().copied())
    }

    /// The rights if some rules had been spelled otherwise. Of two for one path, the lower holds.
    pub(super) fn respelled(&self, respellings: &[Respelling]) -> Self {
        let mut by_path = BTreeMap::new();
        for (path, right) in self.by_path() {
            let path = respellings.iter().find(|(it, _)| it == path).map_or(path, |(_, new)| new);
            let kept = by_path.entry(path.clone()).or_insert(right);
            *kept = right.min(*kept);
        }
        self.with(by_path)
    }

    /// At each path, the lower of the two rights.
    pub(super) fn lowered_to(&self, other: &Self) -> Self {
        let paths = self.paths.iter().chain(&other.paths);
        self.with(paths.map(|path| (path.clone(), self.at(path).min(other.at(path)))).collect())
    }

    pub fn are_unlimited(&self) -> bool {
        self.has_history && self.rights.iter().all(|right| *right == Right::Write)
    }

    pub fn allow_any_write(&self) -> bool {
        self.rights.contains(&Right::Write)
    }

    pub fn at(&self, path: &VfsPath) -> Right {
        let key = path.folded();
        self.by_path()
            .find(|(ruled, _)| key.starts_with(ruled))
            .map_or(Right::None, |(_, right)| right)
    }

    /// The rules strictly beneath `path`.
    pub fn beneath(&self, path: &VfsPath) -> impl Iterator<Item = (&VfsPath, Right)> {
        let key = path.folded();
        self.by_path().filter(move |(ruled, _)| **ruled != key && ruled.starts_with(&key))
    }

    /// Whether the path may be read, or is a folder on the way to one that may.
    pub fn shows(&self, path: &VfsPath, is_dir: bool) -> bool {
        self.at(path) > Right::None
            || (is_dir
                && self.has_passages
                && self.beneath(path).any(|(_, right)| right > Right::None))
    }

    /// Differs when the rights do, on any node and after a restart.
    pub fn digest(&self) -> String {
        let text: String = self
            .by_path()
            .map(|(path, right)| format!("{path}\0{}", u8::from(right > Right::None)))
            .collect();
        blake3::hash(text.as_bytes()).to_hex()[..8].to_owned()
    }
}
