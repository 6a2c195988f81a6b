//! What a folder's page says about who else can use it and its subfolders.

use vfs_core::VfsPath;

use crate::access::{GrantInfo, Sharing};
use crate::config::Right;
use crate::dav::DavRequest;

/// A few words beside a folder's name.
pub(super) struct Mark {
    pub icon: &'static str,
    pub text: String,
}

/// A line of "Shared with me".
pub(super) struct SharedFolder {
    pub name: String,
    pub href: String,
    pub text: String,
    /// The id of a grant to the user by name, which they may end.
    pub own_grant: Option<String>,
}

fn shared_by(grant: &GrantInfo) -> String {
    let limit = if grant.right == Right::Write { "" } else { ", read-only" };
    format!("shared by {}{limit}", grant.owner)
}

/// The marks from the grants and rules whose folded path `is_meant`.
fn marks(sharing: &Sharing, is_meant: impl Fn(&VfsPath) -> bool) -> Vec<Mark> {
    let applies = |grant: &&GrantInfo| is_meant(&grant.path.folded());
    let mut recipients: Vec<_> = sharing.given.iter().filter(applies).map(|it| &*it.to).collect();
    recipients.sort_unstable();
    recipients.dedup();
    let given = (!recipients.is_empty()).then(|| format!("shared with {}", recipients.join(", ")));
    let received = sharing.received.iter().filter(applies).max_by_key(|grant| grant.right);
    let shared = given.or(received.map(shared_by)).map(|text| Mark { icon: "people", text });
    let restricted = (sharing.restricted.iter().any(&is_meant))
        .then(|| Mark { icon: "shield", text: "restricted".into() });
    shared.into_iter().chain(restricted).collect()
}

/// The path by which the user may share a folder with colleagues, if they may.
pub(super) fn own_path(sharing: &Sharing, resolved: &VfsPath) -> Option<String> {
    let home = sharing.home.as_ref().filter(|_| sharing.may_change)?;
    let is_own = resolved.folded().starts_with(&home.folded()) && resolved.reserved_at().is_none();
    is_own.then(|| resolved.to_string())
}

/// What a link to a folder would open that not everybody may see, in words.
pub(super) fn closed_within(sharing: &Sharing, resolved: &VfsPath) -> Option<String> {
    const NAMED: usize = 5;
    let key = resolved.folded();
    let is_within = |path: &&VfsPath| !path.is_root() && path.folded().starts_with(&key);
    let home = sharing.home.iter().filter(is_within).map(|path| format!("{path} (your home)"));
    let received = sharing.received.iter().filter(|grant| is_within(&&grant.path));
    let received = received.map(|grant| format!("{} (shared by {})", grant.path, grant.owner));
    let restricted = sharing.restricted.iter().filter(is_within).map(ToString::to_string);
    let mut all = home.chain(received).chain(restricted);
    let mut text = all.by_ref().take(NAMED).collect::<Vec<_>>().join(", ");
    let rest = all.count();
    text.extend((rest > 0).then(|| format!(" and {rest} more")));
    (!text.is_empty()).then_some(text)
}

/// For a row of the listing: what begins at that folder.
pub(super) fn of_member(sharing: &Sharing, resolved: &VfsPath) -> Vec<Mark> {
    let key = resolved.folded();
    marks(sharing, |path| *path == key)
}

/// For the listed folder itself. Whoever puts a file there should know that a grant above it applies.
pub(super) fn of_folder(sharing: &Sharing, resolved: &VfsPath) -> Option<Mark> {
    let key = resolved.folded();
    let mut all = marks(sharing, |path| key.starts_with(path) && key.reserved_at().is_none());
    all.retain(|mark| mark.icon == "people");
    all.pop()
}

/// What is shared with the user, on the pages where they start: the root, and their home.
pub(super) fn shared_with_me(
    request: &DavRequest,
    sharing: &Sharing,
    folder: &VfsPath,
) -> Vec<SharedFolder> {
    let is_home = sharing.home.as_ref().is_some_and(|home| home.folded() == folder.folded());
    let line = |grant: &GrantInfo| SharedFolder {
        name: grant.path.name().to_owned(),
        href: request.href_of(&grant.path, true),
        text: shared_by(grant),
        own_grant: (sharing.may_change && request.user.as_deref() == Some(&grant.to))
            .then(|| grant.id.clone()),
    };
    sharing.received.iter().filter(|_| is_home || folder.is_root()).map(line).collect()
}
