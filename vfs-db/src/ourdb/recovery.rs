//! Reading the segments: after a crash, to rebuild the lookup table, and to verify them.

use std::io;

use super::lookup::Lookup;
use super::record::{Found, Kind, Scanner};
use super::tail::Tail;
use super::{Damage, Disk, DiskFile, OurDb, segment_name, segment_number};

fn size_of(file: &dyn DiskFile) -> io::Result<u32> {
    Ok(file.size()?.min(u32::MAX.into()) as u32)
}

/// Reads what `checkpoint` does not cover; without one, everything.
pub(super) fn recover(
    disk: &dyn Disk,
    checkpoint: Option<Lookup>,
    salvage: bool,
) -> io::Result<(Lookup, Tail)> {
    let mut present: Vec<u32> =
        disk.list()?.iter().filter_map(|name| segment_number(name)).collect();
    present.sort_unstable();
    // A segment that the checkpoint does not know may be one that compaction was about to remove, or
    // one that was lost and has been put back. Reading them all is right for both.
    let checkpoint = checkpoint.filter(|lookup| {
        let last = lookup.segments.keys().last();
        present.iter().all(|number| Some(number) > last || lookup.segments.contains_key(number))
    });
    let is_rebuild = checkpoint.is_none();
    let mut is_past_checkpoint = is_rebuild;
    let mut lookup = checkpoint.map_or_else(|| Lookup::create(disk), Ok)?;
    let covered = lookup.segments.last_key_value().map_or(0, |(&number, _)| number);
    let mut damage: Vec<_> = lookup
        .segments
        .keys()
        .filter(|n| present.binary_search(n).is_err())
        .map(|&n| Damage::at(n, 0, None))
        .collect();

    let mut tail = None;
    for &number in present.iter().filter(|&&number| number >= covered) {
        let file = disk.open(&segment_name(number))?;
        let (start, size) = (lookup.segments.entry(number).or_default().size, size_of(&*file)?);
        if size < start {
            damage.push(Damage::at(number, size, None));
            continue;
        }
        let is_last = present.last() == Some(&number);
        let end = if is_last { end_before_tear(&*file, number, start, size)? } else { size };
        if end < size {
            tracing::info!(bytes = size - end, "cutting off a write that was never acknowledged");
            file.resize(end.into())?;
        }
        if size > start {
            // After a mere kill these records may still be in the page cache only.
            file.sync()?;
            is_past_checkpoint = true;
        }
        replay(&*file, number, start..end, is_rebuild, &mut lookup, &mut damage)?;
        tail = is_last.then_some(Tail { number, file, end, synced: end, is_past_checkpoint });
    }
    match damage.first() {
        Some(first) if !salvage => return Err(first.clone().into_error()),
        _ => damage.iter().for_each(|damage| tracing::error!("{damage}")),
    }
    // The names, too, may not have been synced before a kill.
    disk.sync()?;
    let next = lookup.segments.last_key_value().map_or(0, |(&number, _)| number) + 1;
    let tail = tail.map_or_else(|| Tail::first(disk, next, &mut lookup), Ok)?;
    Ok((lookup, tail))
}

/// The first flaw that lies beyond all that a later mark declares synced. Unsynced writes reach
/// the disk in any order, so whole records after it prove nothing.
fn end_before_tear(file: &dyn DiskFile, number: u32, start: u32, size: u32) -> io::Result<u32> {
    let (mut scanner, mut flaws) = (Scanner::new(file, number, start, size), Vec::new());
    while let Some((offset, found)) = scanner.next()? {
        match found {
            Found::Record(mark, _) if mark.kind == Kind::Mark => {
                flaws.retain(|&flaw| flaw >= mark.previous.offset)
            }
            Found::Record(header, body) if header.matches(&body) => {}
            _ => flaws.push(offset),
        }
    }
    Ok(flaws.first().copied().unwrap_or(size))
}

fn replay(
    file: &dyn DiskFile,
    number: u32,
    span: std::ops::Range<u32>,
    is_rebuild: bool,
    lookup: &mut Lookup,
    damage: &mut Vec<Damage>,
) -> io::Result<()> {
    let mut scanner = Scanner::new(file, number, span.start, span.end);
    while let Some((offset, found)) = scanner.next()? {
        damage.extend(flaw(number, offset, &found));
        if let Found::Record(header, _) = found {
            // The records in between may have been compacted away.
            let earlier = if is_rebuild && header.kind != Kind::Mark {
                lookup.find(header.id)?
            } else {
                header.previous
            };
            if earlier != header.previous {
                lookup.count_stale(earlier);
            }
            lookup.apply(&header, number, offset);
        }
        if lookup.has_many_recent() {
            lookup.forget_recent(lookup.write_recent()?);
        }
    }
    lookup.segments.entry(number).or_default().size = span.end;
    Ok(())
}

fn flaw(segment: u32, offset: u32, found: &Found) -> Option<Damage> {
    match found {
        Found::Record(header, body) if header.matches(body) => None,
        Found::Record(header, _) => Some(Damage::at(segment, offset, Some(header.id))),
        Found::Unreadable => Some(Damage::at(segment, offset, None)),
    }
}

impl OurDb {
    /// Builds the lookup table anew from the segments, passing over what is unreadable;
    /// [`verify`](Self::verify) reports that. Reads and writes wait meanwhile.
    pub fn rebuild_lookup(&self) -> io::Result<()> {
        let (_alone, mut tail) = (self.compacting.lock(), self.tail.lock());
        self.checkpoint(&mut tail)?;
        let mut lookup = self.lookup.write();
        // The old table is unlinked by now: writing on with it would lose the changes.
        let (mut rebuilt, new_tail) = self.disk.vital(recover(&self.disk, None, true))?;
        rebuilt.next_id = rebuilt.next_id.max(lookup.next_id);
        (*lookup, *tail) = (rebuilt, new_tail);
        drop(lookup);
        self.checkpoint(&mut tail)
    }

    /// Reads every record, live or not, and reports each flaw. `progress` is told of the bytes read.
    pub fn verify(&self, progress: &dyn Fn(u64)) -> io::Result<Vec<Damage>> {
        let _alone = self.compacting.lock();
        let (segments, mut damage) = (self.lookup.read().segments.clone(), Vec::new());
        for (number, usage) in segments {
            let file = self.segment(number)?;
            let size = file.as_deref().map_or(Ok(0), size_of)?.min(usage.size);
            if let Some(file) = file {
                let mut scanner = Scanner::new(&*file, number, 0, size);
                while let Some((offset, found)) = scanner.next()? {
                    damage.extend(flaw(number, offset, &found));
                }
            }
            damage.extend((size < usage.size).then(|| Damage::at(number, size, None)));
            progress(usage.size.into());
        }
        Ok(damage)
    }
}
