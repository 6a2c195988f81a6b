//! The grammar of the paths beneath the reserved name.

use std::time::SystemTime;

use super::names;
use crate::{Error, ErrorKind, RESERVED_NAME, Result, VfsPath};

/// What the first two names after `FOLDER/.ourdav` select.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum View {
    /// No name: the list of the views that this storage has.
    Index,
    /// `versions`: the names that have versions.
    AllVersions,
    /// `versions/NAME`
    Versions(String),
    /// `trash`
    Trash,
    /// `trash/NAME`
    TrashItem(String),
    /// `snapshots`
    Snapshots,
    /// `snapshots/NAME`
    Snapshot(String),
    /// `at`, which lists nothing.
    Moments,
    /// `at/TIME`
    Moment(SystemTime),
}

impl View {
    /// The path of this view of `folder`.
    pub fn of(&self, folder: &VfsPath) -> Result<VfsPath> {
        let top = folder.join(RESERVED_NAME)?;
        match self {
            Self::Index => Ok(top),
            Self::AllVersions => top.join("versions"),
            Self::Versions(name) => Self::AllVersions.of(folder)?.join(name),
            Self::Trash => top.join("trash"),
            Self::TrashItem(name) => Self::Trash.of(folder)?.join(name),
            Self::Snapshots => top.join("snapshots"),
            Self::Snapshot(name) => Self::Snapshots.of(folder)?.join(name),
            Self::Moments => top.join("at"),
            Self::Moment(time) => Self::Moments.of(folder)?.join(&names::exact_moment(*time)),
        }
    }
}

/// A path through [`RESERVED_NAME`], taken apart. Its parts are pinned if the path was.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ViewPath {
    /// The folder whose past it shows.
    pub folder: VfsPath,
    /// The view.
    pub view: View,
    /// The rest of the path, within the view.
    pub within: VfsPath,
}

impl ViewPath {
    /// Fails with [`ErrorKind::NotFound`] for a path that names no view.
    pub fn parse(path: &VfsPath) -> Result<Self> {
        let missing = || Error::new(ErrorKind::NotFound, path);
        let depth = path.reserved_at().ok_or_else(missing)?;
        let view = match path.segments().skip(depth + 1).take(2).collect::<Vec<_>>()[..] {
            [] => View::Index,
            ["versions"] => View::AllVersions,
            ["versions", name] => View::Versions(name.into()),
            ["trash"] => View::Trash,
            ["trash", name] => View::TrashItem(name.into()),
            ["snapshots"] => View::Snapshots,
            ["snapshots", name] => View::Snapshot(name.into()),
            ["at"] => View::Moments,
            ["at", time] => View::Moment(names::parse_moment(time).ok_or_else(|| {
                missing().because("a moment is written like 2026-01-31T09-30-00Z")
            })?),
            _ => return Err(missing()),
        };
        Ok(Self { folder: path.take(depth), view, within: path.skip(depth + 3) })
    }

    /// The folder and the name in the path of a whole trash item.
    pub fn parse_trash_item(path: &VfsPath) -> Result<(VfsPath, String)> {
        match Self::parse(path) {
            Ok(Self { folder, view: View::TrashItem(name), within }) if within.is_root() => {
                Ok((folder, name))
            }
            _ => Err(path.error(ErrorKind::NotFound, "it is not an item of a trash")),
        }
    }
}
