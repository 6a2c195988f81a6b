//! What the rules mean for one caller.

use std::collections::BTreeMap;

use vfs_core::VfsPath;

use super::letter_case::Respelling;
use crate::auth::Identity;
use crate::config::{Right, Rule, Rules};

const EVERY_USER: &str = "*";
const ANONYMOUS: &str = "anonymous";

impl Rule {
    /// The entry for which `is_meant` holds, with its right. `none` beats the others.
    fn entry(&self, is_meant: impl Fn(&str) -> bool) -> Option<(&str, Right)> {
        let lists =
            [(&self.none, Right::None), (&self.write, Right::Write), (&self.read, Right::Read)];
        lists.into_iter().find_map(|(list, right)| {
            list.iter().find(|who| is_meant(who)).map(|who| (who.as_str(), right))
        })
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        [&self.none, &self.read, &self.write].into_iter().flatten().map(String::as_str)
    }

    /// What callers without a login may do, and so everyone.
    pub(super) fn public_right(&self) -> Right {
        self.entry(|who| who == ANONYMOUS).map_or(Right::None, |(_, right)| right)
    }

    /// The entry that decides for a user: their name beats a group, which beats `*`.
    pub(super) fn entry_for(
        &self,
        name: Option<&str>,
        is_in: impl Fn(&str) -> bool,
    ) -> Option<(&str, Right)> {
        self.entry(|who| Some(who) == name)
            .or_else(|| self.entry(|who| who.strip_prefix('@').is_some_and(&is_in)))
            .or_else(|| self.entry(|who| who == EVERY_USER))
    }

    pub(super) fn right_for(&self, name: Option<&str>, is_in: impl Fn(&str) -> bool) -> Right {
        self.entry_for(name, is_in).map_or(Right::None, |(_, right)| right).max(self.public_right())
    }
}

impl Identity {
    pub(super) fn comes_with(&self, group: &str) -> bool {
        self.groups.iter().any(|own| own == group)
    }

    pub(super) fn highest_right(&self) -> Right {
        if self.is_read_only { Right::Read } else { Right::Write }
    }
}

impl Rules {
    pub fn admit_anonymous(&self) -> bool {
        self.rights_with_home(None, None).rights.iter().any(|right| *right > Right::None)
    }

    pub(super) fn lists(&self, group: &str, user: &str) -> bool {
        self.groups.get(group).is_some_and(|members| members.iter().any(|member| member == user))
    }

    /// A removed account's successor gains nothing by its name, but is held to what that is denied.
    pub(super) fn right_under(&self, rule: &Rule, identity: Option<&Identity>) -> Right {
        let Some(user) = identity else { return rule.public_right() };
        let is_in = |group: &str| user.comes_with(group) || self.lists(group, user.name());
        let right = rule.right_for(Some(user.name()), is_in);
        match user.is_successor {
            true => right.min(rule.right_for(None, |group| user.comes_with(group))),
            false => right,
        }
    }

    pub(super) fn rights_with_home(
        &self,
        identity: Option<&Identity>,
        home: Option<VfsPath>,
    ) -> Rights {
        let name = identity.map(|identity| &*identity.name);
        let right_under = |rule: &Rule| self.right_under(rule, identity);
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
        let most = identity.map_or(Right::Write, Identity::highest_right);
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
    pub(super) fn of(by_path: BTreeMap<VfsPath, Right>) -> Self {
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

    /// These rights at and beneath `top`, and none elsewhere.
    pub(super) fn within(&self, top: &VfsPath) -> Self {
        let beneath = self.beneath(top).map(|(path, right)| (path.clone(), right));
        self.with(beneath.chain([(top.folded(), self.at(top))]).collect())
    }

    /// At each path, the highest of these rights and the `others`.
    pub(super) fn raised_by(&self, others: &[&Self]) -> Self {
        let all = || others.iter().copied().chain([self]);
        let highest = |key: &VfsPath| all().map(|it| it.at_key(key)).fold(Right::None, Right::max);
        self.with(all().flat_map(|it| &it.paths).map(|key| (key.clone(), highest(key))).collect())
    }

    pub fn are_unlimited(&self) -> bool {
        self.has_history && self.rights.iter().all(|right| *right == Right::Write)
    }

    pub fn allow_any_write(&self) -> bool {
        self.rights.contains(&Right::Write)
    }

    pub fn at(&self, path: &VfsPath) -> Right {
        self.at_key(&path.folded())
    }

    fn at_key(&self, key: &VfsPath) -> Right {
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

    /// Differs when what may be read does, on any node and after a restart.
    pub fn digest(&self) -> String {
        self.digest_up_to(Right::Read)
    }

    /// Like [`digest`](Self::digest), but tells all rights apart up to the `highest`.
    pub(super) fn digest_up_to(&self, highest: Right) -> String {
        let entry = |(path, right): (_, Right)| format!("{path}\0{}", right.min(highest) as u8);
        let text: String = self.by_path().map(entry).collect();
        blake3::hash(text.as_bytes()).to_hex()[..8].to_owned()
    }
}
