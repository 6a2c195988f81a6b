//! What can happen, and in which log it is kept.

use serde::{Deserialize, Serialize};
use vfs_core::Durability;

use crate::state::Log;

/// A kind of event. Each has a log of its own, so that a flood of what strangers or users can cause
/// pushes out nothing of another kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Category {
    /// Logins and sign-outs
    Logins,
    /// Wrong names and passwords
    Failures,
    /// What users change about their passwords, devices, links and shared folders
    Sharing,
    /// What administrators and commands change
    Administration,
    /// Deletes, moves and restores
    Files,
}

impl Category {
    pub(super) const ALL: [Self; 5] =
        [Self::Logins, Self::Failures, Self::Sharing, Self::Administration, Self::Files];

    pub(super) fn log(self) -> Log {
        // Frequent events are not synced, since that would slow down the store's own syncs.
        let (name, mebibytes, durability): (_, u64, _) = match self {
            Self::Logins => ("logins", 32, Durability::Unsynced),
            Self::Failures => ("failures", 16, Durability::Unsynced),
            Self::Sharing => ("sharing", 16, Durability::Synced),
            Self::Administration => ("administration", 16, Durability::Synced),
            Self::Files => ("files", 128, Durability::Unsynced),
        };
        Log { name, most_bytes: mebibytes << 20, durability }
    }
}

/// What has happened. The names are stored, so they must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    SignedIn,
    SignedOut,
    SessionEnded,
    LoginFailed,
    PasswordChanged,
    DeviceAdded,
    DeviceRemoved,
    LinkCreated,
    LinkChanged,
    LinkRevoked,
    FolderShared,
    FolderUnshared,
    UserAdded,
    UserInvited,
    InvitationAccepted,
    PasswordReset,
    ResetUsed,
    UserDisabled,
    UserEnabled,
    UserRemoved,
    UserInherited,
    AdministratorAdded,
    AdministratorRemoved,
    GroupChanged,
    GroupRemoved,
    QuotaChanged,
    RuleChanged,
    RuleRemoved,
    HomesChanged,
    HomeHandedOver,
    HomeDeleted,
    LockBroken,
    /// An administrator has ended a link, or the sharing of a folder.
    SharingEnded,
    ConfigurationChanged,
    Deleted,
    Moved,
    /// A COPY has taken the place of something.
    Replaced,
    Restored,
    Purged,
    /// The storage was away for so long that events had to be dropped. Any log may hold this.
    EventsLost,
}

/// Its stored name, in words.
impl std::fmt::Display for Action {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&serde_json::json!(self).as_str().unwrap_or_default().replace('_', " "))
    }
}

impl Action {
    pub(super) fn category(self) -> Category {
        use Action::*;
        match self {
            SignedIn | SignedOut | SessionEnded => Category::Logins,
            LoginFailed => Category::Failures,
            PasswordChanged | DeviceAdded | DeviceRemoved | LinkCreated | LinkChanged
            | LinkRevoked | FolderShared | FolderUnshared => Category::Sharing,
            Deleted | Moved | Replaced | Restored | Purged => Category::Files,
            UserAdded | UserInvited | InvitationAccepted | PasswordReset | UserDisabled
            | UserEnabled | UserRemoved | UserInherited | AdministratorAdded
            | AdministratorRemoved | GroupChanged | GroupRemoved | QuotaChanged | RuleChanged
            | RuleRemoved | HomesChanged | HomeHandedOver | HomeDeleted | LockBroken
            | ResetUsed | SharingEnded | ConfigurationChanged | EventsLost => {
                Category::Administration
            }
        }
    }
}
