use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;

use crate::backend::{Child, Tree, check_target, locate, locate_transfer};
use crate::{
    Assign, Bookmark, Detail, ETag, Entry, Error, ErrorKind, Existing, Extent, FileId, Kind, Links,
    Listing, Outcome, Precondition, Reader, Result, Space, Subtree, Update, Vfs, VfsPath,
    WriteOptions, Writer, Written, fold_name,
};

/// A filesystem in memory, for tests and scratch space. Clones share one tree.
#[derive(Clone)]
pub struct MemoryFs {
    root: Arc<Mutex<Root>>,
}

/// The top of the tree.
struct Root(Arc<Node>);

/// An entry with its content or members. Nodes are copied on write, so a listing or a reader is just
/// another reference.
#[derive(Clone)]
struct Node {
    entry: Entry,
    identity: FileId,
    content: Bytes,
    members: BTreeMap<String, Arc<Node>>,
}

fn new_identity() -> FileId {
    FileId::new(SystemTime::now(), fastrand::u64(..))
}

impl Node {
    fn new(kind: Kind) -> Self {
        let mut entry = Entry::new("", kind).dated(SystemTime::now());
        (entry.id, entry.etag) = (fastrand::u64(..), ETag(fastrand::u128(..)));
        Self { entry, identity: new_identity(), content: Bytes::new(), members: BTreeMap::new() }
    }

    fn entry(&self, detail: Detail) -> Entry {
        let mut entry = self.entry.clone();
        if detail == Detail::Basic {
            entry.properties.clear();
        }
        entry
    }

    fn touch(&mut self) {
        (self.entry.modified, self.entry.etag) = (SystemTime::now(), ETag(fastrand::u128(..)));
    }

    fn duplicate(&self) -> Self {
        let members = self.members.iter().map(|(k, node)| (k.clone(), Arc::new(node.duplicate())));
        let entry = Entry { id: fastrand::u64(..), ..self.entry.clone() };
        let (identity, content) = (new_identity(), self.content.clone());
        Self { entry, identity, content, members: members.collect() }
    }

    /// The identity of the `occupant`, if both it and this node are files.
    fn overwritten(&self, occupant: Option<&Arc<Self>>) -> Option<FileId> {
        let are_files = |old: &&Arc<Self>| [old.entry.kind, self.entry.kind] == [Kind::File; 2];
        occupant.filter(are_files).map(|old| old.identity)
    }

    fn subtree(&self) -> Subtree {
        let mut subtree = Subtree::of(&self.entry);
        self.members.iter().for_each(|(name, node)| subtree.include(name, node.subtree()));
        subtree
    }

    /// The path of an identity at or beneath this node, which is at `path`.
    fn search(&self, path: VfsPath, id: FileId) -> Option<VfsPath> {
        if self.identity == id {
            return Some(path);
        }
        self.members.values().find_map(|node| node.search(path.join(&node.entry.name).ok()?, id))
    }
}

impl Tree for Root {
    type Node = Arc<Node>;

    fn root(&self) -> Result<Arc<Node>> {
        Ok(self.0.clone())
    }

    fn child(&self, directory: &Arc<Node>, name: &str) -> Result<Option<Child<Arc<Node>>>> {
        Ok(directory.members.get(&*fold_name(name)).map(|node| Child {
            node: node.clone(),
            name: node.entry.name.clone(),
            kind: node.entry.kind,
            target: node.entry.target.clone(),
        }))
    }
}

impl Root {
    /// Resolves a path that must be free. It keeps no node, since that would force a copy on write.
    fn vacancy(&self, path: &VfsPath) -> Result<VfsPath> {
        let at = locate(self, path, Links::Keep)?;
        at.vacancy().map(|_| at.path.clone())
    }

    fn node_mut(&mut self, located: &VfsPath) -> &mut Node {
        located.segments().fold(Arc::make_mut(&mut self.0), |node, name| {
            Arc::make_mut(node.members.get_mut(&*fold_name(name)).expect("the path was located"))
        })
    }

    fn set(&mut self, located: &VfsPath, node: Option<Node>) {
        let parent = self.node_mut(&located.parent().expect("the root is never replaced"));
        let key = fold_name(located.name()).into_owned();
        parent.touch();
        match node {
            Some(mut node) => {
                node.entry.name = located.name().to_owned();
                parent.members.insert(key, Arc::new(node))
            }
            None => parent.members.remove(&key),
        };
    }
}

impl MemoryFs {
    /// An empty filesystem.
    pub fn new() -> Self {
        Self { root: Arc::new(Mutex::new(Root(Arc::new(Node::new(Kind::Directory))))) }
    }

    fn create(&self, path: &VfsPath, node: Node) -> Result<()> {
        let mut root = self.root.lock();
        let path = root.vacancy(path)?;
        root.set(&path, Some(node));
        Ok(())
    }
}

impl Default for MemoryFs {
    fn default() -> Self {
        Self::new()
    }
}

#[async_trait]
impl Vfs for MemoryFs {
    async fn resolve(&self, path: &VfsPath, links: Links) -> Result<VfsPath> {
        Ok(locate(&*self.root.lock(), path, links)?.path)
    }

    async fn stat(&self, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry> {
        Ok(locate(&*self.root.lock(), path, links)?.existing()?.entry(detail))
    }

    async fn list(&self, path: &VfsPath, detail: Detail) -> Result<Listing> {
        let members = locate(&*self.root.lock(), path, Links::Follow)?.directory()?.members.clone();
        let entries = stream::iter(members.into_values()).map(move |node| node.entry(detail));
        Ok(entries.chunks(256).map(Ok).boxed())
    }

    async fn subtree(&self, path: &VfsPath) -> Result<Subtree> {
        let directory = locate(&*self.root.lock(), path, Links::Follow)?.directory()?.clone();
        Ok(directory.subtree())
    }

    async fn open(&self, path: &VfsPath) -> Result<Box<dyn Reader>> {
        let at = locate(&*self.root.lock(), path, Links::Follow)?;
        let file = at.file()?;
        Ok(Box::new(MemoryReader(file.entry(Detail::Basic), file.content.clone())))
    }

    async fn write(&self, path: &VfsPath, options: WriteOptions) -> Result<Box<dyn Writer>> {
        locate(&*self.root.lock(), path, Links::Follow)?.writable_file()?;
        let (fs, path) = (self.clone(), path.clone());
        Ok(Box::new(MemoryWriter { fs, path, options, data: Vec::new() }))
    }

    async fn create_dir(&self, path: &VfsPath) -> Result<()> {
        self.create(path, Node::new(Kind::Directory))
    }

    async fn symlink(&self, path: &VfsPath, target: &str) -> Result<()> {
        check_target(path, target)?;
        let mut link = Node::new(Kind::Symlink);
        link.entry.target = Some(target.to_owned());
        self.create(path, link)
    }

    async fn update(&self, path: &VfsPath, update: Update) -> Result<()> {
        let mut root = self.root.lock();
        let at = locate(&*root, path, Links::Follow)?;
        at.existing()?;
        update.apply(&mut root.node_mut(&at.path).entry).map_err(|error| error.at(path))
    }

    async fn remove(&self, path: &VfsPath) -> Result<()> {
        let mut root = self.root.lock();
        let at = locate(&*root, path, Links::Keep)?;
        at.existing().and(at.parent())?;
        root.set(&at.path, None);
        Ok(())
    }

    async fn rename(&self, from: &VfsPath, to: &VfsPath, existing: Existing) -> Result<Outcome> {
        let mut root = self.root.lock();
        let [source, destination] = locate_transfer(&*root, from, to, existing)?;
        let mut node = Node::clone(source.existing()?);
        if let Some(replaced) = node.overwritten(destination.node()) {
            node.identity = FileId::survivor(node.identity, replaced);
        }
        root.set(&destination.path, Some(node));
        root.set(&source.path, None);
        destination.receive(existing)
    }

    async fn copy(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        existing: Existing,
        extent: Extent,
    ) -> Result<Outcome> {
        let mut root = self.root.lock();
        let [source, destination] = locate_transfer(&*root, from, to, existing)?;
        let mut node = Node::clone(source.existing()?);
        if extent == Extent::Alone {
            node.members.clear();
        }
        let mut copy = node.duplicate();
        copy.identity = copy.overwritten(destination.node()).unwrap_or(copy.identity);
        root.set(&destination.path, Some(copy));
        destination.receive(existing)
    }

    async fn space(&self, _path: &VfsPath) -> Result<Space> {
        Ok(Space { used: self.usage(&VfsPath::root()).await?, available: None })
    }

    async fn identify(&self, path: &VfsPath, _assign: Assign) -> Result<FileId> {
        Ok(locate(&*self.root.lock(), path, Links::Follow)?.existing()?.identity)
    }

    async fn whereabouts(&self, bookmarks: &[Bookmark]) -> Result<Vec<Option<VfsPath>>> {
        let top = self.root.lock().0.clone();
        Ok(bookmarks.iter().map(|bookmark| top.search(VfsPath::root(), bookmark.id)).collect())
    }

    async fn inherit(&self, heir: &Bookmark, ended: FileId) -> Result<()> {
        let mut root = self.root.lock();
        let at = locate(&*root, &heir.path, Links::Keep)?;
        if at.file()?.identity != heir.id {
            return Err(Error::new(ErrorKind::Conflict, &heir.path));
        }
        root.node_mut(&at.path).identity = ended;
        Ok(())
    }
}

/// An open version of a file: its entry and its content.
struct MemoryReader(Entry, Bytes);

#[async_trait]
impl Reader for MemoryReader {
    fn entry(&self) -> &Entry {
        &self.0
    }

    async fn read(&mut self, offset: u64, most: usize) -> Result<Bytes> {
        let rest = self.1.slice(offset.min(self.0.size) as usize..);
        Ok(rest.slice(..most.min(rest.len())))
    }
}

/// A write under way, with all its bytes so far.
struct MemoryWriter {
    fs: MemoryFs,
    path: VfsPath,
    options: WriteOptions,
    data: Vec<u8>,
}

impl MemoryWriter {
    fn publish(&self, precondition: Precondition, modified: Option<SystemTime>) -> Result<Written> {
        let mut root = self.fs.root.lock();
        let at = locate(&*root, &self.path, Links::Follow)?;
        let old = at.writable_file()?;
        precondition.check(old.map(|old| old.entry.etag))?;
        let outcome = Outcome::of(old.is_some());
        let mut node = old.map_or_else(|| Node::new(Kind::File), |old| Node::clone(old));
        node.content = match self.options.position.offset(node.entry.size)? {
            None => self.data.clone().into(),
            Some(offset) => {
                let (before, after) = node.content.split_at(offset as usize);
                let kept = after.get(self.data.len()..).unwrap_or_default();
                [before, &self.data, kept].concat().into()
            }
        };
        node.touch();
        self.options.update.apply(&mut node.entry)?;
        node.entry.name = at.path.name().to_owned();
        node.entry.size = node.content.len() as u64;
        node.entry.modified = modified.unwrap_or(node.entry.modified);
        node.entry.author.clone_from(&self.options.author);
        let (entry, path) = (node.entry(Detail::Basic), at.path.clone());
        drop(at);
        root.set(&path, Some(node));
        Ok(Written { entry, outcome })
    }
}

#[async_trait]
impl Writer for MemoryWriter {
    async fn write(&mut self, data: Bytes) -> Result<()> {
        self.data.extend_from_slice(&data);
        Ok(())
    }

    async fn commit(
        self: Box<Self>,
        precondition: Precondition,
        modified: Option<SystemTime>,
    ) -> Result<Written> {
        self.publish(precondition, modified).map_err(|error| error.or_at(&self.path))
    }
}
