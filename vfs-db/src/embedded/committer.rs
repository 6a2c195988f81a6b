//! Group commit: the jobs that are waiting share one sync of the journal, and if any has stored
//! chunks by itself, one of the log.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use vfs_core::{Durability, Result, VfsPath};

use super::instance::{Intake, Rows, Saving};
use super::last_commit::LastCommit;
use super::redb::Redb;
use super::tables::contain;
use super::writing::{Spill, Writing};
use crate::catalog::{Catalog, Generations, Job, Keys, Purpose, Table, View};

const BATCH_JOBS: usize = 256;
/// So many take longer to run than a thread takes to start, which then syncs the log meanwhile.
const EARLY_SYNC_UPLOADS: usize = 6;
/// Without syncs, commits become durable this long after they are made. The store stays whole
/// whenever it crashes; only those commits are lost.
const UNSYNCED_TIME: Duration = Duration::from_millis(200);
/// With syncs, the catalog begins to take in a commit this long after it is made.
const JOURNALED_TIME: Duration = Duration::from_secs(1);
/// Commits that fall due during an intake look this often whether it has ended.
const BUSY_INTAKE_TIME: Duration = Duration::from_millis(10);
const SURVEYED_ROWS: usize = 4096;

type Submissions = Sender<Box<dyn Job>>;
type Batch = Vec<Box<dyn Job>>;

pub(super) struct EmbeddedCatalog {
    redb: Arc<Redb>,
    /// The committer's thread, and the one on which the catalog's file takes commits in.
    running: Option<(Submissions, [JoinHandle<()>; 2])>,
}

struct Committer {
    redb: Arc<Redb>,
    durability: Durability,
    /// When the catalog's file must catch up with the commits that it lacks.
    due: Option<Instant>,
    intakes: Sender<Intake>,
    last_commit: LastCommit,
}

impl EmbeddedCatalog {
    pub fn start(redb: Arc<Redb>, durability: Durability) -> Result<Self> {
        let ((jobs, queue), (intakes, handed_over)) = (channel(), channel::<Intake>());
        let last_commit = LastCommit::new(redb.disk.clone(), &redb.view()?);
        let log = redb.log.clone();
        let take_in = move || {
            for error in handed_over.iter().filter_map(|intake| intake.run(&log).err()) {
                tracing::error!(%error, "the catalog failed to take in commits");
            }
        };
        let intake = std::thread::Builder::new().name("intake".into()).spawn(take_in)?;
        let committer =
            Committer { redb: redb.clone(), durability, due: None, intakes, last_commit };
        let thread = std::thread::Builder::new()
            .name("commit".into())
            .spawn(move || committer.run(&queue))?;
        Ok(Self { redb, running: Some((jobs, [thread, intake])) })
    }
}

impl Drop for EmbeddedCatalog {
    fn drop(&mut self) {
        if let Some((jobs, threads)) = self.running.take() {
            drop(jobs);
            let _ = threads.map(JoinHandle::join);
        }
    }
}

impl Committer {
    fn run(mut self, queue: &Receiver<Box<dyn Job>>) {
        loop {
            let first = match self.due {
                Some(due) => queue.recv_timeout(due.saturating_duration_since(Instant::now())),
                None => queue.recv().map_err(Into::into),
            };
            if let Err(RecvTimeoutError::Disconnected) = first {
                return self.close();
            }
            let has_room = self.redb.room.allows_journal();
            let mut batch = Batch::new();
            for job in first.into_iter().chain(queue.try_iter()).take(BATCH_JOBS) {
                match if has_room { Ok(()) } else { self.admit(job.purpose()) } {
                    Ok(()) => batch.push(job),
                    Err(error) => job.finish(Err(error)),
                }
            }
            let is_due = self.due.is_some_and(|due| due <= Instant::now());
            let has_upkeep = batch.iter().any(|job| job.purpose() == Purpose::Upkeep);
            let is_handed_over = has_room && !has_upkeep && self.hand_over(is_due);
            let saving = match self.durability {
                _ if has_upkeep || (is_due && !is_handed_over) => Saving::Catalog,
                _ if batch.is_empty() => continue,
                Durability::Synced if has_room => Saving::Journal,
                Durability::Synced => Saving::Catalog,
                _ => Saving::Memory,
            };
            self.settle(batch, saving);
        }
    }

    /// Tells whether the commits so far are left to the other thread.
    fn hand_over(&mut self, is_due: bool) -> bool {
        let instance = self.redb.current();
        let delay = match instance.hand_over(is_due, &self.redb.log.lulls) {
            Some(intake) => {
                let _ = self.intakes.send(intake);
                self.patience()
            }
            None if is_due && instance.has_intake() => BUSY_INTAKE_TIME,
            None => return false,
        };
        self.due = Some(Instant::now() + delay);
        true
    }

    fn close(mut self) {
        if self.redb.disk.check_writable().is_ok()
            && (self.due.is_some() || self.redb.current().has_journal())
        {
            self.settle(Batch::new(), Saving::Last);
        }
        if self.redb.disk.check_writable().is_err() {
            // redb would write as it closes, and mark the file as sound.
            self.redb.current().retire();
        }
    }

    fn admit(&self, purpose: Purpose) -> Result<()> {
        match purpose {
            Purpose::Upload | Purpose::PartOfUpload | Purpose::Change => {
                self.redb.room.check_change()
            }
            Purpose::SmallUpload => self.redb.room.check_content(0),
            Purpose::Removal | Purpose::Upkeep => {
                self.redb.room.prepare_removal();
                Ok(self.redb.disk.check_writable()?)
            }
        }
    }

    /// Answers only after the commit, refusals too: one may rest on another job's write.
    fn settle(&mut self, mut batch: Batch, saving: Saving) {
        let mut outcomes = vec![Ok(()); batch.len()];
        // A large upload need not give way to itself.
        let is_awaited = !matches!(&batch[..], [job] if job.purpose() == Purpose::PartOfUpload);
        let mut commit = || contain(|| self.commit(&mut batch, &mut outcomes, saving));
        let committed = if is_awaited { self.redb.log.pacer.urgently(commit) } else { commit() };
        // Merely catching up changes no row, and need not make readers check their entries.
        if !batch.is_empty() {
            self.redb.generations.end_commit();
        }
        if let Err(error) = &committed {
            // Commits that were only in memory may be lost with it.
            self.redb.generations.forget_all();
            tracing::error!(%error, "a commit failed");
        }
        let patience = self.patience();
        self.due = match committed {
            // If no change comes, an empty commit gives the room back.
            Ok(true) => self.redb.room.is_set_aside().then(|| Instant::now() + patience),
            Ok(false) => self.due.or_else(|| Some(Instant::now() + patience)),
            // Opening the catalog again leaves nothing to catch up with, and a damaged one cannot.
            Err(_) if !self.redb.is_writable() => None,
            Err(_) => self.due.map(|_| Instant::now() + patience),
        };
        for (job, outcome) in batch.into_iter().zip(outcomes) {
            job.finish(committed.clone().and(outcome));
        }
        if committed.is_ok() {
            self.redb.log.catch_up_if_due();
        }
    }

    fn patience(&self) -> Duration {
        if self.durability == Durability::Synced { JOURNALED_TIME } else { UNSYNCED_TIME }
    }

    /// Tells whether the catalog's file now holds every commit.
    fn commit(
        &self,
        batch: &mut Batch,
        outcomes: &mut [Result<()>],
        saving: Saving,
    ) -> Result<bool> {
        let _alone = self.redb.writing.lock();
        let is_upload = |purpose: &_| matches!(purpose, Purpose::Upload | Purpose::PartOfUpload);
        let uploads = batch.iter().map(|job| job.purpose()).filter(is_upload).count();
        let needs_log = saving != Saving::Memory && uploads > 0;
        let sync_log = || if needs_log { self.redb.log.sync() } else { Ok(()) };
        if !needs_log || uploads < EARLY_SYNC_UPLOADS {
            return self.run_jobs(batch, outcomes, saving, sync_log);
        }
        std::thread::scope(|scope| {
            let syncing = std::thread::Builder::new().spawn_scoped(scope, sync_log);
            let wait =
                || syncing.ok().and_then(|thread| thread.join().ok()).unwrap_or_else(sync_log);
            self.run_jobs(batch, outcomes, saving, wait)
        })
    }

    fn run_jobs(
        &self,
        batch: &mut Batch,
        outcomes: &mut [Result<()>],
        saving: Saving,
        sync_log: impl FnOnce() -> std::io::Result<()>,
    ) -> Result<bool> {
        'attempt: loop {
            let instance = self.redb.usable(true)?;
            instance.check_sound()?;
            let spill = Spill::new();
            let writing = Writing::new(&instance, &spill, Some((&self.redb, saving)));
            for (job, outcome) in
                batch.iter_mut().zip(&mut *outcomes).filter(|(_, outcome)| outcome.is_ok())
            {
                let writes = writing.writes.get();
                *outcome = job.run(&writing);
                if outcome.is_err() && writing.writes.get() != writes {
                    // It failed half way. The others run again without it.
                    continue 'attempt;
                }
            }
            let catches_up =
                saving == Saving::Last || (saving == Saving::Catalog && self.due.is_some());
            if writing.writes.get() == 0 && !catches_up {
                return Ok(self.due.is_none());
            }
            let sequence = writing.last_sequence()?;
            let (newest, changes) = writing.finish()?;
            match saving {
                Saving::Journal => self.redb.room.promise(changes.later_bytes()),
                _ if batch.is_empty() => self.redb.room.redeem(),
                _ => self.redb.room.renew(),
            }
            sync_log()?;
            let rows = Rows { newest, spill };
            let started = Instant::now();
            let has_all =
                instance.commit(&self.redb.disk, &self.redb.log, rows, &changes, saving)?;
            if saving == Saving::Journal && !has_all {
                self.redb.log.lulls.begin(started.elapsed());
            }
            if has_all || saving == Saving::Journal {
                // The commit stands without its note.
                let _ = self.last_commit.note(sequence);
            }
            return Ok(has_all);
        }
    }
}

impl Catalog for EmbeddedCatalog {
    fn view(&self) -> Result<Box<dyn View + '_>> {
        Ok(Box::new(self.redb.view()?))
    }

    fn submit(&self, job: Box<dyn Job>) {
        // A job that cannot be sent is dropped, which its sender notices.
        let _ = self.running.as_ref().map(|(jobs, _)| jobs.send(job));
    }

    fn generations(&self) -> Option<&Generations> {
        Some(&self.redb.generations)
    }

    fn carries_chunks(&self) -> bool {
        true
    }

    fn is_plain(&self, path: &VfsPath) -> bool {
        self.redb.aliases.is_plain(path)
    }

    /// Each page comes from a new view, so that none is held for long. The rows that are written
    /// meanwhile are noted by their commits.
    fn learn_aliases(&self, go_on: &dyn Fn() -> Result<()>) -> Result<()> {
        let (aliases, mut keys) = (&self.redb.aliases, Keys::all());
        while !aliases.is_complete() {
            go_on()?;
            let mut last = None;
            self.redb.view()?.scan_raw(
                Table::Entries,
                &keys,
                SURVEYED_ROWS,
                &mut |key, value| {
                    aliases.note(key, value);
                    last = Some(key.to_vec());
                    Ok(())
                },
            )?;
            last.map_or_else(|| aliases.complete(), |last| keys.pass(&last));
        }
        Ok(())
    }

    fn verify(&self) -> Result<Option<String>> {
        let flaw =
            "catalog.redb has damaged pages; stop any server, and run `ourdav check --repair`";
        Ok((!self.redb.usable(false)?.has_sound_pages()?).then(|| flaw.into()))
    }

    fn erase_traces(&self) -> Result<()> {
        self.redb.rewrite()
    }

    fn size(&self) -> Result<u64> {
        self.redb.size()
    }

    fn check_health(&self) -> Result<()> {
        self.redb.check_health()
    }
}
