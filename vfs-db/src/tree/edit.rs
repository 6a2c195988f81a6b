//! The steps from which every change is made. They keep rows, history, events and counts in step.

use std::sync::LazyLock;
use std::time::SystemTime;

use vfs_core::backend::{Located, decode_properties, encode_properties};
use vfs_core::history::Actor;
use vfs_core::{Error, ErrorKind, Kind, Links, Properties, RESERVED_NAME, Result, Update, VfsPath};

use super::ledger::{Ledger, add, subtract};
use super::losses::{self, Loss};
use super::{Finder, Moment, Tree, places};
use crate::catalog::rows::*;
use crate::catalog::{Transaction, View, inline_bytes};

/// An id is the commit's sequence number followed by this many bits of a counter.
const ID_BITS: u32 = 24;
/// Bounds the memory of a transaction over a large tree.
const GATHERED_CHANGES: usize = 8192;

static OWNER: LazyLock<(u32, u32)> =
    LazyLock::new(|| (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw()));

/// One change to the tree, within a transaction. It gathers changes to shared counts until
/// [`finish`](Self::finish).
pub(crate) struct Edit<'a> {
    pub transaction: &'a dyn Transaction,
    /// Who makes the change.
    pub actor: Option<Actor>,
    /// What its events are recorded as, where their rows do not tell.
    pub cause: Option<Cause>,
    /// The event that took the entry which is placed next from its previous name.
    pub departure: Option<EventKey>,
    stamp: Option<Stamp>,
    ids: u64,
    events: u32,
    ledger: Ledger,
    loss: Option<Loss>,
}

/// A name in a live folder.
#[derive(Clone)]
pub(crate) struct Slot {
    /// The ids of the folders above it, from the root down.
    ancestors: Vec<u64>,
    pub path: VfsPath,
}

impl Slot {
    pub fn root() -> Self {
        Self { ancestors: Vec::new(), path: VfsPath::root() }
    }

    /// The place of a located path whose parent exists.
    pub fn of(at: &Located<Row>) -> Self {
        Self { ancestors: at.ancestors().map(|row| row.id).collect(), path: at.path.clone() }
    }

    /// A name in the directory `id`, which is in this slot.
    pub fn child(&self, id: u64, name: &str) -> Result<Self> {
        Ok(Self { ancestors: [&self.ancestors[..], &[id]].concat(), path: self.path.join(name)? })
    }

    /// Whether its path still leads through the same folders.
    pub fn is_in(&self, tree: &Tree) -> bool {
        tree.locate(&self.path, Links::Keep)
            .is_ok_and(|at| Self::of(&at).ancestors == self.ancestors)
    }

    pub fn parent(&self) -> u64 {
        self.ancestors.last().copied().unwrap_or(0)
    }
}

impl<'a> Edit<'a> {
    pub fn new(transaction: &'a dyn Transaction) -> Self {
        let (actor, cause, departure, stamp, ids, events, ledger, loss) = Default::default();
        Self { transaction, actor, cause, departure, stamp, ids, events, ledger, loss }
    }

    pub fn view(&self) -> &'a dyn View {
        self.transaction
    }

    pub fn tree(&self) -> Tree<'a> {
        Tree::at(self.view(), Moment::Now)
    }

    /// This change's number and time. They are drawn at the first call, which must come after all
    /// locks.
    pub fn stamp(&mut self) -> Result<Stamp> {
        let stamp = self.stamp.map_or_else(|| self.transaction.stamp(), Ok)?;
        Ok(*self.stamp.insert(stamp))
    }

    /// Locks the paths as typed, then the paths that they resolve to, until what `find` gives stays
    /// the same.
    pub fn lock<const N: usize>(
        &self,
        typed: [&VfsPath; N],
        find: impl Fn(&Tree) -> Result<[Located<Row>; N]>,
    ) -> Result<[Located<Row>; N]> {
        let mut locked = typed.map(VfsPath::folded);
        loop {
            self.transaction.lock(&locked, false)?;
            let found = find(&self.tree())?;
            let resolved = found.each_ref().map(|at| at.path.folded());
            if resolved == locked {
                return Ok(found);
            }
            locked = resolved;
        }
    }

    pub fn lock_one(&self, path: &VfsPath, links: Links) -> Result<Located<Row>> {
        self.lock([path], |tree| Ok([tree.locate(path, links)?])).map(|[at]| at)
    }

    /// Locks history: shared to read past rows, and exclusively to erase them.
    pub fn lock_history(&self, is_shared: bool) -> Result<()> {
        self.transaction.lock(&[VfsPath::root().join(RESERVED_NAME)?], is_shared)
    }

    pub fn new_id(&mut self) -> Result<u64> {
        self.ids += 1;
        if self.ids >> ID_BITS != 0 {
            let cause = format!("one change makes fewer than {} entries", 1u64 << ID_BITS);
            return Err(Error::from(ErrorKind::NoSpace).because(cause));
        }
        Ok(self.stamp()?.sequence << ID_BITS | self.ids)
    }

    /// The commit that made an id.
    pub fn commit_of(id: u64) -> u64 {
        id >> ID_BITS
    }

    pub fn new_row(&mut self, kind: Kind) -> Result<Row> {
        let mut row = Row::new(kind, self.new_id()?, SystemTime::now());
        (row.owner, row.group) = *OWNER;
        row.stored = self.stamp()?.time;
        Ok(row)
    }

    /// Makes the folder for a new directory's row, which the caller goes on to place.
    pub fn new_folder(&mut self, row: &Row, beneath: Tally) {
        let change = FolderChange {
            is_new: true,
            beneath,
            modified: Some(row.modified),
            ..Default::default()
        };
        self.ledger.folders.insert(row.id, change);
    }

    pub fn set_folder_time(&mut self, id: u64, modified: SystemTime) {
        self.ledger.folders.entry(id).or_default().modified = Some(modified);
    }

    pub fn mark_members_changed(&mut self, id: u64) {
        self.ledger.folders.entry(id).or_default().members_changed = true;
    }

    /// Adds `change` to what lies beneath each of these folders, and gives them a new revision.
    pub fn count_beneath(&mut self, folders: impl Iterator<Item = u64>, change: Tally) {
        for id in folders {
            let gathered = self.ledger.folders.entry(id).or_default();
            gathered.revision = fastrand::u64(1..);
            gathered.beneath = gathered.beneath.plus(change);
        }
    }

    /// A directory's row with its present time, and what lies beneath it.
    pub fn with_folder(&self, mut row: Row) -> Result<(Row, Tally)> {
        if !row.is_dir() {
            return Ok((row, Tally::default()));
        }
        let gathered = self.ledger.folders.get(&row.id);
        let stored = match gathered.is_some_and(|change| change.is_new) {
            true => None,
            false => self.view().get::<Folder>(&row.id.to_be_bytes())?,
        };
        let modified =
            gathered.and_then(|change| change.modified).or(stored.as_ref().map(|f| f.modified));
        row.modified = modified.unwrap_or(row.modified);
        let beneath = stored.map(|folder| folder.beneath).unwrap_or_default();
        Ok((row, beneath.plus(gathered.map(|change| change.beneath).unwrap_or_default())))
    }

    /// Replaces what is in a slot. The `old` row becomes history; either may be absent.
    pub fn set(
        &mut self,
        slot: &Slot,
        old: Option<(Row, EndReason)>,
        new: Option<Row>,
    ) -> Result<()> {
        let (stamp, key) = (self.stamp()?, Row::key(slot.parent(), slot.path.name()));
        let is_update =
            old.as_ref().is_some_and(|(_, end_reason)| *end_reason == EndReason::Updated);
        let mut event = Event {
            time: stamp.time,
            path: Some(slot.path.clone()),
            ended_in: old.as_ref().map(|_| slot.parent()),
            folder_left: !is_update && old.as_ref().is_some_and(|(row, _)| row.is_dir()),
            folder_came: !is_update && new.as_ref().is_some_and(Row::is_dir),
            deed: self.deed(slot, old.as_ref(), new.as_ref()),
            arrival: None,
        };
        let (event_key, departure) = (self.next_event()?, self.departure.take());
        let mut change = Tally::default();
        let (old_id, new_id) =
            (old.as_ref().map(|(row, _)| row.id), new.as_ref().map(|row| row.id));
        // Content that is replaced by its equal keeps its age, by which history is thinned.
        let first_stored = old.as_ref().filter(|_| is_update).map(|(row, _)| row.stored);
        if let Some((row, end_reason)) = old {
            if old_id != new_id && end_reason != EndReason::Moved {
                places::end(self, slot, &row, None)?;
            }
            self.departure = (end_reason == EndReason::Moved).then_some(event_key);
            let (row, beneath) = self.with_folder(row)?;
            change = Tally::of(&row, beneath).negated();
            self.retire(&key, row, end_reason, &slot.path, beneath)?;
        }
        match new {
            Some(row) => {
                let (mut row, beneath) = self.with_folder(row)?;
                change = change.plus(Tally::of(&row, beneath));
                slot.path.name().clone_into(&mut row.name);
                if old_id != new_id && Self::commit_of(row.id) != stamp.sequence {
                    let earlier = places::arrive(self, slot, &row, departure.and(Some(event_key)))?;
                    event.arrival = departure.map(|left| Arrival { left, earlier });
                }
                row.stored = first_stored.map_or(row.stored, |first| first.min(row.stored));
                self.insert(slot.parent(), row)?;
            }
            None => self.transaction.delete::<Row>(&key)?,
        }
        self.count_beneath(slot.ancestors.iter().copied(), change);
        if !is_update {
            let parent = self.ledger.folders.entry(slot.parent()).or_default();
            (parent.members_changed, parent.modified) = (true, Some(SystemTime::now()));
        }
        self.transaction.put(&event_key.to_bytes(), &event)?;
        self.events += 1;
        Ok(())
    }

    /// The key that the next event gets.
    pub fn next_event(&mut self) -> Result<EventKey> {
        Ok(EventKey { sequence: self.stamp()?.sequence, index: self.events })
    }

    fn deed(&self, slot: &Slot, old: Option<&(Row, EndReason)>, new: Option<&Row>) -> Option<Deed> {
        let cause = self.cause.unwrap_or_else(|| Cause::of(old.map(|(_, reason)| *reason)));
        let Row { id, kind, .. } = *new.or(old.map(|(row, _)| row))?;
        Some(Deed { cause, actor: self.actor.clone(), parent: slot.parent(), id, kind })
    }

    /// Moves a live row into history. The past row takes over its references.
    fn retire(
        &mut self,
        key: &[u8],
        row: Row,
        end_reason: EndReason,
        path: &VfsPath,
        beneath: Tally,
    ) -> Result<()> {
        let cost = if matches!(end_reason, EndReason::Replaced | EndReason::Removed) {
            Tally::of(&row, beneath).bytes
        } else {
            0
        };
        let (died, event, path) = (self.stamp()?, self.events, path.clone());
        let (actor, is_dropped, is_hidden) = (self.actor.clone(), false, false);
        let past = Past { row, died, event, end_reason, path, cost, is_dropped, actor, is_hidden };
        let past_key = Past::key(key, died.sequence);
        self.transaction.put(&past_key, &past)?;
        if past.is_in_trash() {
            self.transaction.put(&past.trash_key(), &Trashed { past_key: past_key.into() })?;
        }
        add(&mut self.ledger.totals.past_rows, 1);
        add(&mut self.ledger.totals.history_bytes, cost);
        Ok(())
    }

    /// Writes a row with its references and place, and nothing else: for the members of a new folder.
    pub fn insert(&mut self, parent: u64, mut row: Row) -> Result<()> {
        row.born = self.stamp()?.sequence;
        if Self::commit_of(row.id) == row.born && parent != STAGES {
            places::begin(self, parent, &row)?;
        }
        self.refer(&row, 1)?;
        self.transaction.put(&Row::key(parent, &row.name), &row)
    }

    /// Counts a row's references in or out.
    pub fn refer(&mut self, row: &Row, change: i64) -> Result<()> {
        row.references().for_each(|hash| self.refer_to_chunk(hash, change));
        if row.is_dir() {
            self.ledger.folders.entry(row.id).or_default().references += change;
        }
        let sequence = self.stamp()?.sequence;
        if self.ledger.chunks.len() >= GATHERED_CHANGES {
            self.ledger.apply_chunks(self.transaction, sequence)?;
        }
        if self.ledger.folders.len() >= GATHERED_CHANGES {
            let finished = self
                .ledger
                .folders
                .extract_if(.., |_, change| change.is_new && change.references > 0);
            Ledger::apply_folders(self.transaction, finished.collect(), sequence)?;
        }
        Ok(())
    }

    pub fn refer_to_chunk(&mut self, hash: Hash, change: i64) {
        self.ledger.chunks.entry(hash).or_default().references += change;
    }

    /// Enters a chunk that was just stored. If nothing refers to it, it is garbage.
    pub fn add_chunk(&mut self, hash: Hash, chunk: Chunk) {
        self.ledger.chunks.entry(hash).or_default().fresh = Some(chunk);
    }

    /// Gives chunks the second address, if they still have the first.
    #[cfg(feature = "postgres")]
    pub fn move_chunks(&mut self, moves: &[(Hash, Address, Address)]) -> Result<()> {
        let hashes: Vec<_> = moves.iter().map(|(hash, ..)| hash).collect();
        for (&(hash, from, to), row) in
            moves.iter().zip(self.transaction.claim_all::<Chunk>(&hashes)?)
        {
            if let Some(chunk) = row.filter(|chunk| chunk.address == Some(from)) {
                self.add_chunk(hash, Chunk { address: Some(to), ..chunk });
            }
        }
        Ok(())
    }

    /// Removes the claimed row of a chunk that nothing refers to.
    pub fn remove_chunk(&mut self, hash: Hash, chunk: &Chunk) -> Result<()> {
        subtract(&mut self.ledger.totals.chunks, 1);
        subtract(&mut self.ledger.totals.chunk_bytes, chunk.length.into());
        self.ledger.release(hash, chunk);
        self.transaction.delete::<Chunk>(&hash)
    }

    /// Removes a past row for good.
    pub fn erase(&mut self, key: &[u8], past: &Past) -> Result<()> {
        self.drop_content(key, past)?;
        places::release(self, past.row.id, past.died.sequence)?;
        subtract(&mut self.ledger.totals.past_rows, 1);
        self.transaction.delete::<Past>(key)
    }

    /// Notes that the states from `born` until just before `died` lose a row.
    fn note_loss(&mut self, born: u64, died: u64) -> Result<()> {
        let loss = Loss { commit: self.stamp()?.sequence, born, died };
        self.loss = Some(self.loss.map_or(loss, |earlier| earlier.and(loss)));
        Ok(())
    }

    /// Lets go of all that a past row holds; the caller removes or rewrites the row.
    pub fn drop_content(&mut self, key: &[u8], past: &Past) -> Result<()> {
        self.note_loss(past.row.born, past.died.sequence)?;
        self.refer(&past.row, -1)?;
        subtract(&mut self.ledger.totals.history_bytes, past.cost);
        if self.view().get::<Held>(key)?.is_some() {
            subtract(&mut self.ledger.totals.held_bytes, past.cost);
            self.transaction.delete::<Held>(key)?;
        }
        match past.is_in_trash() {
            true => self.transaction.delete::<Trashed>(&past.trash_key()),
            false => Ok(()),
        }
    }

    /// Lets go of all that a past row holds. The row stays only to say that something was there, so
    /// that a restore leaves that path alone.
    pub fn drop_row(&mut self, key: &[u8], mut past: Past) -> Result<()> {
        self.drop_content(key, &past)?;
        // A directory's row would go on counting as a reference to its folder.
        (past.row.kind, past.row.size) = (Kind::File, 0);
        (past.row.content, past.row.target, past.row.properties) = (None, None, None);
        (past.cost, past.is_dropped) = (0, true);
        self.transaction.put(key, &past)
    }

    /// Changes the cost of a past row, or takes it out of the trash. It keeps what it refers to.
    pub fn amend(&mut self, key: &[u8], past: &Past, amended: &Past) -> Result<()> {
        let freed = past.cost.wrapping_sub(amended.cost);
        subtract(&mut self.ledger.totals.history_bytes, freed);
        if freed > 0 && self.view().get::<Held>(key)?.is_some() {
            subtract(&mut self.ledger.totals.held_bytes, freed);
        }
        if !amended.is_in_trash() {
            self.transaction.delete::<Trashed>(&past.trash_key())?;
        }
        self.transaction.put(key, amended)
    }

    /// Removes a member of a folder that is itself only history. `chain` is that folder with
    /// those above it, as far up as they are history too.
    pub fn erase_member(&mut self, chain: &[u64], key: &[u8], row: Row) -> Result<()> {
        // Without a chain, no state shows the folder any more.
        if !chain.is_empty() {
            self.note_loss(row.born, u64::MAX)?;
        }
        let (row, beneath) = self.with_folder(row)?;
        self.count_beneath(chain.iter().copied(), Tally::of(&row, beneath).negated());
        self.refer(&row, -1)?;
        places::release_member(self, leading_number(key), row.id)?;
        self.transaction.delete::<Row>(key)
    }

    /// Like [`erase_member`](Self::erase_member), for a file in the folder that was `deleted`. A dropped
    /// row and the file's place stay, which lead to its versions.
    pub fn drop_member(
        &mut self,
        chain: &[u64],
        key: &[u8],
        row: Row,
        deleted: &Past,
    ) -> Result<()> {
        let path = Finder::new(self.view()).last_path(row.id)?.unwrap_or(deleted.path.clone());
        self.count_beneath(chain.iter().copied(), Tally::of(&row, Tally::default()).negated());
        places::end_member(self, leading_number(key), row.id, deleted.died.sequence)?;
        self.transaction.delete::<Row>(key)?;
        add(&mut self.ledger.totals.past_rows, 1);
        let end_reason = EndReason::Removed;
        let past = Past { row, path, end_reason, cost: 0, is_hidden: true, ..deleted.clone() };
        self.drop_row(&Past::key(key, deleted.died.sequence), past)
    }

    /// Notes that an expired row stays for a snapshot.
    pub fn hold(&mut self, key: &[u8], past: &Past) -> Result<()> {
        add(&mut self.ledger.totals.held_bytes, past.cost);
        self.transaction.delete::<Trashed>(&past.trash_key())?;
        self.transaction.put(key, &Held { born: past.row.born, died: past.died.sequence })
    }

    /// Applies an update to a row that is about to be written.
    pub fn apply(&mut self, row: &mut Row, update: &Update) -> Result<()> {
        if update.touches_properties() {
            let stored = inline_bytes(self.view(), row.properties.as_slice())?.pop();
            let current =
                stored.map_or_else(|| Ok(Properties::new()), |bytes| decode_properties(&bytes))?;
            let inline = encode_properties(&update.new_properties(current)?);
            row.properties = (!inline.is_empty()).then(|| {
                let hash = ChunkKind::Properties.hash(&inline);
                self.add_chunk(hash, Chunk::inline(ChunkKind::Properties, inline.into()));
                hash
            });
        }
        row.created = update.created.unwrap_or(row.created);
        row.modified = update.modified.unwrap_or(row.modified);
        row.accessed = update.accessed.unwrap_or(row.accessed);
        row.mode = update.mode.unwrap_or(row.mode);
        (row.owner, row.group) = update.owner.unwrap_or((row.owner, row.group));
        if let Some(time) = update.modified.filter(|_| row.is_dir()) {
            self.set_folder_time(row.id, time);
        }
        Ok(())
    }

    /// Applies the gathered counts, and gives the stored chunks that the commit will set free.
    pub fn finish(mut self) -> Result<Vec<(Hash, Address)>> {
        self.loss.map_or(Ok(()), |loss| losses::record(self.transaction, loss))?;
        if !self.ledger.is_empty() {
            let sequence = self.stamp()?.sequence;
            self.ledger.apply_chunks(self.transaction, sequence)?;
            Ledger::apply_folders(
                self.transaction,
                std::mem::take(&mut self.ledger.folders),
                sequence,
            )?;
            self.ledger.apply_totals(self.transaction)?;
        }
        Ok(self.ledger.released)
    }
}
