//! Explorer: finds a name whatever its letter case, as Windows programs expect.

use std::collections::{HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::TryStreamExt;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use vfs_core::{Detail, ETag, Links, Result, Vfs, VfsPath, fold_name};

/// A folder with fewer members is listed for every name that it lacks.
const LARGE_FOLDER: usize = 1000;
/// The most names and folders that are kept, which take about 16 MiB.
const MOST_NAMES: usize = 2_000_000;
const MOST_FOLDERS: usize = 64;
/// A folder that keeps changing is listed again after this many times as long as the listing took.
const REST_FACTOR: u32 = 20;
/// How long a folder that shows no change is believed to have had none.
const LONGEST_TRUST: Duration = Duration::from_secs(60);

/// For how long, and for how many names, it is remembered that Explorer has freed one.
const VACANCY_TIME: Duration = Duration::from_secs(60);
const MOST_VACANCIES: usize = 256;

/// The spelling under which Windows takes names for equal. It maps one letter to one letter, so unlike
/// in [`vfs_core::fold_case`], "Maße" is not "Masse", and "sıra" is not "sira".
fn caseless(name: &str) -> String {
    let upper = |letter: char| {
        let is_pair = |upper: &char| upper.to_lowercase().eq([letter]);
        letter.to_uppercase().next().filter(is_pair).unwrap_or(letter)
    };
    fold_name(name).chars().map(upper).collect()
}

/// A name that Explorer has just deleted or moved away.
///
/// Programs save by freeing a name and then filling it again. Whatever matches it in between is a twin,
/// which must not be overwritten in its place.
struct Vacancy {
    /// Resolved and folded.
    path: VfsPath,
    hash: u32,
    since: Instant,
}

/// The names in one large folder as one user sees it, as hashes that ignore letter case.
struct Index {
    /// Resolved and folded.
    folder: VfsPath,
    user: Option<Arc<str>>,
    names: HashSet<u32>,
    state: (ETag, SystemTime),
    listed: Instant,
    rest: Duration,
}

/// Looks names up without regard to letter case.
///
/// Explorer asks for absent names all the time, so large folders have an index that answers "no".
/// It never answers "yes": a match always comes from a listing of the caller's own view.
pub(crate) struct CaselessNames {
    /// The oldest first.
    indexes: Mutex<VecDeque<Index>>,
    /// The oldest first.
    vacancies: Mutex<VecDeque<Vacancy>>,
    hasher: RandomState,
    /// Bounds the memory of the indexes that are being made.
    large_listings: Semaphore,
}

impl CaselessNames {
    pub fn new() -> Self {
        Self {
            indexes: Mutex::default(),
            vacancies: Mutex::default(),
            hasher: RandomState::new(),
            large_listings: Semaphore::new(2),
        }
    }

    fn hash(&self, caseless: &str) -> u32 {
        self.hasher.hash_one(caseless) as u32
    }

    /// Adds a resolved and folded path that a request is about to create.
    pub fn note(&self, path: &VfsPath) {
        let (mut indexes, mut vacancies) = (self.indexes.lock(), self.vacancies.lock());
        vacancies.pop_front_if(|oldest| oldest.since.elapsed() > VACANCY_TIME);
        if indexes.is_empty() && vacancies.is_empty() {
            return;
        }
        let (folder, hash) = (path.parent(), self.hash(&caseless(path.name())));
        // What comes now is the freed name's successor, and no twin.
        vacancies.retain(|vacancy| vacancy.hash != hash || vacancy.path.parent() != folder);
        for index in indexes.iter_mut().filter(|index| Some(&index.folder) == folder.as_ref()) {
            index.names.insert(hash);
        }
        trim(&mut indexes);
    }

    /// Takes a resolved and folded path that Explorer is about to free only as it is spelled, for a while.
    pub fn note_vacancy(&self, path: &VfsPath) {
        let hash = self.hash(&caseless(path.name()));
        let mut vacancies = self.vacancies.lock();
        vacancies.push_back(Vacancy { path: path.clone(), hash, since: Instant::now() });
        if vacancies.len() > MOST_VACANCIES {
            vacancies.pop_front();
        }
    }

    /// The member of `folder` that differs from `name` in letter case at most, if there is just one.
    pub async fn find(
        &self,
        fs: &dyn Vfs,
        user: &Option<Arc<str>>,
        folder: &VfsPath,
        name: &str,
    ) -> Result<Option<String>> {
        let entry = fs.stat(folder, Links::Follow, Detail::Basic).await?;
        let (key, state) =
            (fs.resolve(folder, Links::Follow).await?.folded(), (entry.etag, entry.modified));
        let (wanted, path) = (caseless(name), key.join(&fold_name(name))?);
        let is_vacant = |it: &Vacancy| it.path == path && it.since.elapsed() <= VACANCY_TIME;
        if self.vacancies.lock().iter().any(is_vacant) {
            return Ok(None);
        }
        let is_meant = |index: &Index| index.folder == key && index.user == *user;
        let rules_out = |index: &Index| {
            let age = index.listed.elapsed();
            is_meant(index)
                && (age < index.rest || (index.state == state && age < LONGEST_TRUST))
                && !index.names.contains(&self.hash(&wanted))
        };
        if self.indexes.lock().iter().any(rules_out) {
            return Ok(None);
        }

        let (began, mut permit) = (Instant::now(), None);
        let (mut names, mut matches) = (HashSet::new(), Vec::new());
        let mut pages = fs.list(folder, Detail::Basic).await?;
        while let Some(page) = pages.try_next().await? {
            for member in page {
                let own = caseless(&member.name);
                names.extend((names.len() <= MOST_NAMES).then(|| self.hash(&own)));
                matches.extend((own == wanted && matches.len() < 2).then_some(member.name));
            }
            if names.len() >= LARGE_FOLDER && permit.is_none() {
                permit = self.large_listings.acquire().await.ok();
                if self.indexes.lock().iter().any(rules_out) {
                    return Ok(None);
                }
            }
        }
        let mut indexes = self.indexes.lock();
        indexes.retain(|index| !is_meant(index));
        if (LARGE_FOLDER..=MOST_NAMES).contains(&names.len()) {
            let (listed, rest) =
                (Instant::now(), (began.elapsed() * REST_FACTOR).min(LONGEST_TRUST));
            indexes.push_back(Index {
                folder: key,
                user: user.clone(),
                names,
                state,
                listed,
                rest,
            });
            trim(&mut indexes);
        }
        Ok(matches.pop().filter(|_| matches.is_empty()))
    }
}

fn trim(indexes: &mut VecDeque<Index>) {
    while indexes.len() > MOST_FOLDERS
        || indexes.iter().map(|index| index.names.len()).sum::<usize>() > MOST_NAMES
    {
        indexes.pop_front();
    }
}
