//! The change feed. Events name the paths that changed; what is reported is their present state,
//! in the order of paths, so that a token can point into the middle of a large tree.

use std::collections::{BTreeMap, VecDeque};

use vfs_core::{
    Change, Changes, Detail, Error, ErrorKind, Links, Reach, Result, VfsPath, fold_name,
};

use crate::catalog::rows::{Event, Horizons, Identity, Row, leading_number};
use crate::catalog::{Keys, View};
use crate::tree::{Moment, Tree, describe};

/// Changed paths gathered for one round; later events wait for the next.
const ROUND_PATHS: usize = 10_000;

/// A path relative to the folder asked about, folded, as names. These sort in the order of a walk.
type Position = Vec<String>;

fn position(path: &VfsPath) -> Position {
    path.folded().segments().map(String::from).collect()
}

/// A client's position in the change feed, as its sync token encodes it.
#[derive(Clone, Default)]
struct Token {
    /// The commit up to which the client knows everything; 0 at first.
    known: u64,
    /// The last commit of which it has been told something; more than `known` if some were under way.
    seen: u64,
    unfinished: Option<Round>,
}

/// A set of changes that is being reported over several pages.
#[derive(Clone)]
struct Round {
    /// The last commit whose events it covers.
    last: u64,
    /// What the client will know at its end. Less than `last` if commits were still under way.
    settled: u64,
    /// The last path reported.
    cursor: Position,
}

impl Token {
    fn encode(&self, scope: &str) -> String {
        let start = format!("{scope}-{}-{}", self.known, self.seen - self.known);
        let Some(Round { last, settled, cursor }) = &self.unfinished else { return start };
        let cursor: String = cursor.join("/").bytes().map(|byte| format!("{byte:02x}")).collect();
        format!("{start}-{last}-{settled}-{cursor}")
    }

    fn decode(text: &str, scope: &str) -> Option<Self> {
        let (known, ahead, unfinished) =
            match text.strip_prefix(scope)?.split('-').collect::<Vec<_>>()[..] {
                ["", known, ahead] => (known, ahead, None),
                ["", known, ahead, last, settled, hex] => {
                    let bytes = hex
                        .as_bytes()
                        .chunks(2)
                        .map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok());
                    let cursor = position(
                        &String::from_utf8(bytes.collect::<Option<_>>()?).ok()?.parse().ok()?,
                    );
                    (
                        known,
                        ahead,
                        Some(Round {
                            last: last.parse().ok()?,
                            settled: settled.parse().ok()?,
                            cursor,
                        }),
                    )
                }
                _ => return None,
            };
        let known: u64 = known.parse().ok()?;
        Some(Self { known, seen: known.checked_add(ahead.parse().ok()?)?, unfinished })
    }
}

fn expired(cause: &str) -> Error {
    Error::from(ErrorKind::ExpiredToken).because(cause)
}

pub(crate) fn changes(
    view: &dyn View,
    path: &VfsPath,
    token: Option<&str>,
    reach: Reach,
    limit: usize,
) -> Result<Changes> {
    if path.reserved_at().is_some() {
        return Err(path.error(ErrorKind::Unsupported, "history has no change feed"));
    }
    let (settled, horizons) = (view.settled()?, view.single::<Horizons>()?);
    let latest =
        view.first::<Event>(&Keys::all().reversed())?.map_or(0, |(key, _)| leading_number(&key));
    // A number that no commit has used may be given out again after a crash.
    let settled = settled.min(latest.max(horizons.feed));
    let at = Tree::at(view, Moment::Now).locate(path, Links::Follow)?;
    let (top, folder) = (at.directory()?.id, at.path.folded());
    let scope = [&view.single::<Identity>()?.id[..], folder.as_str().as_bytes()].concat();
    let scope = &blake3::hash(&scope).to_hex()[..16];
    if limit == 0 {
        let token =
            Token { known: settled, seen: latest.max(settled), unfinished: None }.encode(scope);
        return Ok(Changes::new(Vec::new(), token, false));
    }
    let token = token.map_or(Some(Token::default()), |text| Token::decode(text, scope));
    let Token { known, seen, unfinished } =
        token.ok_or_else(|| expired("it is not a token of this folder"))?;
    if known > settled || (known > 0 && known < horizons.feed) {
        return Err(expired("the changes since then are no longer known"));
    }

    let mut round =
        unfinished.unwrap_or(Round { last: latest.max(settled), settled, cursor: Position::new() });
    let touched =
        (known > 0).then(|| gather(view, &folder, reach, known, &mut round.last)).transpose()?;
    round.settled = round.settled.min(round.last);
    // A round shows one state, even if the tree changes between its pages: the next round can
    // then tell exactly what the client holds. Without history, the present has to do.
    let retained =
        |sequence| (sequence >= horizons.history.sequence).then_some(Moment::After(sequence));
    let is_behind = round.last < latest;
    let tree = Tree::at(view, retained(round.last).filter(|_| is_behind).unwrap_or(Moment::Now));
    let mut page = Page {
        tree,
        reach,
        limit,
        cursor: round.cursor.clone(),
        found: Vec::new(),
        is_full: false,
    };
    match touched {
        None => page.walk(&VfsPath::root(), None, Some(top))?,
        Some(touched) => {
            page.report_touched(top, &at.path, touched, retained(known).filter(|_| seen == known))?
        }
    }
    let next = match page.is_full {
        true => Token { known, seen, unfinished: Some(Round { cursor: page.cursor, ..round }) },
        false => Token { known: round.settled, seen: seen.max(round.last), unfinished: None },
    };
    let rows = page.found.iter().filter_map(|(_, row, _)| row.clone()).collect();
    let mut entries = describe(view, tree.moment, rows, Detail::Properties)?.into_iter();
    let changes = page.found.into_iter().map(|(path, row, was)| {
        let mut change = Change::new(path, row.and_then(|_| entries.next()));
        (change.file_left, change.folder_left) = (was.file, was.folder);
        change
    });
    Ok(Changes::new(
        changes.collect(),
        next.encode(scope),
        page.is_full || (is_behind && next.known > known),
    ))
}

/// What the events of one round did to one path.
struct Touch {
    path: VfsPath,
    /// Whether the latest event ended a row, and took no folder away.
    has_ended: bool,
    /// A folder took the place of a file.
    file_left: bool,
    folder_left: bool,
    folder_came: bool,
}

/// The kinds of entry that the client may still have at a path.
#[derive(Clone, Copy)]
struct Was {
    file: bool,
    folder: bool,
}

/// The paths in reach that commits after `known` changed. Lowers `last` if there are too many.
fn gather(
    view: &dyn View,
    folder: &VfsPath,
    reach: Reach,
    known: u64,
    last: &mut u64,
) -> Result<BTreeMap<Position, Touch>> {
    let (mut touched, mut previous) = (BTreeMap::<Position, Touch>::new(), known);
    view.each_while(Event::keys_after(known), |key, event: Event| {
        let sequence = leading_number(key);
        if sequence > *last || (sequence != previous && touched.len() >= ROUND_PATHS) {
            *last = previous.min(*last);
            return Ok(false);
        }
        previous = sequence;
        let Some(path) = event.path else { return Ok(true) };
        let folded = path.folded();
        if folder.starts_with(&folded) && (event.folder_left || event.folder_came) {
            return Err(expired("the folder itself has been replaced"));
        }
        let path = path.skip(folder.depth());
        if folded.starts_with(folder)
            && !path.is_root()
            && (reach == Reach::Descendants || path.depth() == 1)
        {
            let touch = touched.entry(position(&path)).or_insert(Touch {
                path,
                file_left: false,
                has_ended: false,
                folder_left: false,
                folder_came: false,
            });
            // An update of a folder sets neither flag, and is told from a file's end by what follows.
            touch.file_left |= event.folder_came
                && !event.folder_left
                && (event.ended_in.is_some() || touch.has_ended);
            touch.has_ended = event.ended_in.is_some() && !event.folder_left;
            touch.folder_left |= event.folder_left;
            touch.folder_came |= event.folder_came;
        }
        Ok(true)
    })?;
    Ok(touched)
}

fn old_members_unknown() -> vfs_core::Error {
    expired("a folder was replaced, and its old members are no longer known")
}

/// One page of changes while it is collected.
struct Page<'a> {
    tree: Tree<'a>,
    reach: Reach,
    limit: usize,
    cursor: Position,
    found: Vec<(VfsPath, Option<Row>, Was)>,
    /// Whether a change was left for the next page.
    is_full: bool,
}

/// The row at `path` beneath the folder `top`, passing no link.
fn row_at(tree: Tree, top: u64, path: &VfsPath) -> Result<Option<Option<Row>>> {
    let mut parent = top;
    for name in path.parent().iter().flat_map(VfsPath::segments) {
        match tree.member(parent, name)?.filter(Row::is_dir) {
            Some(row) => parent = row.id,
            None => return Ok(None),
        }
    }
    tree.member(parent, path.name()).map(Some)
}

fn folder_id(row: Option<&Row>) -> Option<u64> {
    row.filter(|row| row.is_dir()).map(|row| row.id)
}

impl Page<'_> {
    /// Whether this path, or something beneath it, is still to be reported.
    fn is_ahead(&self, position: &Position) -> bool {
        !self.is_full && (*position > self.cursor || self.cursor.starts_with(position))
    }

    fn report(&mut self, path: &VfsPath, row: Option<Row>, was: Was) {
        let position = position(path);
        if position > self.cursor {
            self.is_full = self.found.len() == self.limit;
            if !self.is_full {
                self.found.push((path.clone(), row, was));
                self.cursor = position;
            }
        }
    }

    fn report_touched(
        &mut self,
        top: u64,
        folder: &VfsPath,
        touched: BTreeMap<Position, Touch>,
        then: Option<Moment>,
    ) -> Result<()> {
        let mut walked: Option<Position> = None;
        for (position, Touch { path, file_left, folder_left, folder_came, .. }) in touched {
            if !self.is_ahead(&position)
                || walked.as_ref().is_some_and(|walked| position.starts_with(walked))
            {
                continue;
            }
            // RFC 6578 §3.5.2: a removed collection is reported, and its members are not.
            let Some(row) = row_at(self.tree, top, &path)? else { continue };
            let new =
                folder_id(row.as_ref()).filter(|_| folder_came && self.reach == Reach::Descendants);
            self.report(&path, row, Was { file: file_left, folder: folder_left });
            if new.is_some() {
                let old = match then.filter(|_| folder_left) {
                    None if folder_left => return Err(old_members_unknown()),
                    None => None,
                    Some(then) => {
                        let (tree, whole) = (Tree::at(self.tree.view, then), folder.concat(&path)?);
                        if tree.has_dropped(&whole)? {
                            return Err(old_members_unknown());
                        }
                        let old = row_at(tree, crate::catalog::rows::ROOT, &whole)?;
                        folder_id(old.flatten().as_ref()).map(|id| (then, id))
                    }
                };
                self.walk(&path, old, new)?;
                walked = Some(position);
            }
        }
        Ok(())
    }

    /// Reports every member of the folder `new`, and those of `old` that it lacks.
    fn walk(&mut self, path: &VfsPath, old: Option<(Moment, u64)>, new: Option<u64>) -> Result<()> {
        let here = position(path);
        let first = self
            .cursor
            .strip_prefix(&here[..])
            .and_then(|rest| rest.first().cloned())
            .unwrap_or_default();
        let mut olds = MemberQueue::new(self.tree.view, old, &first);
        let mut news =
            MemberQueue::new(self.tree.view, new.map(|id| (self.tree.moment, id)), &first);
        while !self.is_full
            && let Some(key) = [olds.next_key()?, news.next_key()?].into_iter().flatten().min()
        {
            let ((was, was_whole), (is, _)) = (olds.take(&key).unzip(), news.take(&key).unzip());
            let child = path.join(is.as_ref().or(was.as_ref()).map_or(&key, |row| &row.name))?;
            let below = folder_id(is.as_ref()).filter(|_| self.reach == Reach::Descendants);
            if below.is_some() && was_whole == Some(false) {
                return Err(old_members_unknown());
            }
            let kind = was.as_ref().map(Row::is_dir);
            self.report(&child, is, Was { file: kind == Some(false), folder: kind == Some(true) });
            if below.is_some() && self.is_ahead(&position(&child)) {
                self.walk(
                    &child,
                    old.zip(folder_id(was.as_ref())).map(|((then, _), id)| (then, id)),
                    below,
                )?;
            }
        }
        Ok(())
    }
}

/// A folder's members in order, read a page at a time.
struct MemberQueue<'a> {
    tree: Tree<'a>,
    /// Each with false if it has been dropped.
    page: VecDeque<(Row, bool)>,
    rest: Option<Keys>,
}

impl<'a> MemberQueue<'a> {
    fn new(view: &'a dyn View, folder: Option<(Moment, u64)>, first: &str) -> Self {
        let rest =
            folder.map(|(_, id)| Keys { start: Row::key(id, first), ..Tree::member_keys(id) });
        Self {
            tree: Tree::at(view, folder.map_or(Moment::Now, |(moment, _)| moment)),
            page: VecDeque::new(),
            rest,
        }
    }

    fn next_key(&mut self) -> Result<Option<String>> {
        while self.page.is_empty()
            && let Some(keys) = self.rest.take()
        {
            let members = self.tree.members(&keys, 128)?;
            (self.page, self.rest) = (members.rows.into(), members.rest);
        }
        Ok(self.page.front().map(|(row, _)| fold_name(&row.name).into_owned()))
    }

    fn take(&mut self, key: &str) -> Option<(Row, bool)> {
        self.page.pop_front_if(|(row, _)| fold_name(&row.name) == key)
    }
}
