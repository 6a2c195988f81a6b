use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use tokio::sync::Semaphore;
use vfs_core::{Error, ErrorKind, Result};

use super::location::Location;
use crate::state::OpenPath;

/// For how long a successful read relies on the last look.
const TRUSTED_MILLISECONDS: u64 = 500;
/// The most threads that a dead network mount can hold here, however long clients go on polling it.
const LOOKS_AT_ONCE: usize = 16;

/// Tells whether a path still leads to the folder that was opened there.
///
/// A backend works through handles, so it would go on writing to a folder that nobody can reach.
#[derive(Clone)]
pub(crate) struct Anchor(Arc<Shared>);

/// What the clones of an [`Anchor`] share.
struct Shared {
    folder: OpenPath,
    /// Files in the folder without which it is no longer the same store.
    members: Vec<OpenPath>,
    /// Files in the folder that must exist, but which the store itself may replace.
    required: Vec<PathBuf>,
    answers_from_memory: bool,
    looking: Arc<Semaphore>,
    is_lost: AtomicBool,
    opened: Instant,
    /// In milliseconds since `opened`.
    last_look: AtomicU64,
}

impl Anchor {
    /// Blocks.
    pub fn new(folder: &Path, members: &[&str], required: &[&str]) -> io::Result<Self> {
        let absolute = std::path::absolute(folder)?;
        Ok(Self(Arc::new(Shared {
            folder: OpenPath::new(&folder.join("."))?,
            members: members
                .iter()
                .map(|name| OpenPath::new(&folder.join(name)))
                .collect::<Result<_, _>>()?,
            required: required.iter().map(|name| absolute.join(name)).collect(),
            answers_from_memory: Location::of(folder)?.answers_from_memory(),
            looking: Semaphore::new(LOOKS_AT_ONCE).into(),
            is_lost: false.into(),
            opened: Instant::now(),
            last_look: 0.into(),
        })))
    }

    /// Looks now. It succeeds again if the folder comes back.
    pub async fn check(&self) -> Result<()> {
        let shared = self.0.clone();
        let is_in_place = match shared.answers_from_memory {
            true => shared.look(),
            false => {
                let turn = shared.looking.clone().acquire_owned().await;
                let look = move || {
                    let _turn = turn;
                    shared.look()
                };
                tokio::task::spawn_blocking(look).await.unwrap_or(false)
            }
        };
        let cause = "its folder was unmounted, mounted over, swapped or deleted; put it back, or \
                     reload the server, after `ourdav confirm-move` if it is on another disk now";
        if is_in_place { Ok(()) } else { Err(Error::from(ErrorKind::Unavailable).because(cause)) }
    }

    /// Like [`check`](Self::check), but a recent look will do.
    pub async fn check_recently(&self) -> Result<()> {
        let age = self.0.now().saturating_sub(self.0.last_look.load(Relaxed));
        if age < TRUSTED_MILLISECONDS && !self.0.is_lost.load(Relaxed) {
            return Ok(());
        }
        self.check().await
    }
}

impl Shared {
    fn now(&self) -> u64 {
        self.opened.elapsed().as_millis() as u64
    }

    fn look(&self) -> bool {
        let is_in_place = self.folder.is_in_place()
            && self.members.iter().all(OpenPath::is_in_place)
            && self.required.iter().all(|file| file.exists());
        self.last_look.store(self.now(), Relaxed);
        let folder = self.folder.path().display();
        match (self.is_lost.swap(!is_in_place, Relaxed), is_in_place) {
            (false, false) => tracing::error!(
                "{folder} was unmounted, mounted over, swapped or deleted; it gets 503 until it is \
                 back, or until SIGHUP or a restart opens what is there now"
            ),
            (true, true) => tracing::info!("{folder} is back"),
            _ => {}
        }
        is_in_place
    }
}
