//! One-time links with which a user chooses a password: invitations and resets. They lie in the
//! document of users, so that setting the password and using up the link are one change.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::stored::StoredUsers;
use crate::config::PasswordHash;
use crate::http::dates;

/// Why a link was made. A later one in this list says more about the account.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Purpose {
    /// The present password works until the link is used.
    Reset,
    /// The password has been replaced with one that nobody knows.
    LockOut,
    /// The account has never had a password that anybody knows.
    Invitation,
}

/// A link as it is stored, without its token.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PasswordLink {
    token_hash: String,
    /// A digest of the password hash that it replaces. Any change of password ends the link.
    replaces: String,
    pub purpose: Purpose,
    #[serde(with = "dates::rfc3339")]
    pub expires: Timestamp,
    /// The user has been handed files, so the account is in use though nobody has logged in to it.
    #[serde(default)]
    pub has_files: bool,
}

/// A token has too many bits to be guessed, so a fast hash protects it.
fn digest(secret: &str) -> String {
    blake3::hash(secret.as_bytes()).to_string()
}

impl StoredUsers {
    /// The unused link of a stored user. It may have expired.
    pub fn password_link(&self, name: &str) -> Option<&PasswordLink> {
        let (link, hash) = self.password_links.get(name).zip(self.users.get(name))?;
        (link.replaces == digest(hash.as_str())).then_some(link)
    }

    /// Whether a stored user cannot log in before they have used their link.
    pub fn awaits_password(&self, name: &str) -> bool {
        self.password_link(name).is_some_and(|link| link.purpose != Purpose::Reset)
    }

    /// Whether an account has been invited, and has come to nothing since.
    pub fn is_unused(&self, name: &str) -> bool {
        self.password_link(name)
            .is_some_and(|it| it.purpose == Purpose::Invitation && !it.has_files)
    }

    /// Notes that a user is given files, so that their account is not [unused](Self::is_unused).
    pub fn note_files_of(&mut self, name: &str) {
        if let Some(link) = self.password_links.get_mut(name) {
            link.has_files = true;
        }
    }

    /// Gives a stored user this password hash and a link to replace it, in place of any earlier link.
    pub fn add_password_link(
        &mut self,
        name: &str,
        hash: PasswordHash,
        token: &str,
        purpose: Purpose,
        expires: Timestamp,
    ) {
        let purpose = self.password_link(name).map_or(purpose, |it| it.purpose.max(purpose));
        let (token_hash, replaces) = (digest(token), digest(hash.as_str()));
        let has_files = self.password_link(name).is_some_and(|it| it.has_files);
        let link = PasswordLink { token_hash, replaces, purpose, expires, has_files };
        self.password_links.insert(name.to_owned(), link);
        self.users.insert(name.to_owned(), hash);
    }

    /// The user whose password this token may set.
    pub fn holder_of(&self, token: &str, now: Timestamp) -> Option<(&String, &PasswordLink)> {
        let wanted = digest(token);
        let (name, _) = self.password_links.iter().find(|(_, link)| link.token_hash == wanted)?;
        let is_usable = !self.is_disabled(name) && !self.external.contains_key(name);
        self.password_link(name).filter(|link| is_usable && now < link.expires).map(|it| (name, it))
    }
}

#[cfg(test)]
mod tests {
    use jiff::SignedDuration;

    use super::*;

    #[test]
    fn a_link_ends_with_its_time_a_newer_link_or_another_password() {
        let (mut stored, now) = (StoredUsers::default(), Timestamp::now());
        let (hash, end) = (PasswordHash::fast("first"), now + SignedDuration::from_hours(1));
        stored.add_password_link("ann", hash.clone(), "one", Purpose::Invitation, end);
        assert!(stored.holder_of("one", now).is_some() && stored.holder_of("one", end).is_none());
        stored.add_password_link("ann", hash, "two", Purpose::Reset, end);
        assert!(stored.holder_of("one", now).is_none() && stored.awaits_password("ann"));
        assert!(stored.holder_of("two", now).is_some());
        stored.users.insert("ann".into(), PasswordHash::fast("second"));
        assert!(stored.holder_of("two", now).is_none() && !stored.awaits_password("ann"));
    }
}
