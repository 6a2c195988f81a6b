//! What becomes of the home of a removed user.

use serde::{Deserialize, Serialize};
use vfs_core::{ErrorKind, Links, VfsExt, VfsPath, fold_name};

use super::Storage;
use super::people::{conflict, not_found};
use crate::access::is_alias;
use crate::audit::Action;
use crate::http::HttpResult;

/// An administrator's decision about a home.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Fate {
    /// It stays where it is, and no user can open it.
    Keep,
    /// It becomes a folder in this user's home.
    HandOver(String),
    /// It is deleted like any folder, so history keeps it for as long as it keeps others.
    Delete,
}

/// What has become of a home.
#[derive(Serialize, Deserialize)]
#[serde(tag = "home", rename_all = "snake_case")]
pub(crate) enum Settled {
    /// The user had none.
    None,
    Kept {
        path: VfsPath,
    },
    HandedOver {
        path: VfsPath,
    },
    Deleted {
        path: VfsPath,
    },
}

impl std::fmt::Display for Settled {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::None => write!(f, "They had no home."),
            Self::Kept { path } => write!(f, "Their home stays at {path}."),
            Self::HandedOver { path } => write!(f, "Their files are now in {path}."),
            Self::Deleted { path } => write!(f, "Their home {path} is deleted."),
        }
    }
}

/// A home that a removed user has left.
pub(crate) struct FormerHome {
    pub user: String,
    pub path: VfsPath,
}

impl Storage<'_> {
    /// The resolved path of a name's home, if there are homes. It need not exist.
    async fn home_path(&self, name: &str) -> HttpResult<Option<VfsPath>> {
        let Some(home) = self.people.rights().await?.home_of(name) else { return Ok(None) };
        let homes = home.parent().unwrap_or_else(VfsPath::root);
        if home.reserved_at().is_some() || self.tree.find(&homes, Links::Follow).await?.is_none() {
            return Ok(None);
        }
        let home = self.tree.resolve(&home, Links::Keep).await?;
        // Where letter case does not count, this name may lead to another user's home.
        Ok((!is_alias(&*self.tree, &home).await?).then_some(home))
    }

    /// The home of a name, if it exists.
    pub async fn home_of(&self, name: &str) -> HttpResult<Option<VfsPath>> {
        let Some(home) = self.home_path(name).await? else { return Ok(None) };
        Ok(self.tree.find(&home, Links::Keep).await?.map(|_| home))
    }

    /// The removed users. One who is back with their old password is not among them.
    async fn removed(&self) -> HttpResult<Vec<String>> {
        let stored = self.people.read().await?;
        let returned = stored.returned();
        Ok(stored.removed.keys().filter(|name| !returned.contains(name)).cloned().collect())
    }

    async fn check_removed(&self, name: &str) -> HttpResult<()> {
        match self.removed().await?.iter().any(|other| other == name) {
            true => Ok(()),
            false => Err(not_found(format!("there is no removed user {name:?}"))),
        }
    }

    pub async fn former_homes(&self) -> HttpResult<Vec<FormerHome>> {
        let mut homes = Vec::new();
        for user in self.removed().await? {
            homes.extend(self.home_of(&user).await?.map(|path| FormerHome { user, path }));
        }
        Ok(homes)
    }

    /// The home into which that of `name` can be moved.
    async fn home_of_heir(&self, name: &str, heir: &str) -> HttpResult<VfsPath> {
        let heir = self.people.user(heir).await?;
        self.people.check_exists(&*self.people.read().await?, &heir.name)?;
        if heir.name == name {
            return Err(conflict("a home is handed over to another user"));
        }
        let home = self.home_path(&heir.name).await?.filter(|_| !heir.is_successor);
        home.ok_or_else(|| conflict(format!("{:?} has no home that could take it", heir.name)))
    }

    /// Removes a user, and then deals with their home. If that fails, the home is kept.
    pub async fn remove_user(&self, name: &str, fate: &Fate) -> HttpResult<Settled> {
        let name = fold_name(name);
        let has_home = self.home_of(&name).await?.is_some();
        if let (Fate::HandOver(heir), true) = (fate, has_home) {
            self.home_of_heir(&name, heir).await?;
        }
        // Removing a name that the configuration defines fails, but only after a change.
        self.people.check_not_external(&*self.people.read().await?, &name)?;
        let is_successor = self.people.user(&name).await?.is_successor;
        if is_successor && has_home && *fate != Fate::Keep {
            return Err(conflict(format!(
                "that home belongs to an earlier {name:?}; keep it, and decide about it afterwards"
            )));
        }
        self.people.remove(&name).await?;
        if !has_home {
            return Ok(Settled::None);
        }
        self.carry_out(&name, fate).await.map_err(|mut error| {
            error.cause = format!("{name:?} is removed, but their home is kept: {}", error.cause);
            error
        })
    }

    /// Deals with the home that a removed user has left.
    pub async fn settle_home(&self, name: &str, fate: &Fate) -> HttpResult<Settled> {
        let name = fold_name(name);
        self.check_removed(&name).await?;
        self.carry_out(&name, fate).await
    }

    async fn carry_out(&self, name: &str, fate: &Fate) -> HttpResult<Settled> {
        let home = self.home_of(name).await?;
        let path = home.ok_or_else(|| not_found(format!("{name:?} has left no home")))?;
        match fate {
            Fate::Keep => Ok(Settled::Kept { path }),
            Fate::HandOver(heir) => {
                let parent = self.home_of_heir(name, heir).await?;
                self.people
                    .change(|stored| {
                        stored.note_files_of(&fold_name(heir));
                        Ok(())
                    })
                    .await?;
                self.make_folder(&parent).await?;
                let to = self.free_place(&parent, name).await?;
                self.dav.move_tree(&*self.tree, &path, &to).await?;
                self.people.record(Action::HomeHandedOver, name, &format!("{path} to {to}")).await;
                Ok(Settled::HandedOver { path: to })
            }
            Fate::Delete => {
                self.dav.remove_tree(&*self.tree, &path).await?;
                self.people.record(Action::HomeDeleted, name, path.as_str()).await;
                Ok(Settled::Deleted { path })
            }
        }
    }

    async fn free_place(&self, parent: &VfsPath, name: &str) -> HttpResult<VfsPath> {
        let parent = self.tree.resolve(parent, Links::Follow).await?;
        let (mut place, mut number) = (parent.join(&format!("From {name}"))?, 1);
        while self.tree.find(&place, Links::Keep).await?.is_some() {
            number += 1;
            place = parent.join(&format!("From {name} ({number})"))?;
        }
        Ok(place)
    }

    /// Gives the successor of a removed user an empty home. The old one must be gone, and its history
    /// is erased, since whoever has the home could read that.
    pub async fn start_afresh(&self, name: &str) -> HttpResult<()> {
        let name = fold_name(name);
        self.check_removed(&name).await?;
        let rights = self.people.rights().await?;
        if rights.homes.is_none() && !rights.awaits_homes {
            return Err(conflict(
                "homes are off, so the old one cannot be found and erased; turn them on first",
            ));
        }
        if let Some(home) = self.home_of(&name).await? {
            return Err(conflict(format!(
                "{home} is still there; hand it over or delete it first"
            )));
        }
        if let Some(home) = self.home_path(&name).await? {
            match self.tree.history().purge(&home, false).await {
                Err(error)
                    if error.kind() == ErrorKind::Unsupported
                        && !self.tree.capabilities(&home).history => {}
                purged => {
                    let detail = format!("{} earlier states", purged?.entries);
                    self.people.record(Action::Purged, home.as_str(), &detail).await;
                }
            }
        }
        self.people.inherit(&name).await
    }
}
