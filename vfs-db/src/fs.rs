//! The Vfs contract over a store.

use std::sync::Arc;

use vfs_core::backend::check_target;
use vfs_core::history::{Actor, History};
use vfs_core::{
    Assign, Bookmark, Capabilities, Changes, Detail, Entry, Error, ErrorKind, Existing, Extent,
    FileId, Kind, Links, Listing, Outcome, Position, Reach, Reader, Result, Space, Stage, StageId,
    Subtree, Update, Vfs, VfsPath, WriteOptions, Writer, async_trait,
};

use crate::catalog::rows::{Folder, ROOT};
use crate::catalog::{Generations, Purpose, View, damaged};
use crate::content::{DbReader, DbWriter, Source, WholeReader};
use crate::history::{feed, views};
use crate::listing::{self, FolderPager};
use crate::store::cache::CachedEntry;
use crate::store::{Editor, Store, blocking};
use crate::tree::{Edit, Finder, Moment, ResolvedRow, Tree, describe, operations, stages};
use crate::{DbFs, identity, stepwise, subtree};

impl DbFs {
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        path: &VfsPath,
        work: impl FnOnce(&Arc<Store>, &VfsPath) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (store, path) = (self.store.clone(), path.clone());
        blocking(move || work(&store, &path).map_err(|error| error.or_at(&path))).await
    }

    async fn run_briefly<T: Send + 'static>(
        &self,
        path: &VfsPath,
        work: impl FnOnce(&Arc<Store>, &VfsPath) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (store, owned) = (self.store.clone(), path.clone());
        self.store.briefly(move || work(&store, &owned)).await.map_err(|error| error.or_at(path))
    }

    pub(crate) async fn change<T: Send + 'static>(
        &self,
        purpose: Purpose,
        path: &VfsPath,
        mut work: impl FnMut(&mut Edit, &VfsPath) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let owned = path.clone();
        let work = move |edit: &mut Edit| work(edit, &owned);
        self.editor().edit(purpose, work).await.map_err(|error| error.or_at(path))
    }

    pub(crate) fn editor(&self) -> Editor<'_> {
        Editor { store: &self.store, actor: &self.actor }
    }

    fn cached(&self, path: &VfsPath) -> Option<Arc<CachedEntry>> {
        self.store.caches.entry(self.store.catalog.generations(), path)
    }
}

fn find(view: &dyn View, path: &VfsPath, links: Links) -> Result<views::Found> {
    match path.reserved_at() {
        Some(_) => views::find(view, path, links),
        None => Tree::at(view, Moment::Now).resolve(path, links).map(views::Found::Row),
    }
}

/// Reads what is at a path. The result is cached if the path passes no link and is spelled as
/// stored.
fn look_up(store: &Store, path: &VfsPath, links: Links) -> Result<Arc<CachedEntry>> {
    let generation = store.catalog.generations().map(Generations::now);
    let (cached, is_plain) = store.read_along(path, |view| read_entry(view, path, links))?;
    let cached = Arc::new(cached);
    if let Some(generation) = generation.filter(|_| is_plain) {
        store.caches.keep_entry(generation, path, cached.clone());
    }
    Ok(cached)
}

/// What is at a path, and whether that passes no link and is spelled as stored.
fn read_entry(view: &dyn View, path: &VfsPath, links: Links) -> Result<(CachedEntry, bool)> {
    let ResolvedRow { row, moment, path: resolved, origin } = match find(view, path, links)? {
        views::Found::Row(found) => found,
        views::Found::Virtual(folder) => {
            return Ok((CachedEntry::new(folder.entry(), None), false));
        }
    };
    let (content, is_plain) =
        (row.content, resolved == *path && origin.is_none() && row.kind != Kind::Symlink);
    let mut entry = describe(view, moment, vec![row], Detail::Properties)?.remove(0);
    entry.origin = origin;
    Finder::new(view).trace(&mut entry)?;
    Ok((CachedEntry::new(entry, content), is_plain))
}

fn entry_of(cached: &CachedEntry, detail: Detail) -> Entry {
    let mut entry = cached.entry.clone();
    if detail == Detail::Properties {
        entry.properties.clone_from(&cached.properties);
    }
    entry
}

fn open(store: &Arc<Store>, path: &VfsPath) -> Result<Box<dyn Reader>> {
    let mut tried = None;
    loop {
        let cached = look_up(store, path, Links::Follow)?;
        if let Some(bytes) = store.caches.content_of(&cached) {
            return Ok(Box::new(WholeReader(cached, bytes)));
        }
        let content = cached.content.ok_or(ErrorKind::IsADirectory)?;
        match Source::pin(store, content, cached.entry.size)? {
            Some(mut source) if content.level == 0 => {
                let bytes = source.read(0, 1)?.remove(0);
                store.caches.keep_content(content.hash, &bytes);
                return Ok(Box::new(WholeReader(cached, bytes)));
            }
            Some(source) => {
                return Ok(Box::new(DbReader::new(cached.entry.clone(), path.clone(), source)));
            }
            None if tried.replace(content) == Some(content) => {
                return Err(damaged("its content is not in the catalog"));
            }
            // The file was replaced, and its old content released, between the two reads.
            None => {}
        }
    }
}

fn usage(view: &dyn View, folder: u64) -> Result<u64> {
    Ok(view.get::<Folder>(&folder.to_be_bytes())?.map_or(0, |folder| folder.beneath.bytes))
}

fn usage_at(view: &dyn View, path: &VfsPath) -> Result<u64> {
    let ResolvedRow { row, moment, .. } = find(view, path, Links::Keep)?.into_row()?;
    if moment == Moment::Now && row.is_dir() {
        return usage(view, row.id);
    }
    let (mut bytes, mut folders) = (row.size, Vec::from_iter(row.is_dir().then_some(row.id)));
    while let Some(folder) = folders.pop() {
        Tree::at(view, moment).each_member(folder, |row, _| {
            bytes = bytes.saturating_add(row.size);
            folders.extend(row.is_dir().then_some(row.id));
            Ok::<_, Error>(())
        })?;
    }
    Ok(bytes)
}

#[async_trait]
impl Vfs for DbFs {
    async fn resolve(&self, path: &VfsPath, links: Links) -> Result<VfsPath> {
        if path.is_root() || self.store.catalog.is_plain(path) || self.cached(path).is_some() {
            return Ok(path.clone());
        }
        self.run_briefly(path, move |store, path| {
            store.read_along(path, |view| {
                match path.reserved_at().map(|_| views::find(view, path, links)) {
                    Some(Ok(views::Found::Row(resolved))) => Ok(resolved.path),
                    Some(Err(error)) if error.kind() != ErrorKind::NotFound => Err(error),
                    _ => Ok(Tree::at(view, Moment::Now).locate(path, links)?.path),
                }
            })
        })
        .await
    }

    async fn stat(&self, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry> {
        let cached = match self.cached(path) {
            Some(cached) => cached,
            None => self.run_briefly(path, move |store, path| look_up(store, path, links)).await?,
        };
        Ok(entry_of(&cached, detail))
    }

    async fn list(&self, path: &VfsPath, detail: Detail) -> Result<Listing> {
        self.run(path, move |store, path| {
            let view = store.catalog.view()?;
            let pager = match find(&*view, path, Links::Follow)? {
                views::Found::Row(resolved) => Box::new(FolderPager::new(resolved, detail)?),
                views::Found::Virtual(folder) => folder.pager(&*view, detail)?,
            };
            listing::start(store, &*view, path, pager)
        })
        .await
    }

    async fn open(&self, path: &VfsPath) -> Result<Box<dyn Reader>> {
        match self.store.caches.file(self.store.catalog.generations(), path) {
            Some((cached, bytes)) => Ok(Box::new(WholeReader(cached, bytes))),
            None => self.run_briefly(path, open).await,
        }
    }

    async fn write(&self, path: &VfsPath, options: WriteOptions) -> Result<Box<dyn Writer>> {
        let needs_no_base = options.position == Position::Whole && options.stage.is_none();
        let mut writer = match options.is_small && needs_no_base {
            true => DbWriter::unchecked(&self.store, path, options),
            false => self.run(path, |store, path| DbWriter::begin(store, path, options)).await?,
        };
        writer.actor.clone_from(&self.actor);
        Ok(Box::new(writer))
    }

    async fn create_dir(&self, path: &VfsPath) -> Result<()> {
        self.change(Purpose::Change, path, |edit, path| operations::create(edit, path, None)).await
    }

    async fn symlink(&self, path: &VfsPath, target: &str) -> Result<()> {
        check_target(path, target)?;
        let target = target.to_owned();
        self.change(Purpose::Change, path, move |edit, path| {
            operations::create(edit, path, Some(&target))
        })
        .await
    }

    async fn update(&self, path: &VfsPath, update: Update) -> Result<()> {
        // Moving something out is a way to make room on a full disk.
        let purpose = if update.leaves_for.is_some() { Purpose::Removal } else { Purpose::Change };
        self.change(purpose, path, move |edit, path| operations::update(edit, path, &update)).await
    }

    async fn remove(&self, path: &VfsPath) -> Result<()> {
        self.remove_to_trash(path).await.map(drop)
    }

    async fn remove_to_trash(&self, path: &VfsPath) -> Result<Option<VfsPath>> {
        let item = self.change(Purpose::Removal, path, operations::remove).await?;
        Ok(item.filter(|_| self.capabilities(path).trash))
    }

    fn history(&self) -> &dyn History {
        self
    }

    fn acting_as(&self, actor: &Actor) -> Option<Arc<dyn Vfs>> {
        Some(Arc::new(Self { actor: Some(actor.clone()), ..self.clone() }))
    }

    async fn discard(&self, path: &VfsPath) -> Result<()> {
        self.change(Purpose::Removal, path, operations::discard).await
    }

    async fn rename(&self, from: &VfsPath, to: &VfsPath, existing: Existing) -> Result<Outcome> {
        let to = to.clone();
        self.change(Purpose::Change, from, move |edit, from| {
            operations::rename(edit, from, &to, existing)
        })
        .await
    }

    async fn copy(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        existing: Existing,
        extent: Extent,
    ) -> Result<Outcome> {
        let copied = stepwise::copy(self.editor(), from, to, existing, extent).await;
        copied.map_err(|error| error.or_at(from))
    }

    async fn space(&self, path: &VfsPath) -> Result<Space> {
        self.run(path, |store, _| {
            Ok(Space::new(usage(&*store.catalog.view()?, ROOT)?, store.chunks.available()?))
        })
        .await
    }

    async fn usage(&self, path: &VfsPath) -> Result<u64> {
        self.run(path, |store, path| store.read_along(path, |view| usage_at(view, path))).await
    }

    fn capabilities(&self, path: &VfsPath) -> Capabilities {
        let mut capabilities = Capabilities::HISTORY_AND_CHANGES;
        capabilities.trash = self.store.keeps_history.load(std::sync::atomic::Ordering::Relaxed);
        capabilities.changes = path.reserved_at().is_none();
        capabilities
    }

    async fn changes(
        &self,
        path: &VfsPath,
        token: Option<&str>,
        reach: Reach,
        limit: usize,
    ) -> Result<Changes> {
        let token = token.map(String::from);
        self.run(path, move |store, path| {
            feed::changes(&*store.catalog.view()?, path, token.as_deref(), reach, limit)
        })
        .await
    }

    async fn stages(&self, path: &VfsPath) -> Result<Vec<Stage>> {
        self.run(path, |store, path| stages::list(&*store.catalog.view()?, path)).await
    }

    async fn open_stage(&self, target: &VfsPath, id: StageId) -> Result<Box<dyn Reader>> {
        self.run(target, move |store, target| {
            let row = stages::row(&*store.catalog.view()?, target, id)?;
            let (row, gone) = (row.ok_or(ErrorKind::NotFound)?, ErrorKind::NotFound);
            let source = Source::pin(store, row.content.ok_or(gone)?, row.size)?.ok_or(gone)?;
            Ok(Box::new(DbReader::new(row.into_entry(), target.clone(), source)) as Box<dyn Reader>)
        })
        .await
    }

    async fn discard_stage(&self, target: &VfsPath, id: StageId) -> Result<u64> {
        self.change(Purpose::Removal, target, move |edit, target| {
            edit.transaction.lock(&[target.folded()], false)?;
            stages::remove(edit, target, id)
        })
        .await
    }

    async fn identify(&self, path: &VfsPath, assign: Assign) -> Result<FileId> {
        self.run(path, move |store, path| identity::identify(store, path, assign)).await
    }

    async fn member_ids(
        &self,
        folder: &VfsPath,
        names: &[String],
        assign: Assign,
    ) -> Result<Vec<Result<FileId>>> {
        let names = names.to_vec();
        self.run(folder, move |store, folder| identity::of_members(store, folder, &names, assign))
            .await
    }

    async fn subtree(&self, path: &VfsPath) -> Result<Subtree> {
        self.run(path, |store, path| subtree::of(&*store.catalog.view()?, path)).await
    }

    async fn member_subtrees(
        &self,
        folder: &VfsPath,
        names: &[String],
    ) -> Result<Vec<Result<Subtree>>> {
        let names = names.to_vec();
        self.run(folder, move |store, folder| {
            subtree::of_members(&*store.catalog.view()?, folder, &names)
        })
        .await
    }

    async fn whereabouts(&self, bookmarks: &[Bookmark]) -> Result<Vec<Option<VfsPath>>> {
        let (store, bookmarks) = (self.store.clone(), bookmarks.to_vec());
        blocking(move || identity::whereabouts(&*store.catalog.view()?, &bookmarks)).await
    }

    async fn inherit(&self, heir: &Bookmark, ended: FileId) -> Result<()> {
        let owned = heir.clone();
        let inherit = move |edit: &mut Edit, _: &VfsPath| identity::inherit(edit, &owned, ended);
        self.change(Purpose::Change, &heir.path, inherit).await
    }
}
