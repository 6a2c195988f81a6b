//! The walk over the whole folder that follows a start.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;

use vfs_core::{RESERVED_NAME, VfsPath};

use crate::archive::Archives;
use crate::root::private_folder::HISTORY;
use crate::sys::{Directory, MAX_NESTING, erase, is_abandoned, is_temporary};
use crate::write::spool::Spool;

/// Starts a thread that erases the temporary files which a crash has left, and notes where staged
/// uploads and archives lie, so that they can expire. It ends after one pass, or when the folder is closed.
pub(crate) fn start(archives: &Arc<Archives>) -> io::Result<JoinHandle<()>> {
    let (top, alive) = (archives.root.directory.clone(), Arc::downgrade(archives));
    let thread = std::thread::Builder::new().name("sweep".into());
    thread.spawn(move || {
        sweep(&top, Some(&VfsPath::root()), &alive, 0);
        alive.upgrade().inspect(|archives| archives.is_swept.store(true, Relaxed));
    })
}

fn sweep(directory: &Directory, path: Option<&VfsPath>, alive: &Weak<Archives>, depth: usize) {
    let members = directory.members().into_iter().flatten().map_while(Result::ok);
    for (name, may_be_directory) in members.take_while(|_| alive.strong_count() > 0) {
        let place = directory.at(&name);
        if name == RESERVED_NAME
            && let Some((archives, path)) = alive.upgrade().zip(path)
        {
            if Spool::of(directory).is_some() {
                archives.root.spools.lock().insert(path.clone());
            }
            if !path.is_root() && place.enter().is_ok_and(|private| private.at(HISTORY).is_taken())
            {
                archives.notice(path);
            }
        }
        if !is_temporary(&name) {
            if may_be_directory
                && depth < MAX_NESTING
                && let Ok(below) = place.enter()
            {
                // An archive has leftovers only in its top, and what it keeps needs no walk.
                let is_archive =
                    name == HISTORY && path.is_some_and(|it| it.name() == RESERVED_NAME);
                let path = path.and_then(|path| path.join(&name).ok());
                sweep(
                    &below,
                    path.as_ref(),
                    alive,
                    if is_archive { MAX_NESTING } else { depth + 1 },
                );
            }
        } else if is_abandoned(place)
            && let Err(error) = erase(place)
        {
            tracing::warn!(?name, %error, "cannot remove a leftover temporary file");
        }
    }
}
