//! Import and export. It merges into the destination, and can be run again to finish.

use anyhow::ensure;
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
use crate::config::StoreSpec;
use crate::stores::{DiskRecords, real_path};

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
    may_overwrite: bool,
    counts: Mutex<Counts>,
}

pub(super) async fn run(
    from: StoreSpec,
    to: StoreSpec,
    may_overwrite: bool,
    as_json: bool,
) -> anyhow::Result<Ending> {
    check_apart(&from, &to).map_err(Usage)?;
    let source = from.reach(false).await?.into_fs();
    from.check_inner_disks().await?;
    let disks = DiskRecords::of_user();
    if let StoreSpec::Folder(folder) = &to {
        disks.check(folder)?;
        std::fs::create_dir_all(folder)?;
        std::fs::File::open(folder.join(".."))?.sync_all()?;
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
        may_overwrite,
        counts: Mutex::default(),
    };
    // The root keeps its own mode and owner: it may be somebody's home.
    let mut top = Update::default();
    top.properties = Update::like(&source.root_get().await?).properties;
    copier.folder(root, top).await?;
    bar.finish_and_clear();

    let counts = copier.counts.into_inner();
    let mut lines: Vec<_> =
        counts.causes.iter().map(|cause| format!("left out: {cause}")).collect();
    let Counts { copied, unchanged, left_out, .. } = counts;
    lines.push(format!("Copied {copied} files and links ({}); {unchanged} were there already, {left_out} left out.", ByteSize(counts.copied_bytes)));
    report::write(&lines, &serde_json::json!(counts), as_json)?;
    Ok(if left_out > 0 { Ending::Flawed } else { Ending::Done })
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

    /// Fills a folder that exists, and then gives it its metadata.
    async fn folder(&self, path: VfsPath, metadata: Update) -> Result<()> {
        let mut listing = self.source.list(&path, Detail::Properties).await?;
        while let Some(page) = listing.try_next().await? {
            let (folders, others): (Vec<_>, Vec<_>) = page.into_iter().partition(Entry::is_dir);
            let copies = futures_util::stream::iter(others)
                .map(|entry| self.leaf(&path, entry))
                .buffer_unordered(PARALLEL_FILES);
            copies.map(|outcome| self.tolerate(outcome)).try_collect::<()>().await?;
            for entry in folders {
                self.tolerate(Box::pin(self.subfolder(&path, entry)).await)?;
            }
        }
        let is_unchanged = metadata == Update::default();
        if is_unchanged { Ok(()) } else { self.destination.update(&path, metadata).await }
    }

    async fn subfolder(&self, parent: &VfsPath, entry: Entry) -> Result<()> {
        let path = parent.join(&entry.name)?;
        match self.destination.find(&path, Links::Keep).await? {
            None => self.transfer.copy_entry(&path, &entry, &path).await?,
            Some(there) if there.is_dir() => {}
            Some(_) => return Err(Error::new(ErrorKind::NotADirectory, &path)),
        }
        let metadata = self.transfer.metadata_for_copy(&path, &entry).await?;
        self.folder(path, metadata).await
    }

    async fn leaf(&self, parent: &VfsPath, entry: Entry) -> Result<()> {
        let path = parent.join(&entry.name)?;
        let looks = |e: &Entry| {
            (
                e.kind,
                e.size,
                e.target.clone(),
                Some(crate::http::dates::seconds(e.modified)).filter(|_| e.kind == Kind::File),
            )
        };
        match self.destination.find(&path, Links::Keep).await? {
            None => self.transfer.copy_entry(&path, &entry, &path).await?,
            // A folder can hold both spellings of a name; no other store can.
            Some(there)
                if there.name != entry.name
                    && self
                        .source
                        .get(parent.join(&there.name)?.as_str())
                        .await
                        .is_ok_and(|twin| twin.name == there.name) =>
            {
                return Err(path.error(
                    ErrorKind::AlreadyExists,
                    "in another Unicode spelling, which the source has too",
                ));
            }
            Some(there) if looks(&there) == looks(&entry) => {
                self.counts.lock().unchanged += 1;
                return Ok(());
            }
            Some(there) if !self.may_overwrite || there.is_dir() => {
                return Err(path.error(
                    ErrorKind::AlreadyExists,
                    "it differs; --overwrite replaces files and links",
                ));
            }
            Some(there) if there.kind == Kind::File && entry.kind == Kind::File => {
                self.transfer
                    .copy_file(&path, &entry, &path, Precondition::Matches(there.etag))
                    .await?;
            }
            Some(_) => drop(
                self.transfer
                    .copy(&path, &path, vfs_core::Existing::Replace, vfs_core::Extent::Alone)
                    .await?,
            ),
        }
        let mut counts = self.counts.lock();
        (counts.copied, counts.copied_bytes) =
            (counts.copied + 1, counts.copied_bytes + entry.size);
        Ok(())
    }
}
