//! The walk over the whole folder that follows a start.

use std::io;
use std::sync::{Arc, Weak};

use vfs_core::{RESERVED_NAME, VfsPath};

use crate::root::Root;
use crate::sys::{Directory, MAX_NESTING, erase, is_abandoned, is_temporary};
use crate::write::spool::Spool;

/// Starts a thread that erases the temporary files which a crash has left, and notes where staged
/// uploads lie, so that they can expire. It ends after one pass, or when the root is closed.
pub(crate) fn start(root: &Arc<Root>) -> io::Result<()> {
    let (top, alive) = (root.directory.clone(), Arc::downgrade(root));
    let thread = std::thread::Builder::new().name("sweep".into());
    thread.spawn(move || sweep(&top, Some(&VfsPath::root()), &alive, 0)).map(drop)
}

fn sweep(directory: &Directory, path: Option<&VfsPath>, alive: &Weak<Root>, depth: usize) {
    let members = directory.members().into_iter().flatten().map_while(Result::ok);
    for (name, may_be_directory) in members.take_while(|_| alive.strong_count() > 0) {
        let place = directory.at(&name);
        if name == RESERVED_NAME
            && Spool::of(directory).is_some()
            && let Some(root) = alive.upgrade()
        {
            root.spools.lock().extend(path.cloned());
        }
        if !is_temporary(&name) {
            if may_be_directory
                && depth < MAX_NESTING
                && let Ok(below) = place.enter()
            {
                let path = path.and_then(|path| path.join(&name).ok());
                sweep(&below, path.as_ref(), alive, depth + 1);
            }
        } else if is_abandoned(place)
            && let Err(error) = erase(place)
        {
            tracing::warn!(?name, %error, "cannot remove a leftover temporary file");
        }
    }
}
