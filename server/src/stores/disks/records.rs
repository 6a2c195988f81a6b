use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};
use vfs_core::{Durability, VfsPath};

use super::inner::is_mounted;
use super::location::{Location, mount_points_beneath, real_path};
use crate::state::{self, StateFolder};

const FOLDER_NAME: &str = "disks";

/// The folders in which it is written down on which filesystem each served folder lay.
///
/// No one place will do: a server's state usually lies on the very disk that may be absent, and a
/// container may have no home directory that lasts. So a record goes to each place outside its
/// folder, and all that exist must agree. The methods block.
#[derive(Clone)]
pub(crate) struct DiskRecords {
    places: Vec<PathBuf>,
}

/// The stored note of where one folder lay.
#[derive(Serialize, Deserialize)]
struct Record {
    /// For a person who looks; the file's name is a hash of it.
    folder: String,
    location: Location,
    /// The other disks inside the folder, by their mount points.
    inner_disks: BTreeMap<VfsPath, Location>,
}

/// What is known of a folder once it has been recorded.
pub(crate) struct Remembered {
    /// False if no place could take the record.
    pub is_kept: bool,
    /// The disks inside it, of now and of earlier runs.
    pub inner_disks: BTreeMap<VfsPath, Location>,
    /// The command that forgets those of them that are absent.
    pub confirmation: String,
}

/// One folder as it is now.
struct Sighting {
    path: PathBuf,
    name: String,
    location: Location,
}

impl Sighting {
    fn of(folder: &Path) -> anyhow::Result<Self> {
        let found = real_path(folder).and_then(|(path, _)| Ok((path, Location::of(folder)?)));
        let (path, location) =
            found.with_context(|| format!("cannot open {}", folder.display()))?;
        Ok(Self { name: state::name_for(&path), path, location })
    }

    fn read(&self, place: &Path) -> anyhow::Result<Option<Record>> {
        use io::ErrorKind::{NotADirectory, NotFound, PermissionDenied};
        match StateFolder::at(place)?.read(&self.name) {
            // A home directory that this user cannot enter holds no record of theirs.
            Err(error) if matches!(error.kind(), NotFound | NotADirectory | PermissionDenied) => {
                Ok(None)
            }
            read => read?.map(|bytes| state::decode(&bytes)).transpose(),
        }
    }

    /// The command that confirms it, whichever user runs that.
    fn confirmation(&self, places: &[PathBuf]) -> String {
        let quoted = |path: &PathBuf| {
            let text = path.to_string_lossy();
            shlex::try_quote(&text).map_or_else(|_| text.to_string(), Into::into)
        };
        let options: String =
            places.iter().map(|at| format!(" --records {}", quoted(at))).collect();
        format!("ourdav confirm-move {}{options}", quoted(&self.path))
    }

    fn inner_disks(&self) -> BTreeMap<VfsPath, Location> {
        let points = mount_points_beneath(&self.path).into_iter();
        points
            .filter(|point| is_mounted(point) == Some(true))
            .filter_map(|point| {
                let inside = point.strip_prefix(&self.path).ok()?.to_str()?.parse().ok()?;
                Some((inside, Location::of(&point).ok()?))
            })
            .collect()
    }

    fn write(&self, place: &Path, inner_disks: BTreeMap<VfsPath, Location>) -> anyhow::Result<()> {
        let (folder, location) = (self.path.to_string_lossy().into(), self.location.clone());
        let record = state::encode(&Record { folder, location, inner_disks });
        let place = StateFolder::open(place, Durability::Synced)?;
        let _turn = place.lock()?;
        Ok(place.write(&self.name, &record)?)
    }
}

impl DiskRecords {
    /// The place of the user or service that runs this process.
    pub fn of_user() -> Self {
        // systemd's StateDirectory=, which is all that a sandboxed service may write.
        let of_service = std::env::var_os("STATE_DIRECTORY")
            .and_then(|list| std::env::split_paths(&list).next())
            .filter(|folder| folder.is_absolute());
        let folders = of_service.into_iter().chain(state::user_folder());
        Self { places: folders.map(|folder| folder.join(FOLDER_NAME)).collect() }
    }

    /// With a place in a server's state folder.
    pub fn and_in_state(mut self, state: Option<&Path>) -> Self {
        self.places.extend(state.map(|folder| folder.join(FOLDER_NAME)));
        self
    }

    /// With the places that a refusal has named.
    pub fn and_in(mut self, places: Vec<PathBuf>) -> Self {
        self.places.extend(places);
        self
    }

    /// A record inside its own folder would be absent with it.
    fn outside(&self, seen: &Sighting) -> Vec<PathBuf> {
        let places = self.places.iter().filter_map(|place| Some(real_path(place).ok()?.0));
        let mut places: Vec<_> = places.filter(|place| !place.starts_with(&seen.path)).collect();
        places.sort();
        places.dedup();
        places
    }

    /// Fails if `folder`, which need not exist, lay on another filesystem before.
    pub fn check(&self, folder: &Path) -> anyhow::Result<()> {
        self.compare(&Sighting::of(folder)?)
    }

    /// Like [`check`](Self::check), but backup disks may take turns at one mount point, so any that
    /// holds a backup will do. Tells whether it is the one that is recorded, or none is.
    pub fn check_for_backup(&self, folder: &Path) -> anyhow::Result<bool> {
        match self.check(folder) {
            Err(error) if !folder.join("FORMAT").exists() => Err(error),
            checked => Ok(checked.is_ok()),
        }
    }

    fn compare(&self, seen: &Sighting) -> anyhow::Result<()> {
        let (mut past, mut places) = (None, Vec::new());
        for place in self.outside(seen) {
            past = match seen.read(&place) {
                Ok(Some(Record { location: old, .. })) if !old.is_same_as(&seen.location) => {
                    Some(format!("it was {old}"))
                }
                Ok(_) => continue,
                Err(error) => Some(format!("the record of where it was is unreadable ({error:#})")),
            };
            places.push(place);
        }
        let Some(past) = past else { return Ok(()) };
        bail!(
            "the disk of {} is absent, or is another one: {past}, and now it would be {}. Mount the disk. \
             If the folder has really moved, confirm that with: {}",
            seen.path.display(),
            seen.location,
            seen.confirmation(&places),
        )
    }

    /// The disks that have been seen inside `folder`.
    pub fn inner_disks(&self, folder: &Path) -> anyhow::Result<BTreeMap<VfsPath, Location>> {
        let (seen, mut disks) = (Sighting::of(folder)?, BTreeMap::new());
        for place in self.outside(&seen) {
            disks.extend(seen.read(&place)?.into_iter().flat_map(|record| record.inner_disks));
        }
        Ok(disks)
    }

    /// Writes down where `folder` lies. Fails if that contradicts a record.
    pub fn remember(&self, folder: &Path) -> anyhow::Result<Remembered> {
        let seen = Sighting::of(folder)?;
        self.compare(&seen)?;
        let read = |place: PathBuf| Ok((seen.read(&place)?.map(|old| old.inner_disks), place));
        let known: Vec<_> =
            self.outside(&seen).into_iter().map(read).collect::<anyhow::Result<_>>()?;
        let earlier = known.iter().flat_map(|(points, _)| points.iter().flatten());
        let is_there = |(point, _): &(&VfsPath, _)| {
            is_mounted(&seen.path.join(&point.as_str()[1..])).is_some()
        };
        let mut inner_disks = seen.inner_disks();
        inner_disks
            .extend(earlier.filter(is_there).map(|(point, disk)| (point.clone(), disk.clone())));
        let mut is_kept = false;
        for (points, place) in known {
            is_kept |= points.as_ref() == Some(&inner_disks)
                || seen.write(&place, inner_disks.clone()).is_ok();
        }
        let confirmation = seen.confirmation(&self.outside(&seen));
        Ok(Remembered { is_kept, inner_disks, confirmation })
    }

    /// Replaces the records of `folder` by where it lies now, and tells where that is.
    pub fn confirm(&self, folder: &Path) -> anyhow::Result<String> {
        let seen = Sighting::of(folder)?;
        let mut places = self.outside(&seen);
        places.retain(|place| !matches!(seen.read(place), Ok(None)));
        ensure!(
            !places.is_empty(),
            "there is no record of {} here; give --records as the refusal says",
            seen.path.display()
        );
        for place in places {
            seen.write(&place, seen.inner_disks())
                .with_context(|| format!("cannot write in {}", place.display()))?;
        }
        Ok(seen.location.to_string())
    }
}
