//! `FOLDER/.ourdav/activity/`: who changed what, as a page on which to find the moment to go back to.

use std::time::{Duration, SystemTime};

use askama::Template;
use futures_util::TryStreamExt;
use vfs_core::history::{Action, Activity, Actor, Pages, View};
use vfs_core::{Links, RESERVED_NAME, VfsExt, VfsPath};

use super::{admit, exact, explain, parameter, parse_time};
use crate::dav::{Caller, DavRequest};
use crate::http::{HttpResult, dates};
use crate::web::{Layout, Visit};

const PAGE_NAME: &str = "activity";
const PAGE_LINES: usize = 200;
/// The most changes that one page reads.
const READ_CHANGES: usize = 100_000;
/// One person's changes with no longer pause between them are one burst.
const BURST_PAUSE: Duration = Duration::from_secs(60);
/// A longer burst is summed up in one line, so that a program run amok does not fill page after page.
const LISTED_OF_BURST: usize = 20;

/// The data of the page.
#[derive(Template)]
#[template(path = "activity.html")]
struct ActivityPage {
    layout: Layout,
    /// The href of the folder.
    folder: String,
    lines: Vec<Line>,
    next: Option<String>,
    may_restore: bool,
}

/// One change, or a burst of them.
struct Line {
    who: String,
    /// Ends where the `path` follows.
    deed: String,
    path: String,
    /// For a move, where to.
    destination: Option<String>,
    time: String,
    /// For a burst, the time of its last change, and the query that lists its changes.
    burst: Option<(String, String)>,
    /// The last moment before it.
    before: String,
    /// The href of the folder as it was at that moment, if the storage can show it.
    view: Option<String>,
}

/// A run of one person's changes, read from the newest back.
struct Burst {
    /// The newest of them.
    listed: Vec<Activity>,
    count: usize,
    deletions: usize,
    start: SystemTime,
}

impl Burst {
    fn new(newest: Activity) -> Self {
        let mut burst = Self { listed: Vec::new(), count: 0, deletions: 0, start: newest.time };
        burst.add(newest);
        burst
    }

    /// A restore always has a line of its own, from which it can be undone.
    fn goes_on_with(&self, earlier: &Activity) -> bool {
        let newest = &self.listed[0];
        newest.actor == earlier.actor
            && ![newest.action, earlier.action].contains(&Action::Restored)
            && self.start.duration_since(earlier.time).unwrap_or_default() <= BURST_PAUSE
    }

    fn add(&mut self, earlier: Activity) {
        (self.count, self.start) = (self.count + 1, earlier.time);
        self.deletions += usize::from(earlier.action == Action::Deleted);
        self.listed.extend((self.count <= LISTED_OF_BURST).then_some(earlier));
    }

    fn is_summed_up(&self) -> bool {
        self.count > LISTED_OF_BURST
    }

    fn line_count(&self) -> usize {
        if self.is_summed_up() { 1 } else { self.count }
    }
}

/// The folder whose activity page is at `path`.
pub(crate) fn folder_of(path: &VfsPath) -> Option<VfsPath> {
    let folder = path.take(path.reserved_at()?);
    let rest = path.segments().skip(folder.depth());
    rest.eq([RESERVED_NAME, PAGE_NAME]).then_some(folder)
}

/// The changes in `folder` from before the time that the query gives, if it gives one.
pub(super) async fn changes_of(
    request: &DavRequest,
    folder: &VfsPath,
) -> HttpResult<Pages<Activity>> {
    admit(request).await?;
    let before = parameter(request, "after").as_deref().map(parse_time).transpose()?;
    request.fs.history().activity(folder, before).await.map_err(explain)
}

pub(crate) async fn page(visit: &Visit, request: DavRequest, folder: VfsPath) -> HttpResult {
    let lists_each = parameter(&request, "each").is_some();
    let (bursts, has_more) = read(changes_of(&request, &folder).await?, lists_each).await?;
    let moments = request.fs.find(&View::Moments.of(&folder)?, Links::Follow).await;
    let has_moments = matches!(moments, Ok(Some(_)));
    let line = |change: &Activity, start: SystemTime| {
        let before = start - Duration::from_nanos(1);
        let view = View::Moment(before).of(&folder).ok().filter(|_| has_moments);
        let (path, destination) = match &change.from {
            Some(from) if change.action == Action::Moved => (from, Some(change.path.to_string())),
            _ => (&change.path, None),
        };
        Line {
            who: change.actor.as_ref().map_or_else(|| "Someone".into(), Actor::to_string),
            deed: deed(change).into(),
            path: path.to_string(),
            destination,
            time: dates::timestamp(start).to_string(),
            burst: None,
            before: exact(before),
            view: view.map(|view| request.href_of(&view, true)),
        }
    };
    let mut lines = Vec::new();
    for (index, burst) in bursts.iter().enumerate() {
        if !burst.is_summed_up() {
            lines.extend(burst.listed.iter().map(|change| line(change, change.time)));
            continue;
        }
        let (newest, is_cut) = (&burst.listed[0], has_more && index + 1 == bursts.len());
        let is_cut = is_cut && bursts.iter().map(|it| it.count).sum::<usize>() >= READ_CHANGES;
        let each = query(newest.time + Duration::from_nanos(1), true);
        lines.push(Line {
            deed: summary(burst, is_cut),
            path: newest.path.to_string(),
            destination: None,
            burst: Some((dates::timestamp(newest.time).to_string(), each)),
            ..line(newest, burst.start)
        });
    }
    let name = if folder.is_root() { "Files" } else { folder.name() };
    let page = ActivityPage {
        layout: visit.layout(&format!("Activity in {name}")),
        folder: request.href_of(&folder, true),
        next: bursts.last().filter(|_| has_more).map(|last| query(last.start, lists_each)),
        may_restore: matches!(request.caller, Caller::Member { may_write_somewhere: true, .. }),
        lines,
    };
    page.layout.respond(&page)
}

/// One page's worth of bursts, and whether there are earlier changes.
async fn read(mut pages: Pages<Activity>, lists_each: bool) -> HttpResult<(Vec<Burst>, bool)> {
    let (mut bursts, mut count) = (Vec::<Burst>::new(), 0);
    while let Some(page) = pages.try_next().await? {
        for change in page {
            if count == READ_CHANGES {
                return Ok((bursts, true));
            }
            count += 1;
            if let Some(burst) = bursts.last_mut()
                && !lists_each
                && burst.goes_on_with(&change)
            {
                burst.add(change);
            } else if bursts.iter().map(Burst::line_count).sum::<usize>() < PAGE_LINES {
                bursts.push(Burst::new(change));
            } else {
                return Ok((bursts, true));
            }
        }
    }
    Ok((bursts, false))
}

/// The query of the page that goes on with the changes from before `time`.
fn query(time: SystemTime, lists_each: bool) -> String {
    format!("?after={}{}", exact(time), if lists_each { "&each" } else { "" })
}

fn deed(change: &Activity) -> &'static str {
    match (change.action, change.entry.is_dir()) {
        (Action::Created, true) => "made the folder",
        (Action::Created, false) => "added",
        (Action::Updated, _) => "changed the properties of",
        (Action::Moved, _) => "moved",
        (Action::Copied, _) => "made the copy",
        (Action::Deleted, true) => "deleted the folder",
        (Action::Deleted, false) => "deleted",
        (Action::Restored, _) => "restored",
        _ => "changed",
    }
}

fn summary(burst: &Burst, is_cut: bool) -> String {
    let at_least = if is_cut { "at least " } else { "" };
    let deletions = match burst.deletions {
        0 => String::new(),
        1 => " (1 deletion)".into(),
        count => format!(" ({count} deletions)"),
    };
    format!("made {at_least}{} changes{deletions}, the last to", burst.count)
}
