use std::fmt;
use std::sync::Arc;

/// The person who makes a change.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct Actor {
    /// The user with whose rights the change is made.
    pub user: Arc<str>,
    /// It is not that user in person, but somebody who has one of their links.
    pub is_guest: bool,
}

impl Actor {
    /// The user of this name, in person.
    pub fn user(name: &str) -> Self {
        Self { user: name.into(), is_guest: false }
    }

    /// Somebody who has a link that the user of this name made.
    pub fn guest_of(name: &str) -> Self {
        Self { user: name.into(), is_guest: true }
    }
}

/// Like `ann`, or `a guest of ann`.
impl fmt::Display for Actor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.is_guest { "a guest of " } else { "" }, self.user)
    }
}
