//! The catalog's file takes in commits on a thread of its own, while later ones go on.

use std::sync::Arc;
use std::sync::mpsc::{Sender, TryRecvError, channel};

use vfs_core::Result;

use super::Instance;
use super::replay::set_start;
use crate::embedded::journal::{Journal, Start};
use crate::embedded::log::Log;
use crate::embedded::lulls::Lulls;
use crate::embedded::reading::Reading;
use crate::embedded::recent::{self, Recent};
use crate::embedded::tables::{contain, failure};

/// Fewer rows take so little time that the commits may wait for them.
const LEAST_HANDED_OVER_BYTES: usize = 32 << 10;

pub(in crate::embedded) struct Intake {
    instance: Arc<Instance>,
    rows: Recent,
    start: Option<Start>,
    _under_way: Sender<()>,
}

impl Intake {
    /// After a failure the rows stay in memory and in the journal.
    pub fn run(self, log: &Log) -> Result<()> {
        let instance = &self.instance;
        contain(|| {
            let transaction = instance.begin_over(&[&self.rows])?;
            if self.start.is_some() {
                set_start(&transaction, self.start)?;
            }
            let stored = instance.save(|| {
                log.sync()?;
                let lulls = log.lulls.clone();
                instance
                    .file
                    .in_steps(move || lulls.await_step(), || transaction.commit())
                    .map_err(failure)
            })?;
            instance.show(|latest| stored.under(latest.newest.clone()));
            Ok(())
        })
    }
}

impl Instance {
    /// Once there are enough of them, or if they are due, parts the commits so far from later ones.
    pub fn hand_over(self: &Arc<Self>, is_due: bool, lulls: &Arc<Lulls>) -> Option<Intake> {
        let (mut journal, latest) = (self.journal.lock(), self.view());
        let least_bytes = if is_due { LEAST_HANDED_OVER_BYTES } else { recent::MOST_BYTES / 2 };
        let are_enough = latest.newest.bytes() >= least_bytes
            || journal.as_ref().is_some_and(Journal::is_half_full);
        if !are_enough || latest.is_taking_in() {
            return None;
        }
        let start = match &mut *journal {
            Some(journal) => Some(journal.hand_over()?),
            None => None,
        };
        let (_under_way, ended) = channel();
        *self.intake.lock() = Some((ended, lulls.clone()));
        self.show(Reading::after_handing_over);
        Some(Intake { instance: self.clone(), rows: latest.newest.clone(), start, _under_way })
    }

    pub fn has_intake(&self) -> bool {
        self.intake
            .lock()
            .as_ref()
            .is_some_and(|(ended, _)| ended.try_recv() == Err(TryRecvError::Empty))
    }

    /// Tells whether there was one.
    pub(super) fn await_intake(&self) -> bool {
        self.intake.lock().take().is_some_and(|(ended, lulls)| {
            lulls.hurry();
            ended.recv().is_err()
        })
    }
}
