//! Applies the rules of retention: in the background while a folder is served, and on demand.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use vfs_core::{Kind, Result, VfsPath};

use crate::archive::{Archive, Event, Rules, Topic, Upkeep, What};
use crate::history::Past;
use crate::history::trail::Trail;

const TICK: Duration = Duration::from_secs(1);
/// An archive that this process has not changed is looked at after so long: other programs may be
/// filling its disk.
const IDLE_LOOK: Duration = Duration::from_secs(5);
/// Between two looks at an archive lies this many times what the last one took.
const PAUSE_FACTOR: u32 = 20;
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(60);
/// Expiry rewrites the journal, so it waits until the oldest event is this part of `keep` overdue.
const GRACE_PART: u32 = 32;
const DAY: Duration = Duration::from_secs(24 * 3600);

/// What the upkeep remembers of one archive.
struct Caretaker {
    last_look: Option<Instant>,
    rest_until: Instant,
    /// The time that the archive had noted when this process first looked, and when that was.
    clock: Option<(SystemTime, Instant)>,
    /// The id and length of the journal when versions were last counted, and their limit.
    counted: Option<(u64, u64, u64)>,
}

impl Default for Caretaker {
    fn default() -> Self {
        Self { last_look: None, rest_until: Instant::now(), clock: None, counted: None }
    }
}

/// Starts the thread that looks after the archives until the folder is closed, unless it runs already.
pub(crate) fn start(past: &Arc<Past>) -> io::Result<()> {
    let (alive, mut started) = (Arc::downgrade(past), Ok(()));
    past.upkeep.call_once(|| {
        started =
            std::thread::Builder::new().name("upkeep".into()).spawn(move || run(&alive)).map(drop);
    });
    started
}

fn run(alive: &Weak<Past>) {
    let mut caretakers = HashMap::<VfsPath, Caretaker>::new();
    loop {
        std::thread::sleep(TICK);
        let Some(past) = alive.upgrade() else { return };
        past.cache.expire();
        for (folder, usage) in past.archives.usages() {
            let (caretaker, begun) =
                (caretakers.entry(folder.clone()).or_default(), Instant::now());
            let is_due = caretaker.last_look.is_none_or(|last| last.elapsed() >= IDLE_LOOK);
            if begun < caretaker.rest_until || !(usage.take_news() || is_due) {
                continue;
            }
            let looked = caretaker.look(&past, &folder, Upkeep::IfIdle);
            let mut rest = (begun.elapsed() * PAUSE_FACTOR).min(LONGEST_PAUSE);
            if let Err(error) = looked {
                tracing::warn!(?folder, %error, "cannot apply the rules of history");
                rest = PAUSE_AFTER_FAILURE;
            }
            (caretaker.last_look, caretaker.rest_until) = (Some(begun), Instant::now() + rest);
        }
    }
}

/// Applies the rules to every archive now. Gives the bytes of disk that this has freed.
pub(crate) fn collect(past: &Past) -> Result<u64> {
    let held = || past.archives.all().map(|it| Ok(it.tally()?.cost)).sum::<io::Result<u64>>();
    let before = held()?;
    for folder in past.archives.folders() {
        Caretaker::default().look(past, &folder, Upkeep::Wait)?;
    }
    Ok(before.saturating_sub(held()?))
}

impl Caretaker {
    fn look(&mut self, past: &Past, folder: &VfsPath, upkeep: Upkeep) -> io::Result<()> {
        let Some(archive) = past.archives.reopen(folder)? else { return Ok(()) };
        let rules = past.archives.rules_of(&archive);
        if archive.is_read_only()? {
            return Ok(());
        }
        if !rules.retention().keeps_history() {
            if let Some(eraser) = archive.eraser(upkeep)? {
                eraser.erase_all()?;
                past.archives.forget(folder);
                tracing::info!(?folder, "erased the history of a folder, since it is turned off");
            }
            return Ok(());
        }
        archive.sync_journal()?;
        // Space comes first, since all else may need some.
        archive.fit(&rules, 0, upkeep)?;
        self.limit_versions(&archive, &rules, upkeep)?;
        self.expire(&archive, &rules, upkeep)?;
        shorten_journal(&archive, &rules, upkeep)
    }

    /// The time by which history expires. After a jump ahead of the clock, or a time in which the folder
    /// was not served, it gains a day at once and then catches up at twice the speed of real time.
    fn believed_time(&mut self, archive: &Archive) -> io::Result<SystemTime> {
        let now = SystemTime::now();
        let noted = archive.settings().ok().and_then(|settings| settings.clock);
        let noted = noted.and_then(|seconds| UNIX_EPOCH.checked_add(Duration::from_secs(seconds)));
        let (start, at) =
            *self.clock.get_or_insert((noted.unwrap_or(now).min(now), Instant::now()));
        let believed = now.min(start + DAY + at.elapsed() * 2);
        // Seldom, so that a disk that sleeps is left alone.
        if noted.is_none_or(|noted| noted > now + DAY || noted + DAY / 2 < believed) {
            let seconds = believed.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
            // A full disk must not stop expiry.
            let _ = archive.change_settings(|settings| settings.clock = Some(seconds));
        }
        Ok(believed)
    }

    fn expire(&mut self, archive: &Archive, rules: &Rules, upkeep: Upkeep) -> io::Result<()> {
        let now = self.believed_time(archive)?;
        let Some(age) = rules.retention().age else { return Ok(()) };
        let Some(end) = now.checked_sub(age) else { return Ok(()) };
        // An event from a time when the clock was ahead must not hold up all after it.
        let is_ahead = |event: &Event| event.time > SystemTime::now() + DAY;
        let mut oldest = None;
        archive.journal()?.forward(|_, event| {
            oldest = event.filter(|event| !is_ahead(event)).map(|event| event.time);
            Ok(oldest.is_none())
        })?;
        let grace = if upkeep == Upkeep::Wait { Duration::ZERO } else { age / GRACE_PART };
        if oldest.is_none_or(|oldest| oldest + grace >= end) {
            return Ok(());
        }
        let Some(mut eraser) = archive.eraser(upkeep)? else { return Ok(()) };
        let (mut last, journal) = (None, eraser.journal.clone());
        journal.forward(|_, event| {
            let Some(event) = event.filter(|event| !is_ahead(event)) else { return Ok(true) };
            last = (event.time < end).then_some((event.offset, event.time)).or(last);
            Ok(event.time < end)
        })?;
        let Some((offset, since)) = last else { return Ok(()) };
        journal.forward(|line, event| {
            event.map(|event| eraser.release_or_warn(&event));
            Ok(line.offset < offset)
        })?;
        eraser.rewrite(since, Some(end), |event| event.offset > offset)
    }

    fn limit_versions(
        &mut self,
        archive: &Archive,
        rules: &Rules,
        upkeep: Upkeep,
    ) -> io::Result<()> {
        let (Some(most), journal) = (rules.versions, archive.journal()?) else { return Ok(()) };
        let state = Some((journal.header.id, journal.end, most));
        if self.counted == state {
            return Ok(());
        }
        let Some(mut eraser) = archive.eraser(upkeep)? else { return Ok(()) };
        let (mut trail, mut counts) = (Trail::new(&archive.path), HashMap::<u64, u64>::new());
        for event in eraser.journal.backward() {
            let event = event?;
            let is_version = event.old.is_some_and(|old| old.kind == Kind::File && old.size > 0);
            if let Some((_, former)) = trail.undo(&event, |_| false).former
                && is_version
                && !event.is_trash()
                && event.held().is_some()
            {
                let file = former.fate.last.folded();
                let count = counts
                    .entry(twox_hash::XxHash3_64::oneshot(file.as_str().as_bytes()))
                    .or_default();
                *count += 1;
                if *count > most {
                    eraser.release_or_warn(&event);
                }
            }
        }
        self.counted = state;
        Ok(())
    }
}

/// Halves a journal that has grown too long. First go the oldest events that keep nothing and move
/// nothing, so that many new files cost only the earliest moments, and no trash.
fn shorten_journal(archive: &Archive, rules: &Rules, upkeep: Upkeep) -> io::Result<()> {
    let most = archive.budget(rules)?.most_journal;
    if archive.journal()?.end <= most {
        return Ok(());
    }
    let Some(mut eraser) = archive.eraser(upkeep)? else { return Ok(()) };
    let is_needed = |event: &Event| {
        event.held().and(event.old).is_some()
            || event.is_move()
            || event.what == What::Revived
            || event.topic() == Topic::Folder
    };
    let (journal, mut since) = (eraser.journal.clone(), UNIX_EPOCH);
    // For either kind of event, the offset up to which it goes.
    let (mut left, mut ends) = (journal.end, [0, 0]);
    for (kind, goal) in [(false, most / 2), (true, most / 4 * 3)] {
        journal.forward(|line, event| {
            if left > goal && event.as_ref().is_some_and(is_needed) == kind {
                (left, ends[usize::from(kind)]) = (left - line.length(), line.offset);
                if let Some(event) = event {
                    since = since.max(event.time.min(SystemTime::now()));
                    eraser.release_or_warn(&event);
                }
            }
            Ok(left > goal)
        })?;
    }
    tracing::info!(folder = ?archive.path, "erased the oldest history early, because it has too many changes");
    eraser.rewrite(since, None, |event| {
        event.offset > ends[1] && (event.offset > ends[0] || is_needed(event))
    })
}
