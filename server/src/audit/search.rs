//! Reads the trail in pages, newest first.

use std::collections::VecDeque;
use std::str::FromStr;

use jiff::Timestamp;
use serde::Serialize;

use super::{Audit, Category, Event};
use crate::state::Logs;

/// A page ends after this many events have been looked at, however few of them were wanted.
const MOST_EXAMINED: usize = 100_000;

/// Which events are wanted. All that is given must fit.
#[derive(Clone, Default)]
pub(crate) struct Filter {
    pub category: Option<Category>,
    /// Who did it, or whom it is about.
    pub user: Option<String>,
    /// A part of its subject, detail, means or address, in either letter case.
    pub text: Option<String>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

fn lowered(text: &str) -> String {
    vfs_core::fold_name(text).to_lowercase()
}

impl Filter {
    fn is_too_old(&self, event: &Event) -> bool {
        self.since.is_some_and(|since| event.time < since)
    }

    /// Its `text` must have been lowered.
    fn admits(&self, event: &Event) -> bool {
        let Event { time, actor, subject, detail, .. } = event;
        let holds = |text: &String| {
            let address = actor.address.map(|address| address.to_string()).unwrap_or_default();
            let fields: [&str; 4] = [subject, detail, actor.via.as_deref().unwrap_or(""), &address];
            fields.iter().any(|field| lowered(field).contains(text.as_str()))
        };
        let concerns = |user: &String| actor.user.as_deref() == Some(user) || subject == user;
        !self.is_too_old(event)
            && self.until.is_none_or(|until| *time <= until)
            && self.user.as_ref().is_none_or(concerns)
            && self.text.as_ref().is_none_or(holds)
    }
}

/// Where a page begins: for each log, the position before which it goes on. Unlike a time, that
/// skips and repeats nothing when the clocks of nodes differ.
#[derive(Clone, Copy)]
pub(crate) struct Cursor([u64; Category::ALL.len()]);

impl Default for Cursor {
    fn default() -> Self {
        Self([u64::MAX; Category::ALL.len()])
    }
}

impl FromStr for Cursor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let positions: Option<Vec<u64>> = text.split('.').map(|it| it.parse().ok()).collect();
        let positions = positions.and_then(|positions| positions.try_into().ok());
        positions.map(Self).ok_or("that is not the `next` of an earlier page")
    }
}

impl std::fmt::Display for Cursor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0.map(|position| position.to_string()).join("."))
    }
}

impl Serialize for Cursor {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}

/// Some events, newest first.
#[derive(Serialize)]
pub(crate) struct Page {
    pub events: Vec<Event>,
    /// Where to go on, unless the trail ends here.
    pub next: Option<Cursor>,
}

/// One log, read backwards.
struct Reader {
    category: Category,
    /// The events that have been loaded and not yet taken, each with its position.
    loaded: VecDeque<(u64, Event)>,
    /// The position before which nothing has been loaded; 0 at the end.
    unloaded: u64,
}

impl Reader {
    /// Loads events until there is one or the log ends. Damaged lines are passed over.
    async fn fill(&mut self, logs: &dyn Logs, filter: &Filter) -> anyhow::Result<()> {
        while self.loaded.is_empty() && self.unloaded > 0 {
            let lines = logs.before(self.category.log(), self.unloaded).await?;
            self.unloaded = lines.last().map_or(0, |(position, _)| *position);
            let parse = |(position, line): (u64, Vec<u8>)| {
                Some((position, serde_json::from_slice::<Event>(&line).ok()?))
            };
            let parse_all = move || lines.into_iter().filter_map(parse).collect();
            self.loaded = tokio::task::spawn_blocking(parse_all).await?;
            if !self.loaded.is_empty() && self.loaded.iter().all(|(_, it)| filter.is_too_old(it)) {
                (self.loaded, self.unloaded) = (VecDeque::new(), 0);
            }
        }
        Ok(())
    }

    fn next_time(&self) -> Option<Timestamp> {
        self.loaded.front().map(|(_, event)| event.time)
    }

    fn position(&self) -> u64 {
        self.loaded.front().map_or(self.unloaded, |(position, _)| position + 1)
    }
}

impl Audit {
    /// Up to `limit` of the wanted events, from `cursor` on.
    pub async fn page(
        &self,
        filter: &Filter,
        cursor: Cursor,
        limit: usize,
    ) -> anyhow::Result<Page> {
        self.settle().await;
        let filter = Filter { text: filter.text.as_deref().map(lowered), ..filter.clone() };
        let mut readers = Category::ALL.map(|category| {
            let is_wanted = filter.category.is_none_or(|wanted| wanted == category);
            let unloaded = if is_wanted { cursor.0[category as usize] } else { 0 };
            Reader { category, loaded: VecDeque::new(), unloaded }
        });
        let mut events = Vec::new();
        for examined in 0.. {
            for reader in &mut readers {
                reader.fill(&*self.0.logs, &filter).await?;
            }
            let newest = readers.iter_mut().max_by_key(|reader| reader.next_time());
            let Some(loaded) = newest.map(|it| &mut it.loaded).filter(|it| !it.is_empty()) else {
                return Ok(Page { events, next: None });
            };
            let is_wanted = filter.admits(&loaded[0].1);
            if examined == MOST_EXAMINED || (is_wanted && events.len() == limit) {
                break;
            }
            events.extend(loaded.pop_front().filter(|_| is_wanted).map(|(_, event)| event));
        }
        Ok(Page { events, next: Some(Cursor(readers.each_ref().map(Reader::position))) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::audit::{Action, Actor};
    use crate::state::{Cluster, SingleNode};

    #[tokio::test]
    async fn pages_skip_and_repeat_nothing_while_the_trail_grows() {
        let audit = Audit::new(SingleNode::default().logs());
        let actions = [Action::Deleted, Action::UserAdded, Action::SignedOut];
        let record = |n: usize| {
            audit.record(&Actor::user(["ann", "bob"][n % 2], None), actions[n % 3], n, "Détail");
        };
        (0..100).for_each(record);
        let (user, text) = (Some("ann".into()), Some("DÉT".into()));
        let filter = Filter { user, text, ..Filter::default() };
        let (mut seen, mut cursor) = (Vec::new(), Some(Cursor::default()));
        while let Some(start) = cursor {
            let page = audit.page(&filter, start, 7).await.unwrap();
            assert!((1..=7).contains(&page.events.len()));
            seen.extend(page.events.iter().map(|event| event.subject.parse::<usize>().unwrap()));
            cursor = page.next;
            record(1000);
        }
        seen.sort_unstable();
        assert_eq!(seen, (0..100).step_by(2).collect::<Vec<_>>());
    }
}
