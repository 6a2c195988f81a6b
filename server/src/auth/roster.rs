//! Remembers which names have had an account, so that a new one inherits nothing by its name.

use std::collections::HashMap;

use super::Htpasswd;
use super::stored::{External, Externals, PasswordMark, Removed, StoredUsers};
use crate::config::PasswordHash;

/// What an operator is told when a removed account's name is used again.
pub(crate) fn inheritance_notice(name: &str) -> String {
    format!(
        "{name:?} was the name of a removed account, so the new one gets neither its home, nor the \
         groups and rules that name it. To hand those over, run `ourdav user inherit` with that name"
    )
}

/// The accounts of an htpasswd file, and over them the `configured` ones, which come from `source`.
pub(crate) async fn externals<S>(
    configured: &HashMap<String, PasswordHash, S>,
    source: &str,
    htpasswd: Option<&Htpasswd>,
) -> Externals {
    let account = |source: &str, hash: Option<&PasswordHash>| External {
        source: source.to_owned(),
        mark: hash.map(PasswordMark::of),
    };
    let mut all = Externals::new();
    if let Some(file) = htpasswd {
        let (table, source) = (file.table().await, file.path.display().to_string());
        all.extend(table.iter().map(|(name, it)| (name.clone(), account(&source, it.as_ref()))));
    }
    all.extend(configured.iter().map(|(name, it)| (name.clone(), account(source, Some(it)))));
    all
}

impl StoredUsers {
    /// Notes that the account of this name has ended.
    pub fn retire(&mut self, name: &str, mark: Option<PasswordMark>) {
        let devices = self.devices.remove(name).filter(|_| mark.is_some()).unwrap_or_default();
        let was_administrator = self.administrators.as_mut().is_some_and(|all| all.remove(name));
        self.linked.remove(name);
        self.end_sessions(name);
        // An account that can come back stays disabled.
        if mark.is_none() {
            self.disabled.remove(name);
        }
        // If a successor ends, the home is still that of the first account.
        self.removed.entry(name.to_owned()).or_insert(Removed { mark, devices, was_administrator });
        self.uncleared.insert(name.to_owned());
        self.unforgotten.insert(name.to_owned());
    }

    /// Takes over a node's external accounts as they are `now`, and retires those that are gone. That
    /// includes those which the node had `before`, though another node may have retired them already.
    pub fn record(&mut self, now: &Externals, before: &Externals) {
        // A local account takes precedence, and must get nothing of the directory's with its name.
        for name in now.keys() {
            if self.linked.contains_key(name) {
                self.retire(name, None);
            }
        }
        let mut known = before.clone();
        known.extend(std::mem::replace(&mut self.external, now.clone()));
        for (name, earlier) in known {
            match self.external.get_mut(&name) {
                Some(account) => account.mark = account.mark.or(earlier.mark),
                None if self.users.contains_key(&name) => {}
                None => self.retire(&name, earlier.mark),
            }
        }
    }

    /// Whether an account with this name and password comes after another of that name.
    pub fn is_successor(&self, name: &str, hash: &PasswordHash) -> bool {
        self.removed.get(name).is_some_and(|it| it.mark != Some(PasswordMark::of(hash)))
            || self.linked.contains_key(name)
    }

    /// The removed accounts that have been recorded again, with their old passwords.
    pub fn returned(&self) -> Vec<String> {
        let is_back = |(name, removed): &(&String, &Removed)| {
            let mark = self.external.get(*name).and_then(|account| account.mark);
            mark.is_some() && mark == removed.mark
        };
        self.removed.iter().filter(is_back).map(|(name, _)| name.clone()).collect()
    }

    /// Gives an account that has [returned](Self::returned) its device passwords and its role back.
    pub fn reinstate(&mut self, name: &str) {
        let Removed { devices, was_administrator, .. } =
            self.removed.remove(name).unwrap_or_default();
        if was_administrator {
            self.administrators.get_or_insert_default().insert(name.to_owned());
        }
        if !devices.is_empty() {
            self.devices.entry(name.to_owned()).or_default().extend(devices);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_removal_holds_while_the_nodes_learn_of_it_one_by_one() {
        let mark = Some(PasswordMark::of(&PasswordHash::fast("first")));
        let with = Externals::from([("carol".into(), External { source: String::new(), mark })]);
        let (without, mut stored) = (Externals::new(), StoredUsers::default());
        stored.record(&with, &without);
        for _node in 0..2 {
            stored.record(&without, &with);
            assert!(stored.returned().is_empty() && stored.uncleared.remove("carol"));
            assert!(stored.is_successor("carol", &PasswordHash::fast("second")));
        }
        stored.record(&with, &without);
        assert_eq!(stored.returned(), ["carol"]);
    }
}
