//! The stored tie between a name here and a person in a directory.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use vfs_core::fold_name;

use super::Person;
use crate::audit::Action;
use crate::auth::random;
use crate::auth::stored::StoredUsers;

const LDAP: &str = "ldap:";

/// An account of somebody in a directory. It keeps its name, whatever they are called there later.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Linked {
    /// Within what `id` is unique: an OpenID issuer, or `ldap:` and the attribute that holds it.
    pub(super) directory: String,
    pub(super) id: String,
    /// Sorted.
    pub groups: Arc<[String]>,
    /// The directory no longer vouches for the person, so nothing of the account works. Nothing is
    /// erased either: a mistake in a filter, or an expired token, looks the same from here.
    pub(super) is_paused: bool,
    pub(super) password_mark: String,
    /// Sessions are tied to it. It is renewed by a pause and by a changed password.
    pub(super) stamp: String,
}

pub(super) fn ldap_key(id_attribute: &str) -> String {
    format!("{LDAP}{}", id_attribute.to_ascii_lowercase())
}

fn groups_of(person: &Person) -> Arc<[String]> {
    let folded = person.groups.iter().map(|group| fold_name(group).into_owned());
    folded.collect::<BTreeSet<_>>().into_iter().collect()
}

impl Linked {
    pub(super) fn new(directory: &str, id: &str, person: &Person) -> Self {
        Self {
            directory: directory.to_owned(),
            id: id.to_owned(),
            groups: groups_of(person),
            is_paused: false,
            password_mark: person.password_mark.clone(),
            stamp: random::password(3),
        }
    }

    /// Where the account comes from, in words.
    pub fn source(&self) -> &str {
        if self.directory.starts_with(LDAP) { "LDAP" } else { &self.directory }
    }

    pub(super) fn is(&self, directory: &str, id: &str) -> bool {
        self.id == id && self.directory == directory
    }

    pub(super) fn agrees_with(&self, answer: Option<&Person>) -> bool {
        answer.map_or(self.is_paused, |person| {
            !self.is_paused
                && self.password_mark == person.password_mark
                && self.groups == groups_of(person)
        })
    }

    /// Takes over a directory's answer. Gives the weightiest change, for the audit trail.
    pub(super) fn take_over(&mut self, answer: Option<&Person>) -> Option<(Action, String)> {
        if self.agrees_with(answer) {
            return None;
        }
        let Some(person) = answer else {
            (self.is_paused, self.stamp) = (true, random::password(3));
            return Some((Action::UserDisabled, "paused, as it is no longer vouched for".into()));
        };
        let mut new = Self::new(&self.directory, &self.id, person);
        if new.password_mark == self.password_mark {
            new.stamp.clone_from(&self.stamp);
        }
        let old = std::mem::replace(self, new);
        Some(if old.is_paused {
            (Action::UserEnabled, "vouched for again".into())
        } else if old.groups != self.groups {
            (Action::GroupChanged, format!("groups: {}", self.groups.join(", ")))
        } else {
            (Action::PasswordChanged, "the password has changed there".into())
        })
    }
}

impl StoredUsers {
    pub fn is_paused(&self, name: &str) -> bool {
        self.linked.get(name).is_some_and(|linked| linked.is_paused)
    }

    /// The name and account of the person whom a directory knows by this id.
    pub(super) fn linked_to(&self, directory: &str, id: &str) -> Option<(&String, &Linked)> {
        self.linked.iter().find(|(_, linked)| linked.is(directory, id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::auth::NewDevice;
    use crate::config::PasswordHash;

    #[test]
    fn a_first_administrator_ends_a_directory_s_account_of_that_name() {
        let person =
            Person { name: "admin".into(), groups: Vec::new(), password_mark: String::new() };
        let mut stored = StoredUsers::default();
        stored.linked.insert("admin".into(), Linked::new("issuer", "1", &person));
        stored.add_device("admin", "phone", &NewDevice::generate(false).unwrap()).unwrap();
        stored.add_first_administrator(PasswordHash::fast("first"));
        assert!(stored.linked.is_empty() && stored.devices.is_empty());
        assert!(stored.uncleared.contains("admin") && stored.is_administrator("admin"));
    }
}
