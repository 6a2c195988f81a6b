//! A disk in memory that can lose power or fail. Until it is synced, each write, and each change
//! to a name, is kept, dropped or torn independently of the others.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use vfs_db::ourdb::{Disk, DiskFile};

const SECTOR: usize = 512;
/// Small, so that segments are small and fill up.
const SIZE: u64 = 4 << 20;
/// What [`State::ignores_sync`] is asked about for the folder itself.
pub const FOLDER: &str = ".";

pub type Image = BTreeMap<String, Vec<u8>>;

#[derive(Clone)]
enum Write {
    Data(usize, Vec<u8>),
    Resize(usize),
}

#[derive(Default)]
struct File {
    current: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Write>,
    /// Only pages that have been synced can leave the page cache.
    is_cached: bool,
}

/// Takes a name away, gives one to a file, or both at once.
type Renaming = (Option<String>, Option<(String, usize)>);

#[derive(Default)]
pub struct State {
    files: Vec<File>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    unsynced_names: Vec<Renaming>,
    pub operations: usize,
    pub syncs: usize,
    /// How often a file was told to leave the page cache.
    pub evictions: usize,
    /// Which of the coming looks into the page cache find their bytes. Any later ones find nothing.
    pub cache_hits: VecDeque<bool>,
    pub bytes_from_cache: usize,
    pub catalog_openings: usize,
    /// The number of the one operation that fails.
    pub failing: Option<usize>,
    /// As on Linux, the writes that such a sync drops stay readable until they leave the cache.
    pub fails_syncs: bool,
    /// No file can grow.
    pub is_full: bool,
    /// Syncs of the files whose name ends like this do nothing.
    pub ignores_sync: Option<&'static str>,
    /// While this is set, the catalog's syncs in the background wait.
    pub holds_checkpoint: bool,
    pub checkpoint_syncs: usize,
    /// While this is set, the log's syncs wait.
    pub holds_log: bool,
    pub has_held_log: bool,
    /// While this is set, the syncs of commits wait.
    pub holds_commits: bool,
    /// If some, what a power loss just before each sync could leave, with `acknowledged` then.
    pub images: Option<Vec<(Image, usize)>>,
    pub acknowledged: usize,
}

#[derive(Clone, Default)]
pub struct SimulatedDisk(pub Arc<Mutex<State>>);

struct OpenFile(SimulatedDisk, usize);

impl Write {
    fn apply(&self, content: &mut Vec<u8>) {
        match self {
            Self::Resize(size) => content.resize(*size, 0),
            Self::Data(offset, data) => {
                content.resize(content.len().max(offset + data.len()), 0);
                content[*offset..][..data.len()].copy_from_slice(data);
            }
        }
    }
}

fn rename(names: &mut BTreeMap<String, usize>, (from, to): &Renaming) {
    from.iter().for_each(|from| drop(names.remove_entry(from)));
    names.extend(to.clone());
}

impl State {
    pub fn is_cached(&self, name: &str) -> bool {
        self.files[self.names[name]].is_cached
    }

    /// What a kill leaves: every write, synced or not.
    pub fn kill(&self) -> Image {
        self.names
            .iter()
            .map(|(name, &file)| (name.clone(), self.files[file].current.clone()))
            .collect()
    }

    pub fn power_loss(&self, seed: u64) -> Image {
        let mut rng = fastrand::Rng::with_seed(seed);
        // Sometimes nearly everything arrives, which is when a single lost write does most harm.
        let kept = [10, 50, 90][rng.usize(..3)];
        let mut names = self.durable_names.clone();
        self.unsynced_names
            .iter()
            .filter(|_| rng.u8(..100) < kept)
            .for_each(|change| rename(&mut names, change));
        let mut survive = |file: &File| {
            let mut content = file.durable.clone();
            for write in &file.unsynced {
                match write {
                    _ if rng.u8(..100) < kept => write.apply(&mut content),
                    Write::Data(offset, data) if rng.bool() => {
                        for sector in (offset / SECTOR..(offset + data.len()).div_ceil(SECTOR))
                            .filter(|_| rng.bool())
                        {
                            let (start, end) = (
                                (sector * SECTOR).max(*offset),
                                ((sector + 1) * SECTOR).min(offset + data.len()),
                            );
                            Write::Data(start, data[start - offset..end - offset].to_vec())
                                .apply(&mut content);
                        }
                    }
                    _ => {}
                }
            }
            content
        };
        names.into_iter().map(|(name, file)| (name, survive(&self.files[file]))).collect()
    }

    fn attempt(&mut self) -> io::Result<()> {
        self.operations += 1;
        if self.failing == Some(self.operations) {
            Err(io::Error::other("injected"))
        } else {
            Ok(())
        }
    }

    /// Whether the sync takes effect.
    fn sync(&mut self, name: &str) -> io::Result<bool> {
        self.syncs += 1;
        let image =
            self.images.is_some().then(|| (self.power_loss(self.syncs as u64), self.acknowledged));
        self.images.iter_mut().for_each(|images| images.extend(image.clone()));
        self.attempt()?;
        if self.fails_syncs {
            return Err(io::Error::other("injected"));
        }
        Ok(self.ignores_sync.is_none_or(|ignored| !name.ends_with(ignored)))
    }

    fn write(&mut self, file: usize, write: Write) {
        write.apply(&mut self.files[file].current);
        self.files[file].unsynced.push(write);
        self.files[file].is_cached = true;
    }

    fn rename(&mut self, change: Renaming) {
        rename(&mut self.names, &change);
        self.unsynced_names.push(change);
    }

    fn find(&mut self, name: &str) -> io::Result<usize> {
        self.attempt()?;
        self.names.get(name).copied().ok_or(io::ErrorKind::NotFound.into())
    }
}

impl SimulatedDisk {
    pub fn from(image: &Image) -> Self {
        let names: BTreeMap<_, _> = image.keys().cloned().zip(0..).collect();
        let files = image.values().map(|bytes| File {
            current: bytes.clone(),
            durable: bytes.clone(),
            ..File::default()
        });
        Self(Arc::new(Mutex::new(State {
            files: files.collect(),
            durable_names: names.clone(),
            names,
            ..State::default()
        })))
    }

    pub fn shared(&self) -> Arc<dyn Disk> {
        Arc::new(self.clone())
    }
}

impl Disk for SimulatedDisk {
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let mut state = self.0.lock();
        state.catalog_openings += usize::from(name == "catalog.redb");
        Ok(Arc::new(OpenFile(self.clone(), state.find(name)?)))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let mut state = self.0.lock();
        state.attempt()?;
        if !state.names.contains_key(name) {
            let file = state.files.len();
            state.files.push(File::default());
            state.rename((None, Some((name.into(), file))));
        }
        let file = state.names[name];
        state.write(file, Write::Resize(0));
        Ok(Arc::new(OpenFile(self.clone(), file)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.find(from).map(|file| state.rename((Some(from.into()), Some((to.into(), file)))))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.find(name).map(|_| state.rename((Some(name.into()), None)))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut state = self.0.lock();
        state.attempt().map(|()| state.names.keys().cloned().collect())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        if state.sync(FOLDER)? {
            (state.durable_names, state.unsynced_names) = (state.names.clone(), Vec::new());
        }
        Ok(())
    }

    fn space(&self) -> io::Result<Option<(u64, u64)>> {
        Ok(Some((16 * SIZE, SIZE)))
    }
}

impl DiskFile for OpenFile {
    fn size(&self) -> io::Result<u64> {
        let mut state = self.0.0.lock();
        state.attempt().map(|()| state.files[self.1].current.len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut state = self.0.0.lock();
        state.attempt()?;
        let stored =
            state.files[self.1].current.get(offset as usize..offset as usize + buffer.len());
        stored
            .map(|stored| buffer.copy_from_slice(stored))
            .ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn read_cached(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let is_hit = self.0.0.lock().cache_hits.pop_front() == Some(true);
        let is_read = is_hit && self.read_at(offset, buffer).is_ok();
        self.0.0.lock().bytes_from_cache += if is_read { buffer.len() } else { 0 };
        is_read
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let mut state = self.0.0.lock();
        if state.is_full && offset as usize + data.len() > state.files[self.1].current.len() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let outcome = state.attempt();
        let written = if outcome.is_ok() { data } else { &data[..data.len() / 2] };
        state.write(self.1, Write::Data(offset as usize, written.to_vec()));
        outcome
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let mut state = self.0.0.lock();
        state.attempt().map(|()| state.write(self.1, Write::Resize(size as usize)))
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.0.lock();
        let name =
            state.names.iter().find(|(_, file)| **file == self.1).map(|(name, _)| name.clone());
        let is_checkpoint = std::thread::current().name() == Some("checkpoint")
            && name.as_deref() == Some("catalog.redb");
        state.checkpoint_syncs += usize::from(is_checkpoint);
        let is_log = name.as_deref().is_some_and(|name| name.ends_with(".log"));
        state.has_held_log |= is_log && state.holds_log;
        let is_commit = std::thread::current().name() == Some("commit");
        while (is_checkpoint && state.holds_checkpoint)
            || (is_log && state.holds_log)
            || (is_commit && state.holds_commits)
        {
            MutexGuard::unlocked(&mut state, || std::thread::sleep(Duration::from_millis(1)));
        }
        let outcome = state.sync(&name.unwrap_or_default());
        if state.fails_syncs {
            state.files[self.1].unsynced.clear();
        }
        if outcome? {
            let file = &mut state.files[self.1];
            std::mem::take(&mut file.unsynced)
                .iter()
                .for_each(|write| write.apply(&mut file.durable));
        }
        Ok(())
    }

    fn write_behind(&self) {
        let mut state = self.0.0.lock();
        state.evictions += 1;
        let file = &mut state.files[self.1];
        file.is_cached &= !file.unsynced.is_empty();
        file.current.clone_from(&file.durable);
        file.unsynced.iter().for_each(|write| write.apply(&mut file.current));
    }
}
