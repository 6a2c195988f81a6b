//! The earlier contents of a path, whichever files and folders held them.

use std::ops::Range;

use vfs_core::history::names;
use vfs_core::{Kind, Result, VfsPath};

use crate::catalog::View;
use crate::catalog::rows::{Past, ROOT, Row};
use crate::tree::{Moment, ResolvedRow};

/// The newest rows of one name that are looked at. Older ones are still reached by time.
const MAX_ROWS: usize = 20_000;

/// A row, the commits during which it was at the path in question, and its path when it ended.
struct Stay {
    row: Row,
    span: Range<u64>,
    ended_at: Option<VfsPath>,
}

/// Every row of one name in one folder, newest first.
fn rows_of(view: &dyn View, parent: u64, name: &str) -> Result<Vec<Stay>> {
    let key = Row::key(parent, name);
    let mut stays = Vec::from_iter(view.get::<Row>(&key)?.map(|row| Stay {
        span: row.born..u64::MAX,
        row,
        ended_at: None,
    }));
    view.each_while(Past::keys_of(&key).reversed(), |_, past: Past| {
        let span = past.row.born..past.died.sequence;
        stays.extend((!past.is_dropped).then_some(Stay {
            row: past.row,
            span,
            ended_at: Some(past.path),
        }));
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

/// The versions of `path`, oldest first, as members of the view at `top`.
/// None if nothing was ever there.
pub(super) fn of(
    view: &dyn View,
    path: &VfsPath,
    top: &VfsPath,
) -> Result<Option<Vec<ResolvedRow>>> {
    let mut stays = Vec::new();
    for (parent, while_there) in
        folders_ever_at(view, &path.parent().unwrap_or_else(VfsPath::root))?
    {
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
    if stays.is_empty() {
        return Ok(None);
    }
    // Newest first, so that of equal contents the last row stands, with its final properties.
    stays.sort_by_key(|stay| (std::cmp::Reverse(stay.span.end), stay.ended_at.is_some()));
    let mut seen = std::collections::HashSet::new();
    // Empty content is never a version: Finder, Explorer and davfs2 store it before every upload.
    stays.retain(|stay| {
        stay.row.kind == Kind::File && stay.row.size > 0 && seen.insert(stay.row.born)
    });
    stays.dedup_by_key(|stay| stay.row.content);
    let earlier = stays.into_iter().filter(|stay| stay.span.end != u64::MAX).rev();
    let resolved_rows = earlier.map(|Stay { mut row, span, ended_at }| {
        row.name = names::version(&row.name, row.stored, row.born, row.author.as_deref());
        let origin = Some(ended_at.unwrap_or_else(|| path.clone()));
        Ok(ResolvedRow {
            path: top.join(&row.name)?,
            row,
            moment: Moment::After(span.start),
            origin,
        })
    });
    resolved_rows.collect::<Result<_>>().map(Some)
}
