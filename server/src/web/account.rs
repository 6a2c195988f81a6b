//! The page "My account".

use std::sync::Arc;

use askama::Template;
use vfs_core::{Vfs, VfsPath};

use super::{Layout, size_text};
use crate::access::UserView;
use crate::auth::{DeviceUse, Session, Source};
use crate::http::dates;
use crate::shares::OwnLink;

/// The data of the page.
#[derive(Template)]
#[template(path = "account.html")]
pub(crate) struct AccountPage {
    pub layout: Layout,
    pub name: String,
    /// The URL that a device connects to.
    pub address: String,
    pub space: Option<SpaceUse>,
    /// Says where the password is kept, if it cannot be changed here.
    pub password_keeper: Option<String>,
    pub devices: Vec<DeviceRow>,
    /// The label and password of a device that has just been added.
    pub new_device: Option<(String, String)>,
    pub sessions: Vec<Arc<Session>>,
    pub current_session: Option<Arc<Session>>,
    pub links: Vec<OwnLink>,
}

impl AccountPage {
    fn is_current(&self, session: &Session) -> bool {
        self.current_session.as_ref().is_some_and(|current| current.id() == session.id())
    }
}

/// One device password on the page.
pub(crate) struct DeviceRow {
    pub label: String,
    pub is_read_only: bool,
    pub last_use: Option<Arc<DeviceUse>>,
}

/// The bytes that a user's files take.
pub(crate) struct SpaceUse {
    /// Without a home, it counts all that shares the storage.
    is_home: bool,
    files: u64,
    free: Option<u64>,
    /// None where no history is kept.
    history: Option<u64>,
}

impl SpaceUse {
    /// `view` is the `tree` as the user may use it.
    pub async fn measure(tree: &dyn Vfs, view: &UserView) -> vfs_core::Result<Self> {
        let folder = view.home().cloned().unwrap_or_else(VfsPath::root);
        let (space, is_home) = (view.fs.space(&folder).await?, view.home().is_some());
        // All of a home is its user's, and a store knows its size without a walk.
        let files = if is_home { tree.usage(&folder).await? } else { space.used };
        let history = view.fs.history().size(&folder).await.ok().map(|size| size.bytes);
        Ok(Self { is_home, files, free: space.available, history })
    }
}

/// Why the password of an account from this source cannot be changed here; none if it can.
pub(crate) fn password_keeper(source: &Source) -> Option<String> {
    let place = match source {
        Source::Stored => return None,
        Source::Directory(directory) => {
            let label = directory.label();
            return Some(format!("Your account is kept by {label}. Change your password there."));
        }
        Source::Configuration => "the server’s configuration",
        Source::Htpasswd => "the server’s htpasswd file",
        Source::Application => "another application",
    };
    Some(format!(
        "Your password is set in {place}, so it cannot be changed here. Ask whoever runs this server."
    ))
}
