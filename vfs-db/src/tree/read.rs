use std::collections::BTreeMap;

use vfs_core::backend::{self, Child, Located};
use vfs_core::{Kind, Links, Result, VfsPath};

use super::places;
use crate::catalog::rows::{Past, ROOT, Row, Sweep, leading_number};
use crate::catalog::{Keys, Record, View, damaged, unseal};

/// A page with more members than this gets its whole capacity at once.
const FEW_ROWS: usize = 64;

/// The point in history at which the tree is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Moment {
    Now,
    /// Just after the commit with this sequence number.
    After(u64),
    /// Like `After`, within a folder that was deleted file by file from the commit `since` on. The
    /// members that went then are still there.
    Swept {
        after: u64,
        since: u64,
    },
}

impl Moment {
    /// The last commit that it includes; none for the present.
    pub fn sequence(self) -> Option<u64> {
        match self {
            Self::Now => None,
            Self::After(after) | Self::Swept { after, .. } => Some(after),
        }
    }
}

/// The tree beneath one directory at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Tree<'a> {
    pub view: &'a dyn View,
    pub moment: Moment,
    pub top: u64,
}

/// The row that a path leads to, with the moment and the resolved path at which it was found.
#[derive(Clone)]
pub(crate) struct ResolvedRow {
    pub row: Row,
    pub moment: Moment,
    /// The path as the caller may use it again: free of links and spelled as stored.
    pub path: VfsPath,
    /// In a history view, the path that the row had.
    pub origin: Option<VfsPath>,
}

/// One page of a folder's members in the order of their keys, and the keys of the rest.
pub(crate) struct Members {
    /// Each with false if its content has been dropped.
    pub rows: Vec<(Row, bool)>,
    pub rest: Option<Keys>,
}

/// The rows of [`Members`], and the last key if more may follow.
type Page = (Vec<(Row, bool)>, Option<Vec<u8>>);

impl<'a> Tree<'a> {
    pub fn at(view: &'a dyn View, moment: Moment) -> Self {
        Self { view, moment, top: ROOT }
    }

    pub fn locate(&self, path: &VfsPath, links: Links) -> Result<Located<Row>> {
        if self.moment == Moment::Now && self.top == ROOT {
            self.view.look_ahead(path)?;
        }
        backend::locate(self, path, links)
    }

    /// The row at a located path. The root's is read only here, since few paths end at it.
    pub fn row(&self, at: &Located<Row>) -> Result<Row> {
        match at.path.is_root() && self.top == ROOT {
            true => self.member(0, "")?.ok_or_else(|| damaged("the root is not in the catalog")),
            false => at.existing().cloned(),
        }
    }

    pub fn resolve(&self, path: &VfsPath, links: Links) -> Result<ResolvedRow> {
        let at = self.locate(path, links)?;
        Ok(ResolvedRow { row: self.row(&at)?, moment: self.moment, path: at.path, origin: None })
    }

    pub fn member(&self, parent: u64, name: &str) -> Result<Option<Row>> {
        Ok(self
            .member_or_dropped(parent, name)?
            .and_then(|(row, is_whole)| is_whole.then_some(row)))
    }

    /// A member's row, with false if its content has been dropped. The live row is read before the
    /// past ones, so one that ends meanwhile is not missed.
    pub fn member_or_dropped(&self, parent: u64, name: &str) -> Result<Option<(Row, bool)>> {
        let key = Row::key(parent, name);
        let live = self.view.get::<Row>(&key)?;
        let is_later = |sequence: &u64| live.as_ref().is_none_or(|row| row.born > *sequence);
        let Some(sequence) = self.moment.sequence().filter(is_later) else {
            return Ok(live.map(|row| (row, true)));
        };
        let mut later = Past::keys_of(&key);
        later.pass(&Past::key(&key, sequence));
        let first = self.view.first::<Past>(&later)?.map(|(_, past)| past);
        let mut past = first.filter(|past| past.was_live_at(sequence));
        if past.is_none()
            && let Some(sweep) = self.sweep_of(parent)?
        {
            self.view.each_while(Past::keys_of(&key).reversed(), |_, ended: Past| {
                past = sweep.took(&ended).then_some(ended);
                Ok(past.is_none())
            })?;
        }
        Ok(past.map(|past| (past.row, !past.is_dropped)))
    }

    /// The deletions in `folder` that this tree does not show yet.
    fn sweep_of(&self, folder: u64) -> Result<Option<Sweep>> {
        Ok(match self.moment {
            Moment::Swept { .. } => places::get(self.view, folder)?.and_then(|place| place.sweep),
            _ => None,
        })
    }

    /// Whether what was at `path`, or a folder on the way to it, has been dropped from history.
    pub fn has_dropped(&self, path: &VfsPath) -> Result<bool> {
        let mut parent = self.top;
        for name in path.segments() {
            match self.member_or_dropped(parent, name)? {
                Some((row, true)) if row.is_dir() => parent = row.id,
                found => return Ok(found.is_some_and(|(_, is_whole)| !is_whole)),
            }
        }
        Ok(false)
    }

    pub fn member_keys(folder: u64) -> Keys {
        Keys::prefixed(&folder.to_be_bytes())
    }

    /// About `limit` of the members with these keys.
    pub fn members(&self, keys: &Keys, limit: usize) -> Result<Members> {
        let (rows, last) = match self.moment.sequence() {
            None => self.live_members(keys, limit)?,
            Some(sequence) => self.past_members(sequence, keys, limit)?,
        };
        // Past the name's past rows as well, which sort right after it.
        let rest = last.map(|last| Keys { start: [&last[..], &[1]].concat(), ..keys.clone() });
        Ok(Members { rows, rest })
    }

    fn live_members(&self, keys: &Keys, limit: usize) -> Result<Page> {
        let (mut rows, mut last) = (Vec::new(), None);
        self.view.scan_raw(Row::TABLE, keys, limit, &mut |key, value| {
            // Rows are large, and growing step by step would move them all once more.
            if rows.len() == FEW_ROWS {
                rows.reserve_exact(limit - FEW_ROWS);
            }
            rows.push((unseal(key, value)?, true));
            last = (rows.len() == limit).then(|| key.to_vec());
            Ok(())
        })?;
        Ok((rows, last))
    }

    fn past_members(&self, sequence: u64, keys: &Keys, limit: usize) -> Result<Page> {
        let (live, mut rows) = (self.view.page::<Row>(keys, limit)?, BTreeMap::<Vec<u8>, _>::new());
        let mut last = live.last().filter(|_| live.len() == limit).map(|(key, _)| key.clone());
        let end = last.as_ref().map_or(keys.end.clone(), |last| Past::keys_of(last).end);
        let sweep = self.sweep_of(leading_number(&keys.start))?;
        self.view.each_while(Keys { end, ..keys.clone() }, |key, past: Past| {
            // A page ends after the last row of a name, since that may be the one that counts.
            if rows.len() == limit && !rows.contains_key(Past::row_key(key)) {
                last = rows.keys().next_back().cloned();
                return Ok(false);
            }
            if past.was_live_at(sequence) || sweep.as_ref().is_some_and(|it| it.took(&past)) {
                rows.insert(Past::row_key(key).to_vec(), (past.row, !past.is_dropped));
            }
            Ok(true)
        })?;
        let is_due = |(key, row): &(Vec<u8>, Row)| {
            row.born <= sequence && last.as_ref().is_none_or(|last| key <= last)
        };
        rows.extend(live.into_iter().filter(is_due).map(|(key, row)| (key, (row, true))));
        Ok((rows.into_values().collect(), last))
    }

    /// Visits every member of a folder; `visit` may change the catalog.
    pub fn each_member(
        &self,
        folder: u64,
        mut visit: impl FnMut(Row, bool) -> Result<()>,
    ) -> Result<()> {
        let mut rest = Some(Self::member_keys(folder));
        while let Some(keys) = rest {
            let members = self.members(&keys, 256)?;
            members.rows.into_iter().try_for_each(|(row, is_whole)| visit(row, is_whole))?;
            rest = members.rest;
        }
        Ok(())
    }
}

impl backend::Tree for Tree<'_> {
    type Node = Row;

    fn root(&self) -> Result<Row> {
        Ok(Row::new(Kind::Directory, self.top, std::time::UNIX_EPOCH))
    }

    fn child(&self, directory: &Row, name: &str) -> Result<Option<Child<Row>>> {
        let child = |row: Row| Child {
            name: row.name.clone(),
            kind: row.kind,
            target: row.target.clone(),
            node: row,
        };
        Ok(self.member(directory.id, name)?.map(child))
    }

    fn absolute<'t>(&self, target: &'t str) -> Option<&'t str> {
        (self.top == ROOT).then_some(target)
    }
}
