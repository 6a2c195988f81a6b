//! Which backups there are, which of them expire, and which packs go with them.

use std::collections::BTreeSet;
use std::time::Duration;

use vfs_core::Result;

use super::lock::Lock;
use super::objects::{INDEX, PACKS};
use super::pack::{index_of, is_ours};
use super::{Manifest, Outcome, Repository, number_of};

/// How many whole backups stay beside a new one, however old they seem to a clock that has jumped.
const EARLIER_KEPT: usize = 2;

/// The backups that a run finds.
#[derive(Default)]
pub(super) struct Earlier {
    pub last_number: u64,
    /// The newest one that can be read, with its age.
    pub newest: Option<(Manifest, Duration)>,
    /// The packs that any of them names.
    pub packs: BTreeSet<String>,
    /// The ids of the stores in any of them. A restored copy has an id of its own.
    pub store_ids: BTreeSet<String>,
    /// Their manifests that expire once the run has succeeded.
    expired: Vec<String>,
    /// The packs that the others name.
    kept_packs: BTreeSet<String>,
    /// Whether one that stays cannot be read, so that it is unknown which packs it needs.
    keeps_unreadable: bool,
}

impl Earlier {
    /// `keep` is for how long a backup stays; none for ever.
    pub fn read(
        (repository, lock): (&Repository, &mut Lock),
        keep: Option<Duration>,
        outcome: &mut Outcome,
    ) -> Result<Self> {
        let (mut earlier, mut whole) = (Self::default(), 0);
        for (name, listed) in repository.backups()?.into_iter().rev() {
            lock.keep()?;
            earlier.last_number = earlier.last_number.max(number_of(&name).unwrap_or(0));
            let age = lock.taken.saturating_sub(listed.modified);
            let stays = whole < EARLIER_KEPT || keep.is_none_or(|keep| age < keep);
            let manifest = repository.manifest_if_whole(&name)?;
            earlier.expired.extend((!stays).then(|| name.clone()));
            let Some(manifest) = manifest else {
                if stays {
                    earlier.keeps_unreadable = true;
                    let damage = repository.is_damaged(&name);
                    outcome.warn(format!(
                        "{damage}; no space is freed until it expires or is deleted"
                    ));
                }
                continue;
            };
            whole += usize::from(manifest.problems.is_empty());
            earlier.packs.extend(manifest.packs().cloned());
            earlier.store_ids.extend(manifest.stores.iter().map(|store| store.id().to_owned()));
            earlier.kept_packs.extend(manifest.packs().filter(|_| stays).cloned());
            earlier.newest.get_or_insert((manifest, age));
        }
        Ok(earlier)
    }

    /// Deletes the expired backups, and then the packs that neither the others nor the `new` one name.
    pub fn expire(
        mut self,
        (repository, lock): (&Repository, &mut Lock),
        new: &Manifest,
        outcome: &mut Outcome,
    ) -> Result<()> {
        for name in &self.expired {
            lock.delete(name)?;
            outcome.expired += 1;
        }
        if self.keeps_unreadable {
            return Ok(());
        }
        self.kept_packs.extend(new.packs().cloned());
        let kept_indexes: BTreeSet<_> = self.kept_packs.iter().map(|it| index_of(it)).collect();
        for (folder, kept) in [(INDEX, &kept_indexes), (PACKS, &self.kept_packs)] {
            let listing = repository.objects.list(folder)?;
            for name in listing.keys().filter(|name| is_ours(name) && !kept.contains(*name)) {
                lock.delete(name)?;
            }
        }
        Ok(())
    }
}
