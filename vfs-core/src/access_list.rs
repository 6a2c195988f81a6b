//! Who may use an entry, where its mode does not tell all.

/// The POSIX access control lists of an entry, which a [`Transfer`](crate::Transfer) takes from one
/// filesystem to another. Each is in the form of Linux's extended attribute.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct AccessList {
    /// The entry's own list; none if its mode says it all.
    pub own: Option<Vec<u8>>,
    /// The list that a directory hands to its new members.
    pub default: Option<Vec<u8>>,
    /// The mode for storage that cannot keep the list. It gives nobody a right that the list denies.
    pub mode_alone: u32,
}

impl AccessList {
    /// Whether there is more to it than a mode.
    pub fn is_extended(&self) -> bool {
        self.own.is_some() || self.default.is_some()
    }
}
