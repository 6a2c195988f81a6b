//! A folder's second ETag, which changes with anything beneath it.
//!
//! In a plain folder it takes one walk of the whole tree, which a client that only browses must not
//! wait for. So it goes to sync clients, and to those who ask for nothing but ETags.

use std::borrow::Cow;
use std::sync::Arc;

use axum::http::header::{IF_MATCH, IF_NONE_MATCH};
use vfs_core::{ETag, Entry, ErrorKind, Result, Subtree, Vfs, VfsPath, async_trait};

use super::headers::IF;
use super::properties::{Annotator, Selection};
use super::{Caller, DavRequest};

/// Where the storage keeps no markers, the tag is new each time.
pub(crate) async fn of_folder(fs: &dyn Vfs, path: &VfsPath) -> Result<Subtree> {
    match fs.subtree(path).await {
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(Subtree::unknown()),
        subtree => subtree,
    }
}

/// Each folder of a page, with what lies beneath it. One that cannot be looked into gets a tag that is
/// new each time. The client then asks for it, gets the error, and leaves its own copy alone.
pub(crate) async fn of_members<'a>(
    fs: &dyn Vfs,
    folder: &VfsPath,
    page: &'a mut [Entry],
) -> Result<Vec<(&'a mut Entry, Subtree)>> {
    let folders: Vec<_> = page.iter_mut().filter(|it| it.is_dir()).collect();
    if folders.is_empty() {
        return Ok(Vec::new());
    }
    let names: Vec<_> = folders.iter().map(|it| it.name.clone()).collect();
    let mut found = fs.member_subtrees(folder, &names).await?.into_iter();
    let mut next = || found.next().and_then(Result::ok).unwrap_or_else(Subtree::unknown);
    Ok(folders.into_iter().map(|member| (member, next())).collect())
}

/// An [`Annotator`] that gives each folder its deep ETag.
pub(super) struct DeepETags(Arc<dyn Vfs>);

impl DeepETags {
    /// None unless the request is a poll for changes.
    pub fn for_poll(request: &DavRequest, wanted: &Selection) -> Option<Box<dyn Annotator>> {
        (is_offered(request) && wanted.is_poll()).then(|| Box::new(Self(request.fs.clone())) as _)
    }
}

#[async_trait]
impl Annotator for DeepETags {
    async fn requested(&self, _: &Selection, path: &VfsPath, entry: &mut Entry) -> Result<()> {
        if entry.is_dir() {
            entry.etag = of_folder(&*self.0, path).await?.tag;
        }
        Ok(())
    }

    async fn members(&self, _: &Selection, folder: &VfsPath, page: &mut [Entry]) -> Result<()> {
        for (member, subtree) in of_members(&*self.0, folder, page).await? {
            member.etag = subtree.tag;
        }
        Ok(())
    }
}

/// The answers to an upload-only link must not depend on what the folder holds.
fn is_offered(request: &DavRequest) -> bool {
    matches!(request.caller, Caller::Member { .. })
}

/// The `entry` at `path` with that one of its ETags which the request's conditions name.
pub(super) async fn as_named<'a>(
    request: &DavRequest,
    path: &VfsPath,
    entry: Option<&'a Entry>,
) -> Option<Cow<'a, Entry>> {
    let entry = entry?;
    let mention = |text: &str| {
        let names = [IF, IF_MATCH, IF_NONE_MATCH];
        let mut values = names.iter().flat_map(|name| request.head.headers.get_all(name));
        values.any(|value| String::from_utf8_lossy(value.as_bytes()).contains(text))
    };
    let names = |etag: ETag| mention(&etag.to_string());
    if entry.is_dir()
        && is_offered(request)
        && mention("\"")
        && !names(entry.etag)
        && let Ok(subtree) = request.fs.subtree(path).await
        && names(subtree.tag)
    {
        let mut entry = entry.clone();
        entry.etag = subtree.tag;
        return Some(Cow::Owned(entry));
    }
    Some(Cow::Borrowed(entry))
}
