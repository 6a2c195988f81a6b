use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use vfs_core::Result;

use super::collect::collect_alone;
use crate::history::expiry::{release_held, release_places};
use crate::history::snapshots::{self, follow_schedule};
use crate::store::Store;
use crate::store::chunk_store::Effort;

/// The longest pause between rounds, after slow or failed ones.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// How often the places of all entries are read through for those that have expired.
const PLACES_INTERVAL: Duration = Duration::from_secs(6 * 3600);

/// The thread that takes scheduled snapshots and gives space back.
pub(crate) struct Background {
    store: Arc<Store>,
    thread: Option<JoinHandle<()>>,
}

impl Background {
    pub fn start(store: &Arc<Store>, interval: Duration) -> Result<Self> {
        let shared = store.clone();
        let thread = std::thread::Builder::new()
            .name("upkeep".into())
            .spawn(move || run(&shared, interval))?;
        Ok(Self { store: store.clone(), thread: Some(thread) })
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.store.is_closing.store(true, Ordering::SeqCst);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

fn run(store: &Store, interval: Duration) {
    let (mut pause, mut snapshots_seen, mut last_failure) = (interval, None, None);
    let mut places_read = Instant::now();
    loop {
        std::thread::park_timeout(pause);
        let started = Instant::now();
        match store.check_open().and_then(|()| round(store, &mut snapshots_seen, &mut places_read))
        {
            _ if !store.is_open() => return,
            // A slow round, like one that waits for other nodes, must not keep a core busy.
            Ok(()) => {
                (pause, last_failure) = (interval.max(started.elapsed()).min(LONGEST_PAUSE), None)
            }
            Err(error) => {
                if last_failure.replace(error.kind()) != Some(error.kind()) {
                    tracing::warn!(%error, "cannot give space back");
                }
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
        }
    }
}

fn round(
    store: &Store,
    snapshots_seen: &mut Option<Vec<u64>>,
    places_read: &mut Instant,
) -> Result<()> {
    store.buffers.free_spare();
    store.read_policy()?;
    store.follow_clock()?;
    follow_schedule(store)?;
    let snapshots =
        Some(snapshots::all(&*store.catalog.view()?)?.iter().map(|s| s.taken.sequence).collect());
    if *snapshots_seen != snapshots {
        release_held(store)?;
        *snapshots_seen = snapshots;
    }
    if places_read.elapsed() >= PLACES_INTERVAL {
        *places_read = Instant::now();
        release_places(store)?;
    }
    // A check or a backup may hold the collector for hours; the schedule must go on meanwhile.
    store.unless_collecting(|| collect_alone(store, Effort::Routine))?;
    store.catalog.learn_aliases(&|| store.check_open())
}
