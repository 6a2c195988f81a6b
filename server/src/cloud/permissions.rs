//! `oc:permissions`: what the rights, the mounts and a plain folder's own permissions allow.
//!
//! The letters are G for reading, W for replacing a file, C and K for adding files and folders, and D, N
//! and V for deleting, renaming and moving.

use vfs_core::{Entry, VfsPath};

use super::User;

/// Whether the system lets the server write to a resolved folder, and to its members of these names.
async fn on_disk(user: &User, folder: &VfsPath, names: Vec<String>) -> (bool, Vec<bool>) {
    let mount = user.mount_of(&folder.folded());
    match mount.and_then(|mount| Some((mount.key.depth(), mount.store.folder.as_ref()?))) {
        Some((depth, plain)) => plain.may_write(&folder.skip(depth), names).await,
        None => (true, vec![true; names.len()]),
    }
}

fn letters(user: &User, path: &VfsPath, is_dir: bool, on_disk: [bool; 2]) -> &'static str {
    let ([is_parent_open, is_open], key) = (on_disk, path.folded());
    if user.mount_of(&key).is_none() || !user.view.fs.is_writable(path) {
        return "G";
    }
    let holds_mount = user.mounts.iter().any(|mount| mount.key.starts_with(&key));
    let may_go = is_parent_open && !holds_mount && user.view.may_take_away(path);
    match (is_dir, is_open, may_go) {
        (true, true, true) => "GDNVCK",
        (true, true, false) => "GCK",
        // What it holds cannot be deleted.
        (true, false, true) => "GNV",
        (false, true, true) => "GDNVW",
        (false, true, false) if is_parent_open => "GW",
        (false, false, true) => "GDNV",
        _ => "G",
    }
}

/// Those of some members of a resolved folder, in their order.
pub(super) async fn of_members(
    user: &User,
    folder: &VfsPath,
    members: &[Entry],
) -> Vec<&'static str> {
    let names = members.iter().map(|member| member.name.clone()).collect();
    let (is_parent_open, are_open) = on_disk(user, folder, names).await;
    let mut all = Vec::with_capacity(members.len());
    for (member, mut is_open) in members.iter().zip(are_open) {
        let Ok(path) = folder.join(&member.name) else {
            all.push("G");
            continue;
        };
        if member.is_dir() && user.mounts.iter().any(|mount| mount.key == path.folded()) {
            // A mount that hangs must not hold up the folder above it.
            let asking = tokio::time::timeout(super::MOUNT_TIMEOUT, on_disk(user, &path, vec![]));
            is_open = asking.await.map_or(true, |(is_open, _)| is_open);
        }
        all.push(letters(user, &path, member.is_dir(), [is_parent_open, is_open]));
    }
    all
}

/// Those of the entry at a resolved path.
pub(super) async fn of_entry(user: &User, path: &VfsPath, entry: &Entry) -> &'static str {
    match path.parent() {
        Some(parent) => of_members(user, &parent, &[Entry::new(path.name(), entry.kind)]).await[0],
        None => letters(user, path, true, [false, on_disk(user, path, vec![]).await.0]),
    }
}
