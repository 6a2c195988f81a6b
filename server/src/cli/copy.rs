//! Import and export. It merges into the destination, and can be run again to finish.

use std::os::unix::fs::MetadataExt;

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use futures_util::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use serde::Serialize;
use vfs_core::{
    Detail, Entry, Error, ErrorKind, Kind, Links, Precondition, Result, Transfer, Update, Vfs,
    VfsExt, VfsPath,
};

use super::manage::progress_bar;
use super::{Ending, Usage, report};
use crate::config::{StoreSpec, check_local};
use crate::state::pass_to_owner_of_parent;
use crate::stores::{DiskRecords, check_outside_stores, real_path};

/// Files under way at once, so that their commits share syncs.
const PARALLEL_FILES: usize = 16;
const LISTED_OMISSIONS: usize = 1000;

/// What a copy has done so far.
#[derive(Default, Serialize)]
struct Counts {
    copied: u64,
    copied_bytes: u64,
    unchanged: u64,
    left_out: u64,
    /// Why, for the first ones.
    causes: Vec<String>,
}

/// A copy of one store into another.
struct Copier<'a> {
    source: &'a dyn Vfs,
    destination: &'a dyn Vfs,
    transfer: Transfer<'a>,
    /// The folder of the destination that takes the source's root.
    into: VfsPath,
    /// The user and group to whom all is given, in place of those of the source.
    owner: Option<(u32, u32)>,
    may_overwrite: bool,
    counts: Mutex<Counts>,
}

pub(super) async fn run(
    from: StoreSpec,
    to: StoreSpec,
    into: VfsPath,
    may_overwrite: bool,
    as_json: bool,
) -> anyhow::Result<Ending> {
    check_apart(&from, &to).map_err(Usage)?;
    if let Some(folder) = to.folder() {
        check_local(folder).and_then(|()| check_outside_stores(folder)).map_err(Usage)?;
    }
    let source = from.reach(false).await?.into_fs();
    from.check_inner_disks().await?;
    let disks = DiskRecords::of_user();
    let mut owner = None;
    if let StoreSpec::Folder(folder) = &to {
        disks.check(folder)?;
        owner = prepare(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    }
    let (destination, root) = (to.reach(true).await?.into_fs(), VfsPath::root());
    to.folder().map(|folder| disks.remember(folder)).transpose()?;
    let bar = progress_bar(source.usage(&root).await.ok())?;
    let progress = |bytes| bar.inc(bytes);
    let transfer = Transfer::new(&*source, &*destination).with_progress(&progress);
    let copier = Copier {
        source: &*source,
        destination: &*destination,
        transfer,
        into,
        owner,
        may_overwrite,
        counts: Mutex::default(),
    };
    // The root keeps its own mode and owner: it may be somebody's home.
    let mut top = Update::default();
    top.properties = Update::like(&source.root_get().await?).properties;
    let copied = async {
        copier.make_top().await?;
        copier.folder(root, top).await
    };
    copied.await.with_context(|| format!("cannot copy {from} into {to}"))?;
    bar.finish_and_clear();

    let counts = copier.counts.into_inner();
    let mut lines: Vec<_> =
        counts.causes.iter().map(|cause| format!("left out: {cause}")).collect();
    let Counts { copied, unchanged, left_out, .. } = counts;
    lines.push(format!("Copied {copied} files and links ({}); {unchanged} were there already, {left_out} left out.", ByteSize(counts.copied_bytes)));
    report::write(&lines, &serde_json::json!(counts), as_json)?;
    Ok(if left_out > 0 { Ending::Flawed } else { Ending::Done })
}

/// Makes a plain folder if need be. If root copies into another user's, such as a service's, gives
/// that user, who could otherwise not use what arrives.
fn prepare(folder: &std::path::Path) -> std::io::Result<Option<(u32, u32)>> {
    let folder = std::path::absolute(folder)?;
    let missing: Vec<_> = folder.ancestors().take_while(|path| !path.exists()).collect();
    std::fs::create_dir_all(&folder)?;
    missing.into_iter().rev().for_each(pass_to_owner_of_parent);
    std::fs::File::open(folder.join(".."))?.sync_all()?;
    let owner = folder.metadata().map(|it| (it.uid(), it.gid()))?;
    Ok(Some(owner).filter(|(user, _)| *user != 0 && rustix::process::geteuid().is_root()))
}

fn check_apart(from: &StoreSpec, to: &StoreSpec) -> anyhow::Result<()> {
    // The destination may not exist yet.
    let real = |store: &StoreSpec| Some(real_path(store.folder()?).ok()?.0);
    let overlap = real(from)
        .zip(real(to))
        .is_some_and(|(from, to)| from.starts_with(&to) || to.starts_with(&from));
    ensure!(from != to && !overlap, "{from} and {to} are the same, or one lies inside the other");
    Ok(())
}

impl Copier<'_> {
    /// Notes what concerns one entry alone, and goes on; a full or failing store ends the copy.
    fn tolerate(&self, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(error)
                if !matches!(
                    error.kind(),
                    ErrorKind::NoSpace | ErrorKind::Unavailable | ErrorKind::Io
                ) =>
            {
                let mut counts = self.counts.lock();
                counts.left_out += 1;
                if counts.causes.len() < LISTED_OMISSIONS {
                    counts.causes.push(error.to_string());
                }
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Makes the folders down to the one that is filled.
    async fn make_top(&self) -> Result<()> {
        for path in (1..=self.into.depth()).map(|depth| self.into.take(depth)) {
            match self.destination.find(&path, Links::Follow).await? {
                Some(there) if there.is_dir() => continue,
                Some(_) => return Err(Error::new(ErrorKind::NotADirectory, &path)),
                None => self.destination.create_dir(&path).await?,
            }
            if self.owner.is_some() {
                let mut update = Update::default();
                update.owner = self.owner;
                self.destination.update(&path, update).await?;
            }
        }
        Ok(())
    }

    /// Fills a folder that exists, and then gives it its metadata.
    async fn folder(&self, path: VfsPath, metadata: Update) -> Result<()> {
        let mut listing = self.source.list(&path, Detail::Properties).await?;
        while let Some(mut page) = listing.try_next().await? {
            if let Some(owner) = self.owner {
                page.iter_mut().for_each(|entry| (entry.owner, entry.group) = owner);
            }
            let (folders, others): (Vec<_>, Vec<_>) = page.into_iter().partition(Entry::is_dir);
            let copies = futures_util::stream::iter(others)
                .map(|entry| self.leaf(&path, entry))
                .buffer_unordered(PARALLEL_FILES);
            copies.map(|outcome| self.tolerate(outcome)).try_collect::<()>().await?;
            for entry in folders {
                self.tolerate(Box::pin(self.subfolder(&path, entry)).await)?;
            }
        }
        let (is_unchanged, to) = (metadata == Update::default(), self.into.concat(&path)?);
        if is_unchanged { Ok(()) } else { self.destination.update(&to, metadata).await }
    }

    async fn subfolder(&self, parent: &VfsPath, entry: Entry) -> Result<()> {
        let path = parent.join(&entry.name)?;
        let to = self.into.concat(&path)?;
        match self.destination.find(&to, Links::Keep).await? {
            None => self.transfer.copy_entry(&path, &entry, &to).await?,
            Some(there) if there.is_dir() => {}
            Some(_) => return Err(Error::new(ErrorKind::NotADirectory, &to)),
        }
        let metadata = self.transfer.metadata_for_copy(&path, &entry).await?;
        self.folder(path, metadata).await
    }

    async fn leaf(&self, parent: &VfsPath, entry: Entry) -> Result<()> {
        let path = parent.join(&entry.name)?;
        let to = self.into.concat(&path)?;
        let looks = |e: &Entry| {
            (
                e.kind,
                e.size,
                e.target.clone(),
                Some(crate::http::dates::seconds(e.modified)).filter(|_| e.kind == Kind::File),
            )
        };
        match self.destination.find(&to, Links::Keep).await? {
            None => self.transfer.copy_entry(&path, &entry, &to).await?,
            // A folder can hold both spellings of a name; no other store can.
            Some(there)
                if there.name != entry.name
                    && self
                        .source
                        .get(parent.join(&there.name)?.as_str())
                        .await
                        .is_ok_and(|twin| twin.name == there.name) =>
            {
                return Err(to.error(
                    ErrorKind::AlreadyExists,
                    "in another Unicode spelling, which the source has too",
                ));
            }
            Some(there) if looks(&there) == looks(&entry) => {
                self.counts.lock().unchanged += 1;
                return Ok(());
            }
            Some(there) if !self.may_overwrite || there.is_dir() => {
                return Err(to.error(
                    ErrorKind::AlreadyExists,
                    "it differs; --overwrite replaces files and links",
                ));
            }
            Some(there) if there.kind == Kind::File && entry.kind == Kind::File => {
                self.transfer
                    .copy_file(&path, &entry, &to, Precondition::Matches(there.etag))
                    .await?;
            }
            Some(_) => drop(
                self.transfer
                    .copy(&path, &to, vfs_core::Existing::Replace, vfs_core::Extent::Alone)
                    .await?,
            ),
        }
        let mut counts = self.counts.lock();
        (counts.copied, counts.copied_bytes) =
            (counts.copied + 1, counts.copied_bytes + entry.size);
        Ok(())
    }
}
