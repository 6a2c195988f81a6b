//! Uploads by a guest, who may neither replace anything nor learn what is there.
//!
//! A file is stored under a name of its own, like `a (k3v9x).txt`, and then renamed to the wanted one
//! if that is free. So no answer depends on what the folder holds, or on who else is sending.

use std::time::SystemTime;

use axum::http::header::{IF_NONE_MATCH, USER_AGENT};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode};
use vfs_core::{ErrorKind, Existing, Links, RESERVED_NAME, Vfs, VfsExt, VfsPath};

use crate::auth::random;
use crate::dav::Dav;
use crate::http::{HttpError, HttpResult};

/// The longest name that common filesystems allow.
const NAME_BYTES: usize = 255;
const EXTENSION_BYTES: usize = 32;

/// The folder of an upload link, as its maker may use it.
pub(super) struct Inbox<'a> {
    pub fs: &'a dyn Vfs,
    pub dav: &'a Dav,
    pub token: &'a str,
    pub top: &'a VfsPath,
}

/// A file on its way into an [`Inbox`].
pub(super) struct Delivery {
    /// Where the request stores it.
    pub interim: VfsPath,
    wanted: VfsPath,
}

/// The path with a mark before its name's extension, like `a (mark).txt`.
fn marked(path: &VfsPath, mark: &str) -> HttpResult<VfsPath> {
    let name = path.name();
    let dot = name.rfind('.').filter(|&dot| dot > 0 && name.len() - dot <= EXTENSION_BYTES);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let ending = format!(" ({mark}){extension}");
    let stem = &stem[..stem.floor_char_boundary(NAME_BYTES - ending.len())];
    Ok(path.parent().unwrap_or_else(VfsPath::root).join(&format!("{stem}{ending}"))?)
}

/// Takes from a request all that could test a name, and makes it one that replaces nothing.
fn blind(head: &mut Parts) -> HttpResult<()> {
    head.uri = head.uri.path().parse().map_err(HttpError::bad_request)?;
    for name in ["if", "if-match", "if-unmodified-since", "lock-token"] {
        head.headers.remove(name);
    }
    // For Explorer, a name may stand for another one than is looked for here.
    head.headers.remove(USER_AGENT);
    head.headers.insert(IF_NONE_MATCH, HeaderValue::from_static("*"));
    Ok(())
}

impl Inbox<'_> {
    /// A mark that is the same for each request that has this link and these `parts`.
    fn mark(&self, parts: &[&[u8]], length: usize) -> String {
        let text = [&[self.token.as_bytes()], parts].concat().join(&0);
        blake3::hash(&text).to_hex()[..length].to_owned()
    }

    async fn is_locked(&self, folder: &VfsPath) -> HttpResult<bool> {
        let key = folder.folded();
        let locks = self.dav.locks.around(&key, false, SystemTime::now()).await?;
        Ok(locks.covering(&key).next().is_some())
    }

    /// The folder that a guest's path stands for. Where a name is that of anything but a folder that
    /// takes uploads, one beside it stands in.
    async fn folder(&self, relative: &VfsPath) -> HttpResult<VfsPath> {
        let mut folder = self.top.clone();
        for name in relative.segments() {
            let wanted = folder.join(name)?;
            let is_usable = match self.fs.find(&wanted, Links::Keep).await {
                Err(error) if error.kind() == ErrorKind::Forbidden => false,
                found => found?.is_none_or(|entry| entry.is_dir()),
            };
            folder = match is_usable
                && self.fs.is_writable(&wanted)
                && !self.is_locked(&wanted).await?
            {
                true => wanted,
                false => marked(&wanted, &self.mark(&[name.as_bytes()], 5))?,
            };
        }
        Ok(folder)
    }

    /// Makes a folder and those above it. A refusal for a missing one would tell of the others.
    pub async fn make_folder(&self, relative: &VfsPath) -> HttpResult<VfsPath> {
        if self.is_locked(self.top).await? {
            return Err(HttpError::new(StatusCode::LOCKED, "it is locked"));
        }
        let folder = self.folder(relative).await?;
        for path in (self.top.depth() + 1..=folder.depth()).map(|depth| folder.take(depth)) {
            match self.fs.create_dir(&path).await {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error.into()),
                _ => {}
            }
        }
        Ok(folder)
    }

    /// The pieces of one upload meet under a name that follows from their `Upload-Id`.
    fn delivery(&self, head: &Parts, folder: &VfsPath, name: &str) -> HttpResult<Delivery> {
        let mark = match head.headers.get("upload-id") {
            Some(id) => self.mark(&[id.as_bytes(), name.as_bytes()], 16),
            None => random::password(2),
        };
        let wanted = folder.join(name)?;
        Ok(Delivery { interim: marked(&wanted, &mark)?, wanted })
    }

    /// Prepares a PUT of the file at `relative`.
    pub async fn receive(&self, head: &mut Parts, relative: &VfsPath) -> HttpResult<Delivery> {
        if head.uri.path().ends_with('/') {
            return Err(HttpError::bad_request("a file's URL has no final slash"));
        }
        blind(head)?;
        let folder = self.make_folder(&relative.parent().unwrap_or_else(VfsPath::root)).await?;
        let delivery = self.delivery(head, &folder, relative.name())?;
        // An earlier upload with this id may have been cut off between its last piece and its rename.
        if self.fs.find(&delivery.interim, Links::Keep).await?.is_some() {
            delivery.finish(self.fs).await;
        }
        Ok(delivery)
    }

    /// The path at which to ask about, or cancel, the guest's upload of the file at `relative`.
    pub async fn upload_of(&self, head: &mut Parts, relative: &VfsPath) -> HttpResult<VfsPath> {
        blind(head)?;
        let folder = self.folder(&relative.parent().unwrap_or_else(VfsPath::root)).await?;
        let file = self.delivery(head, &folder, relative.name())?.interim;
        Ok(file.join(RESERVED_NAME)?.join("upload")?)
    }
}

impl Delivery {
    /// Gives the stored file the wanted name, or else one with a short mark. If neither works, it
    /// keeps the name that it has.
    pub async fn finish(&self, fs: &dyn Vfs) {
        let second_choice = marked(&self.wanted, &random::password(1)).ok();
        for name in [&self.wanted].into_iter().chain(&second_choice) {
            if fs.rename(&self.interim, name, Existing::Keep).await.is_ok() {
                return;
            }
        }
    }
}
