//! Gives somebody from a directory an account at their first login, under a name that takes nothing
//! from anybody else.

use vfs_core::fold_name;

use super::linked::Linked;
use super::{Directory, Person};
use crate::audit::Action;
use crate::auth::Accounts;
use crate::auth::stored::StoredUsers;
use crate::config::check_name;
use crate::http::{HttpError, HttpResult};

/// It leaves room for a number in any filesystem's names.
const LONGEST_NAME_BYTES: usize = 128;

/// What may await a name that no account has.
#[vfs_core::async_trait]
pub(crate) trait Belongings: Send + Sync {
    /// Whether a folder is where its home would be.
    async fn has_home(&self, name: &str) -> HttpResult<bool>;
    /// Whether a rule or a group lists it.
    async fn is_listed(&self, name: &str) -> HttpResult<bool>;
}

/// Whether two names differ at most in letter case and spaces. LDAP, some filesystems and most
/// people take such names for one.
pub(super) fn look_alike(one: &str, other: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        name.chars().filter(|c| !c.is_whitespace()).flat_map(char::to_lowercase)
    }
    letters(one).eq(letters(other))
}

/// The nearest name that is fit for a home on any client, for a rule, and for Basic.
fn fit_name(claimed: &str) -> String {
    let is_invisible = |c: char| matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}');
    let is_unfit = |c: char| c.is_control() || is_invisible(c) || r#"/\:*?"<>|"#.contains(c);
    let words = claimed.split_whitespace().collect::<Vec<_>>().join(" ").replace(is_unfit, "_");
    let name = fold_name(&words);
    let name = name[..name.floor_char_boundary(LONGEST_NAME_BYTES)].trim_matches(['.', ' ', '@']);
    if check_name(name).is_ok() { name } else { "user" }.to_owned()
}

impl Directory {
    /// The name of a person's account, which is made if they have none. `is_name_trusted` tells that
    /// the operator controls who has their name, so that what lists that name is meant for them.
    pub(super) async fn admit(
        &self,
        accounts: &Accounts,
        id: &str,
        person: &Person,
        is_name_trusted: bool,
    ) -> HttpResult<String> {
        let (wanted, externals) = (fit_name(&person.name), accounts.external().await);
        let belongings = &self.registry.belongings;
        let is_taken = |stored: &StoredUsers, name: &str| {
            let local = externals.keys().chain(stored.external.keys()).chain(stored.users.keys());
            local.chain(stored.linked.keys()).any(|other| look_alike(other, name))
        };
        let mut number = 0;
        loop {
            let stored = self.stored().await?;
            if let Some((name, _)) = stored.linked_to(&self.key, id) {
                return Ok(name.clone());
            }
            number += 1;
            let name = if number == 1 { wanted.clone() } else { format!("{wanted}-{number}") };
            if is_taken(&stored, &name) {
                continue;
            }
            let is_own = is_name_trusted && name == fold_name(&person.name);
            let is_used = stored.removed.contains_key(&name)
                || belongings.has_home(&name).await?
                || (!is_own && belongings.is_listed(&name).await?);
            if is_used && number > 1 {
                continue;
            }
            let mut is_made = false;
            let make = |stored: &mut StoredUsers| {
                // Another request or node may have been faster.
                is_made = stored.linked_to(&self.key, id).is_none() && !is_taken(stored, &name);
                if is_made {
                    stored.linked.insert(name.clone(), Linked::new(&self.key, id, person));
                    stored.devices.remove(&name);
                    if is_used {
                        stored.removed.entry(name.clone()).or_default();
                        // A stored rule may have copied the name from a configured one.
                        stored.unforgotten.insert(name.clone());
                    }
                }
                Ok(())
            };
            self.registry.stored.update(make).await.map_err(HttpError::of_state)?;
            if is_made {
                self.announce(&name, person, is_used);
                return Ok(name);
            }
        }
    }

    fn announce(&self, name: &str, person: &Person, is_used: bool) {
        self.record(Action::UserAdded, name, &format!("first login of {:?}", person.name));
        if is_used {
            tracing::warn!(
                "{name:?} was in use before this person came from {}, so they get neither its home, \
                 nor the groups and rules that name it. To hand those over, run `ourdav user \
                 inherit` with that name",
                self.label()
            );
        }
    }

    /// This directory's account, if any, that has the name which `person` would get.
    pub(super) async fn namesake(&self, person: &Person) -> HttpResult<Option<(String, Linked)>> {
        let (stored, wanted) = (self.stored().await?, fit_name(&person.name));
        let mut own = stored.linked.iter().filter(|(_, linked)| linked.directory == self.key);
        Ok(own.find(|(name, _)| **name == wanted).map(|(name, it)| (name.clone(), it.clone())))
    }

    /// Ends an account for good, with its device passwords, links and locks.
    pub(super) async fn retire(&self, name: &str, id: &str) -> HttpResult<()> {
        let mut is_retired = false;
        let retire = |stored: &mut StoredUsers| {
            is_retired = stored.linked.get(name).is_some_and(|linked| linked.is(&self.key, id));
            if is_retired {
                stored.retire(name, None);
            }
            Ok(())
        };
        self.registry.stored.update(retire).await.map_err(HttpError::of_state)?;
        if is_retired {
            self.record(Action::UserRemoved, name, "it is gone, and another entry has its name");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_gives_a_name_that_can_be_a_home() {
        let long = "é".repeat(200);
        for (claimed, name) in [
            ("ann@example.org", "ann@example.org"),
            (" Dee \t Ray\n", "Dee Ray"),
            ("zoe\u{308}", "zoë"),
            ("../ann", "_ann"),
            ("CORP\\ann:x", "CORP_ann_x"),
            ("a\u{200b}nn\u{202e}\0", "a_nn__"),
            ("@staff", "staff"),
            (".ourdav", "ourdav"),
            ("*", "_"),
            ("anonymous", "user"),
            ("..", "user"),
            ("", "user"),
            (&long, &long[..LONGEST_NAME_BYTES]),
        ] {
            assert_eq!(fit_name(claimed), name);
        }
    }
}
