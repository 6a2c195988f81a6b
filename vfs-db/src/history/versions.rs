//! The earlier contents of a file under all its names, and of the files that had its name before.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet, hash_map};
use std::ops::Range;

use vfs_core::history::{Version, View as Selected, names};
use vfs_core::{Detail, Kind, Links, Result, VfsPath, fold_name};

use super::{lineage, views};
use crate::catalog::View;
use crate::catalog::rows::{Departure, Descent, EndReason, Past, ROOT, Row};
use crate::tree::{Finder, Moment, ResolvedRow, Tree, places};

/// The newest rows of one file that are looked at. Older ones are still reached by time.
const MAX_ROWS: usize = 20_000;

/// A row, and the commits during which it was at the path in question.
#[derive(Clone)]
struct Stay {
    row: Row,
    span: Range<u64>,
    /// Its path when it ended, if that counts instead of the path in question.
    ended_at: Option<VfsPath>,
    /// Why and when it ended.
    end: Option<(EndReason, u64)>,
    is_dropped: bool,
}

/// Every row of one name in one folder, newest first.
fn rows_of(view: &dyn View, parent: u64, name: &str) -> Result<Vec<Stay>> {
    let key = Row::key(parent, name);
    let mut stays = Vec::from_iter(view.get::<Row>(&key)?.map(|row| Stay {
        span: row.born..u64::MAX,
        row,
        ended_at: None,
        end: None,
        is_dropped: false,
    }));
    view.each_while(Past::keys_of(&key).reversed(), |_, past: Past| {
        stays.push(Stay {
            span: past.row.born..past.died.sequence,
            row: past.row,
            ended_at: Some(past.path),
            end: Some((past.end_reason, past.died.sequence)),
            is_dropped: past.is_dropped,
        });
        Ok(stays.len() < MAX_ROWS)
    })?;
    Ok(stays)
}

fn overlap(one: &Range<u64>, other: &Range<u64>) -> Range<u64> {
    one.start.max(other.start)..one.end.min(other.end)
}

/// The id of each directory that was ever at `path`, with when.
pub(super) fn folders_ever_at(view: &dyn View, path: &VfsPath) -> Result<Vec<(u64, Range<u64>)>> {
    let mut folders = vec![(ROOT, 0..u64::MAX)];
    for name in path.segments() {
        let mut below: Vec<(u64, Range<u64>)> = Vec::new();
        for (parent, while_there) in folders {
            for stay in rows_of(view, parent, name)?.into_iter().filter(|stay| stay.row.is_dir()) {
                let span = overlap(&stay.span, &while_there);
                match below.last_mut() {
                    _ if span.is_empty() => {}
                    // The same directory, before a change of its properties.
                    Some((id, later)) if *id == stay.row.id && later.start == span.end => {
                        later.start = span.start
                    }
                    _ => below.push((stay.row.id, span)),
                }
            }
            below.truncate(MAX_ROWS);
        }
        folders = below;
    }
    Ok(folders)
}

/// The rows that were at `path`, or under its name in the folder that is there now. Newest first.
fn stays_at(view: &dyn View, path: &VfsPath) -> Result<Vec<Stay>> {
    let mut stays = Vec::new();
    let parent = path.parent().unwrap_or_else(VfsPath::root);
    for (parent, while_there) in folders_ever_at(view, &parent)? {
        for mut stay in rows_of(view, parent, path.name())? {
            let span = overlap(&stay.span, &while_there);
            if !span.is_empty() {
                stays.push(Stay { span, ended_at: None, ..stay });
            } else if while_there.end == u64::MAX {
                // From before the folder was given its present path: history moves with it.
                stay.span.end = stay.span.end.min(while_there.start);
                stays.push(stay);
            }
        }
        if stays.len() >= MAX_ROWS {
            break;
        }
    }
    sort(&mut stays);
    Ok(stays)
}

fn sort(stays: &mut [Stay]) {
    stays.sort_by_key(|stay| (Reverse(stay.span.end), stay.ended_at.is_some()));
}

/// Adds to `line` the files that one of its files has replaced, among the `stays` of one name.
fn extend_line(line: &mut HashSet<u64>, stays: &[Stay]) {
    let mut births = HashSet::new();
    for Stay { row, end, .. } in stays {
        let is_replaced = end.is_some_and(|(reason, died)| {
            matches!(reason, EndReason::Replaced | EndReason::Updated) && births.contains(&died)
        });
        if line.contains(&row.id) || is_replaced {
            line.insert(row.id);
            births.insert(row.born);
        }
    }
}

/// The files whose rows count as versions of one file.
struct Line {
    /// Its own id, and those of the files that it has replaced or was restored from.
    ids: HashSet<u64>,
    /// The descents that lead to the latter, by the id of their original.
    descents: HashMap<u64, Descent>,
}

impl Line {
    /// The line of the file `id`. Adds its rows under other names to the `stays` at its path.
    fn trace(view: &dyn View, id: u64, stays: &mut Vec<Stay>) -> Result<Self> {
        let mut line = Self { ids: HashSet::from([id]), descents: HashMap::new() };
        // What a file has come to hold after it was moved away is no part of this name's past.
        let left = stays.iter().find(|stay| stay.row.id == id).map_or(0, |stay| stay.span.end);
        let (mut names, mut asked, at_path) =
            (former_names(view, id)?, HashSet::new(), stays.len());
        loop {
            extend_line(&mut line.ids, &stays[..at_path]);
            let unasked = line.ids.iter().filter(|&&id| asked.insert(id));
            let keys = Vec::from_iter(unasked.map(|&id| Descent::key(id)));
            for descent in view.get_all::<Descent>(&keys)?.into_iter().flatten() {
                line.ids.insert(descent.original);
                line.descents.insert(descent.original, descent);
                names.extend(places::get(view, descent.original)?.map(|it| (it.parent, it.name)));
                names.extend(former_names(view, descent.original)?);
            }
            // Names are read only once no more originals turn up, since those often share them.
            if !keys.is_empty() {
                continue;
            } else if names.is_empty() {
                return Ok(line);
            }
            let mut seen = HashSet::new();
            for (parent, name) in names.drain(..) {
                if stays.len() < MAX_ROWS && seen.insert(Row::key(parent, &name)) {
                    let rows = rows_of(view, parent, &name)?;
                    extend_line(&mut line.ids, &rows);
                    stays.extend(rows.into_iter().filter(|stay| line.has_version(stay, left)));
                }
            }
        }
    }

    /// Whether a stay is one of its versions that had ended by the commit `last`.
    fn has_version(&self, stay: &Stay, last: u64) -> bool {
        let last = self.descents.get(&stay.row.id).map_or(last, |it| it.until.min(last));
        self.ids.contains(&stay.row.id)
            && stay.end.is_some_and(|(_, died)| died <= last)
            && !self.is_left_behind(stay)
    }

    /// Whether a stay is of an original, but not shared with its copy. That includes a last content
    /// from after the restored state, which the trash shows and erasing takes.
    fn is_left_behind(&self, Stay { row, end, .. }: &Stay) -> bool {
        self.descents.get(&row.id).is_some_and(|descent| {
            let is_shared = |(reason, died)| descent.shares(row, reason, died);
            row.born > descent.state && !end.is_some_and(is_shared)
        })
    }
}

/// The parent id and name of each place that an entry has left.
fn former_names(view: &dyn View, id: u64) -> Result<Vec<(u64, String)>> {
    let names = lineage::former_names(view, id)?.into_iter();
    Ok(names.map(|former| (former.parent, former.path.name().to_owned())).collect())
}

/// Whose a version is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kinship {
    /// The file's that has the name, or had it last.
    Own,
    /// An earlier file's that is gone.
    Earlier,
    /// That of an earlier file which has its versions under another name now.
    MovedOn,
}

/// All that the versions view of one path can show.
pub(crate) struct Versions {
    path: VfsPath,
    /// Newest first, so that of equal contents the last row stands, with its final properties.
    stays: Vec<(Stay, Kinship)>,
}

impl Versions {
    /// None if nothing was ever at `path`.
    pub fn of(view: &dyn View, path: &VfsPath) -> Result<Option<Self>> {
        let stays = stays_at(view, path)?;
        let Some(newest) = stays.iter().find(|stay| !stay.is_dropped) else { return Ok(None) };
        let id = newest.row.id;
        Self::of_file(view, path, id, stays).map(Some)
    }

    fn of_file(view: &dyn View, path: &VfsPath, id: u64, mut stays: Vec<Stay>) -> Result<Self> {
        let is_live = stays.first().is_some_and(|stay| stay.span.end == u64::MAX);
        let line = Line::trace(view, id, &mut stays)?;
        sort(&mut stays);
        let mut births = HashSet::new();
        // Empty content is never a version: Finder, Explorer and davfs2 store it before every upload.
        stays.retain(|Stay { row, is_dropped, .. }| {
            row.kind == Kind::File && row.size > 0 && !is_dropped && births.insert(row.born)
        });

        let (mut finder, mut others) = (Finder::new(view), HashMap::new());
        finder.prefetch(stays.iter().map(|stay| stay.row.id))?;
        for other in stays.iter().map(|stay| stay.row.id).filter(|id| !line.ids.contains(id)) {
            if let hash_map::Entry::Vacant(slot) = others.entry(other) {
                let has_moved_on = match finder.place(other)?.filter(|_| is_live) {
                    Some(place) if place.ended.is_some() => place.left_for.is_some(),
                    Some(place) => place.arrival.is_some() && finder.live(other)?.is_some(),
                    None => false,
                };
                slot.insert(if has_moved_on { Kinship::MovedOn } else { Kinship::Earlier });
            }
        }
        let with_kinship = |stay: Stay| {
            let own = if line.is_left_behind(&stay) { Kinship::Earlier } else { Kinship::Own };
            let kinship = others.get(&stay.row.id).copied().unwrap_or(own);
            (stay, kinship)
        };
        Ok(Self { path: path.clone(), stays: stays.into_iter().map(with_kinship).collect() })
    }

    /// The stays whose content differs from that of the next among those of the same `group`.
    fn distinct<G: Eq + std::hash::Hash>(
        &self,
        group: impl Fn(Kinship) -> G,
    ) -> impl Iterator<Item = &(Stay, Kinship)> {
        let (mut newer, mut newer_own) = (HashMap::new(), None);
        self.stays.iter().filter(move |(stay, kinship)| {
            let content = stay.row.content;
            let repeats_own =
                *kinship == Kinship::Own && newer_own.replace(content) == Some(content);
            let repeats = newer.insert(group(*kinship), content) == Some(content);
            !repeats && !repeats_own && stay.span.end != u64::MAX
        })
    }

    fn resolve(&self, stay: &Stay, top: &VfsPath) -> Result<ResolvedRow> {
        let row = Row { name: name_of(&stay.row), ..stay.row.clone() };
        let origin = Some(stay.ended_at.as_ref().unwrap_or(&self.path).clone());
        Ok(ResolvedRow {
            path: top.join(&row.name)?,
            row,
            moment: Moment::After(stay.span.start),
            origin,
        })
    }

    /// The members of the view at `top`, oldest first.
    pub fn listed(&self, top: &VfsPath) -> Result<Vec<ResolvedRow>> {
        let stays = self.distinct(|kinship| kinship == Kinship::MovedOn);
        let stays: Vec<_> = stays.filter(|(_, kinship)| *kinship != Kinship::MovedOn).collect();
        stays.into_iter().rev().map(|(stay, _)| self.resolve(stay, top)).collect()
    }

    /// The version at `within` in the view at `top`, whether or not it is listed.
    pub fn find(&self, top: &VfsPath, within: &VfsPath) -> Result<Option<ResolvedRow>> {
        let wanted = fold_name(&within.as_str()[1..]);
        let mut earlier = self.stays.iter().filter(|(stay, _)| stay.span.end != u64::MAX);
        let found = earlier.find(|(stay, _)| fold_name(&name_of(&stay.row)) == wanted);
        found.map(|(stay, _)| self.resolve(stay, top)).transpose()
    }

    /// Every version, newest first. `view_of` gives the path in whose view a stay is found.
    fn records(&self, view: &dyn View, view_of: impl Fn(&Stay) -> VfsPath) -> Result<Vec<Version>> {
        let (mut rows, mut facts) = (Vec::new(), Vec::new());
        for (stay, kinship) in self.distinct(|kinship| kinship == Kinship::Own) {
            let path = view_of(stay);
            let folder = path.parent().unwrap_or_else(VfsPath::root);
            let row = self.resolve(stay, &Selected::Versions(path.name().into()).of(&folder)?)?;
            facts.push((row.path.clone(), row.row.stored, *kinship));
            rows.push(row);
        }
        let (entries, mut finder) =
            (views::entries_of(view, rows, Detail::Basic)?, Finder::new(view));
        let record = |(mut entry, (path, saved, kinship))| {
            finder.trace(&mut entry)?;
            let mut version = Version::new(path, entry, saved);
            version.is_of_earlier_file = kinship != Kinship::Own;
            Ok(version)
        };
        entries.into_iter().zip(facts).map(record).collect()
    }
}

fn name_of(row: &Row) -> String {
    names::version(&row.name, row.stored, row.born, row.author.as_deref())
}

/// Like [`History::versions`](vfs_core::history::History::versions).
pub(crate) fn all(view: &dyn View, path: &VfsPath) -> Result<Vec<Version>> {
    let path = Tree::at(view, Moment::Now).locate(path, Links::Follow)?.path;
    let versions = Versions::of(view, &path)?;
    versions.map_or(Ok(Vec::new()), |versions| versions.records(view, |_| path.clone()))
}

/// The versions of the file that left the store for the path `outer`, alone or with a folder.
pub(crate) fn of_departed(view: &dyn View, outer: &VfsPath) -> Result<Vec<Version>> {
    let keys: Vec<_> =
        (1..=outer.depth()).map(|depth| Departure::key(&outer.take(depth))).collect();
    for (index, departure) in view.get_all::<Departure>(&keys)?.into_iter().enumerate().rev() {
        let place = departure.map_or(Ok(None), |it| Finder::new(view).place(it.id))?;
        let Some((ended, place)) = place.and_then(|place| Some((place.ended?, place))) else {
            continue;
        };
        let key = Past::key(&Row::key(place.parent, &place.name), ended);
        let Some(top) = view.get::<Past>(&key)? else { continue };
        let path = top.path.concat(&outer.skip(index + 1))?;
        let at = Tree::at(view, Moment::After(ended - 1)).locate(&path, Links::Keep)?;
        if let Some(file) = at.node() {
            let versions = Versions::of_file(view, &path, file.id, stays_at(view, &path)?)?;
            let view_of = |stay: &Stay| stay.ended_at.as_ref().unwrap_or(&path).clone();
            let mut records = versions.records(view, view_of)?;
            records.retain(|version| !version.is_of_earlier_file);
            return Ok(records);
        }
    }
    Ok(Vec::new())
}
