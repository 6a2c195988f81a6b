//! Undoes events in memory, newest first, to tell what was at a path and where that is now.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use vfs_core::{Entry, Kind, VfsPath, fold_name};

use crate::archive::{Archive, Departure, Ending, Event, Old, What};
use crate::history::{is_within, parent_of};

/// The first step of a save lies at most this long before the new file inherits the old one's identity.
const LONGEST_SAVE: Duration = Duration::from_secs(60);

/// Which entry something is, told by what has become of it.
#[derive(Clone)]
pub(super) struct Fate {
    /// Where it is now, or else its last name in its folder, wherever that is now or was last.
    pub last: VfsPath,
    /// The number of the event that ended it or a folder above it. None while it lives.
    pub ended: Option<u64>,
    /// How far it lay beneath the entry which that event ended.
    depth: usize,
    /// Where it was copied to when it ended, if that was a move.
    pub went: Option<Box<Departure>>,
    /// It took its identity from the entry that left its name before it came.
    is_heir: bool,
}

/// Where the content of an entry of the past lies.
#[derive(Clone)]
pub(super) enum Content {
    /// Nothing had the name.
    Absent,
    /// Something had, and was not kept.
    Lost,
    /// It is still in the tree, at this path.
    Live(VfsPath),
    /// It is in an archive, at this path from the served folder. It is the `Old` entry, or a member of it.
    Kept(VfsPath, Old),
}

/// The metadata that an entry had before later updates.
#[derive(Clone)]
pub(super) struct Amendment {
    pub mode: u32,
    pub modified: SystemTime,
    /// The file has been extended since.
    pub length: Option<u64>,
    /// If its properties have changed: the file with the earlier ones, unless there were none.
    pub properties: Option<Option<VfsPath>>,
}

/// An entry of the past.
#[derive(Clone)]
pub(super) struct Trace {
    pub fate: Fate,
    pub content: Content,
    pub amendment: Option<Box<Amendment>>,
}

impl Fate {
    /// None while it lives.
    pub fn ending(&self) -> Option<Ending> {
        let event = self.ended?;
        Some(Ending { event, path: self.last.skip(self.last.depth().saturating_sub(self.depth)) })
    }

    /// Fills in the paths by which rights are judged, for an entry that had the path `origin`.
    pub fn describe(&self, origin: &VfsPath, entry: &mut Entry) {
        entry.moved_to = match &self.went {
            Some(went) => Some(went.path.clone()),
            None => (self.last != *origin).then(|| self.last.clone()),
        };
        entry.has_left_mount = self.went.as_ref().is_some_and(|went| went.has_left_mount);
        entry.origin = Some(origin.clone());
    }
}

impl Trace {
    /// The member of this folder, if no later event has touched it.
    pub fn member(&self, name: &str) -> Self {
        let beneath = |path: &VfsPath| path.join(name).unwrap_or_else(|_| path.clone());
        let went = self.fate.went.as_ref().map(|it| Departure { path: beneath(&it.path), ..**it });
        let (last, ended) = (beneath(&self.fate.last), self.fate.ended);
        let content = match &self.content {
            Content::Live(path) => path.join(name).map_or(Content::Lost, Content::Live),
            Content::Kept(path, old) => {
                path.join(name).map_or(Content::Lost, |it| Content::Kept(it, *old))
            }
            other => other.clone(),
        };
        let fate = Fate {
            last,
            ended,
            depth: self.fate.depth + 1,
            went: went.map(Box::new),
            is_heir: false,
        };
        Self { fate, content, amendment: None }
    }
}

/// An entry of the past, with those of its members that later events have touched.
#[derive(Clone)]
pub(super) struct Node {
    pub name: String,
    pub trace: Trace,
    /// By their folded names.
    pub members: BTreeMap<String, Arc<Node>>,
}

impl Node {
    pub fn leaf(name: &str, trace: Trace) -> Arc<Self> {
        Arc::new(Self { name: name.to_owned(), trace, members: BTreeMap::new() })
    }

    /// The member of this name, and whether an event has touched it or anything in it.
    pub fn member(&self, name: &str) -> (Arc<Self>, bool) {
        match self.members.get(&*fold_name(name)) {
            Some(member) => (member.clone(), true),
            None => (Self::leaf(name, self.trace.member(name)), false),
        }
    }
}

/// What undoing one event has shown.
pub(super) struct Undone {
    /// The entry that the event was about: as it was afterwards, or if it was deleted, before.
    pub subject: Trace,
    /// The entry whose content the event ended, with the path that it had.
    pub former: Option<(VfsPath, Trace)>,
}

/// The tree of one archive at some time in the past, as its differences from the present tree.
///
/// It follows moves and folders. Other files it remembers only if its caller wants them, so that most
/// questions need little memory.
pub(super) struct Trail {
    /// The folder of the archive.
    folder: VfsPath,
    top: Arc<Node>,
    /// What has since returned from the archive, by the number of the event that kept it.
    returned: HashMap<u64, Arc<Node>>,
    /// The files that a restore has copied back, by the number of the event that ended them: the path of
    /// each from that event's, and the fate of its copy.
    revived: HashMap<u64, Vec<(VfsPath, Fate)>>,
    /// Until this time, any deleted file may turn out to be the original of an heir.
    save_began: Option<SystemTime>,
}

impl Trail {
    /// The present tree.
    pub fn new(folder: &VfsPath) -> Self {
        let fate =
            Fate { last: VfsPath::root(), ended: None, depth: 0, went: None, is_heir: false };
        let trace = Trace { fate, content: Content::Live(VfsPath::root()), amendment: None };
        let (top, returned) = (Node::leaf("", trace), HashMap::new());
        Self { folder: folder.clone(), top, returned, revived: HashMap::new(), save_began: None }
    }

    pub fn node(&self, path: &VfsPath) -> Arc<Node> {
        self.find(path).0
    }

    fn find(&self, path: &VfsPath) -> (Arc<Node>, bool) {
        path.segments().fold((self.top.clone(), true), |(node, _), name| node.member(name))
    }

    fn node_mut(&mut self, path: &VfsPath) -> &mut Node {
        path.segments().fold(Arc::make_mut(&mut self.top), |node, name| {
            let Node { trace, members, .. } = node;
            let member = members.entry(fold_name(name).into_owned());
            Arc::make_mut(member.or_insert_with(|| Node::leaf(name, trace.member(name))))
        })
    }

    pub fn put(&mut self, path: &VfsPath, mut node: Arc<Node>) {
        if node.name != path.name() {
            Arc::make_mut(&mut node).name = path.name().to_owned();
        }
        self.node_mut(&parent_of(path)).members.insert(fold_name(path.name()).into_owned(), node);
    }

    /// Undoes the next older event. A file that it touches is remembered if its trace is `wanted`.
    pub fn undo(&mut self, event: &Event, wanted: impl FnOnce(&Trace) -> bool) -> Undone {
        let (path, (after, is_known)) = (&event.path, self.find(&event.path));
        let subject = after.trace.clone();
        let is_wanted = wanted(&subject) || self.save_began.is_some_and(|it| it < event.time);
        match event.what {
            What::Restored => {}
            What::Revived => {
                if let Some(Ending { event, path }) = event.original.clone() {
                    let fate = Fate { is_heir: false, ..subject.fate.clone() };
                    self.revived.entry(event).or_default().push((path, fate));
                }
            }
            What::Inherited => {
                drop(after);
                self.node_mut(path).trace.fate.is_heir = true;
                self.save_began = event.time.checked_sub(LONGEST_SAVE);
            }
            What::Updated | What::Appended if is_wanted => {
                drop(after);
                self.amend(event);
            }
            What::Updated | What::Appended => {}
            _ => {
                if is_known {
                    self.node_mut(&parent_of(path)).members.remove(&*fold_name(path.name()));
                }
                let before = self.before(event, &subject.fate);
                let mut former = event.old.map(|_| (path.clone(), before.trace.clone()));
                let subject =
                    if event.what == What::Deleted { before.trace.clone() } else { subject };
                let matters = (is_known && event.old.is_some()) || !before.members.is_empty();
                let has_returned = matches!(before.trace.content, Content::Live(_));
                // What has returned from the trash since has its versions already.
                let revived = self.revived.remove(&event.number);
                let revived = revived.filter(|_| before.trace.fate.ended == Some(event.number));
                if is_wanted
                    || revived.is_some()
                    || matters
                    || has_returned
                    || event.has_ended_folder()
                    || event.went.is_some()
                {
                    self.put(path, before);
                }
                for (within, fate) in revived.into_iter().flatten() {
                    if let Ok(file) = path.concat(&within) {
                        self.node_mut(&file).trace.fate = fate;
                    }
                }
                former = self.take_back(event, after).or(former);
                return Undone { subject, former };
            }
        }
        Undone { subject, former: None }
    }

    /// What was at the event's path before it, given the `fate` of what was there afterwards.
    fn before(&mut self, event: &Event, fate: &Fate) -> Arc<Node> {
        let is_same_file = event.old.is_some_and(|old| old.is_same_file);
        if let Some(mut node) = self.returned.remove(&event.number) {
            // Its members and later changes came back with it.
            if fate.is_heir {
                Arc::make_mut(&mut node).trace.fate = Fate { is_heir: false, ..fate.clone() };
            }
            return node;
        }
        let fate = if is_same_file || fate.is_heir {
            // An heir's name stays marked until the event by which the original left it.
            Fate { is_heir: fate.is_heir && event.what != What::Deleted, ..fate.clone() }
        } else {
            let fate = self.node(&parent_of(&event.path)).trace.member(event.path.name()).fate;
            let went = event.went.clone().map(Box::new).or(fate.went);
            Fate { ended: Some(event.number), depth: 0, went, ..fate }
        };
        let kept = event.held().and_then(|kept| Archive::location(&self.folder, &kept.path));
        let content = match (event.old, kept) {
            (Some(old), Some(kept)) => Content::Kept(kept, old),
            (None, _) if event.what != What::Deleted => Content::Absent,
            _ => Content::Lost,
        };
        Node::leaf(event.path.name(), Trace { fate, content, amendment: None })
    }

    /// Puts what a move or return has brought back to where it came from. Gives it if it turns out to
    /// be the original that an heir has replaced.
    fn take_back(&mut self, event: &Event, mut moved: Arc<Node>) -> Option<(VfsPath, Trace)> {
        let fate = &mut Arc::make_mut(&mut moved).trace.fate;
        // A temporary file ends when it is saved as another.
        if std::mem::take(&mut fate.is_heir) || event.old.is_some_and(|old| old.is_same_file) {
            (fate.ended, fate.depth) = (Some(event.number), 0);
        }
        if let Some(item) = event.item {
            self.returned.insert(item, moved);
            return None;
        }
        let from = event.from.as_ref()?;
        let vacancy = self.node(from).trace.fate.clone();
        let original = vacancy.is_heir.then(|| {
            *fate = Fate { is_heir: false, ..vacancy };
        });
        let original = original.map(|()| (from.clone(), moved.trace.clone()));
        self.put(from, moved);
        original
    }

    fn amend(&mut self, event: &Event) {
        let Some(before) = event.before else { return };
        let file = event.held().and_then(|kept| Archive::location(&self.folder, &kept.path));
        let trace = &mut self.node_mut(&event.path).trace;
        let (length, mut properties) =
            trace.amendment.take().map_or((None, None), |it| (it.length, it.properties));
        // If the earlier properties have been erased, the later ones must do.
        if before.had_other_properties && (file.is_some() || event.kept.is_none()) {
            properties = Some(file);
        }
        let length = (event.what == What::Appended).then_some(before.size).or(length);
        let (mode, modified) = (before.mode, before.modified);
        trace.amendment = Some(Box::new(Amendment { mode, modified, length, properties }));
    }
}

/// A path of the present, followed back through the moves of what is there and of the folders above.
pub(super) struct Slot {
    pub path: VfsPath,
    /// Only what is at this depth or above is still the entry that it is now.
    depth: usize,
    /// While it was in the archive: the event that kept it, the rest of its path, and how much of that
    /// rest is followed.
    away: Option<(u64, VfsPath, usize)>,
}

impl Slot {
    /// Follows the folder at `path` itself.
    pub fn of_folder(path: &VfsPath) -> Self {
        Self { path: path.clone(), depth: path.depth(), away: None }
    }

    /// Follows a name in a folder, whichever entry has it.
    pub fn of_name(path: &VfsPath) -> Self {
        Self { depth: path.depth().saturating_sub(1), ..Self::of_folder(path) }
    }

    pub fn undo(&mut self, event: &Event) {
        if let Some((item, rest, followed)) = &self.away
            && *item == event.number
            && let Ok(path) = event.path.concat(rest)
        {
            (self.depth, self.path, self.away) = (event.path.depth() + followed, path, None);
            return;
        }
        let depth = event.path.depth();
        let is_arrival =
            matches!(event.what, What::Written | What::Copied | What::Moved | What::Returned);
        if !is_arrival
            || event.kind != Kind::Directory
            || depth > self.depth
            || !is_within(&self.path, &event.path)
        {
            return;
        }
        let rest = self.path.skip(depth);
        match event.from.as_ref().and_then(|from| Some((from.depth(), from.concat(&rest).ok()?))) {
            Some((from_depth, path)) => {
                (self.depth, self.path) = (self.depth - depth + from_depth, path)
            }
            None => {
                self.away =
                    event.item.map(|item| (item, rest, self.depth - depth)).or(self.away.take());
                self.depth = depth.saturating_sub(1);
            }
        }
    }
}
