//! Bounds what one user can add to a log in a day, so that nobody can quickly push events out of it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Action, Actor, Category, Event};

const DAY: Duration = Duration::from_secs(24 * 3600);
/// How many daily allowances fill a log.
const DAYS_TO_FILL: u64 = 32;
/// For this long after a summary, further events like it are only counted.
const SUMMARY_WINDOW: Duration = Duration::from_secs(15 * 60);

/// All callers without a login count as one.
type User = Option<Arc<str>>;

/// What each user has added to each log today, on this node.
#[derive(Default)]
pub(super) struct Allowances {
    day_began: Option<Instant>,
    spent_bytes: HashMap<(User, Category), u64>,
    /// When each window began, and its events that no summary stands for yet.
    unlisted: HashMap<(User, Action), (Instant, u64)>,
}

fn summary(user: User, action: Action, count: u64) -> Event {
    let detail = "not listed, since this user has caused too many events today";
    Event { count, ..Event::new(Actor { user, ..Actor::default() }, action, "", detail) }
}

impl Allowances {
    pub fn is_counting(&self) -> bool {
        !self.unlisted.is_empty()
    }

    /// The line to store for an event: its own, a summary, or none if it is only counted.
    pub fn line_for(&mut self, event: &Event, now: Instant) -> Option<Vec<u8>> {
        let (category, line) = (event.action.category(), event.to_line());
        // What an administrator does is always listed.
        if category == Category::Administration {
            return Some(line);
        }
        if self.day_began.is_none_or(|began| began + DAY <= now) {
            self.day_began = Some(now);
            self.spent_bytes.clear();
        }
        let spent = self.spent_bytes.entry((event.actor.user.clone(), category)).or_default();
        *spent += line.len() as u64;
        if *spent <= category.log().most_bytes / DAYS_TO_FILL {
            return Some(line);
        }
        let kind = (event.actor.user.clone(), event.action);
        if let Some((_, count)) = self.unlisted.get_mut(&kind) {
            *count += 1;
            return None;
        }
        self.unlisted.insert(kind, (now, 0));
        Some(summary(event.actor.user.clone(), event.action, 1).to_line())
    }

    /// The summaries of the windows that have ended by `now`, or with none, of all.
    pub fn sum_up(&mut self, now: Option<Instant>) -> Vec<Event> {
        let has_ended = |began: Instant| now.is_none_or(|now| began + SUMMARY_WINDOW <= now);
        let ended = self.unlisted.extract_if(|_, (began, _)| has_ended(*began));
        let counted = ended.filter(|(_, (_, count))| *count > 0);
        counted.map(|((user, action), (_, count))| summary(user, action, count)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn by(user: &str, action: Action, path: &str) -> Event {
        Event::new(Actor::user(user, Some([192, 168, 100, 100].into())), action, path, "")
    }

    #[test]
    fn a_flood_is_counted_while_other_users_and_days_are_listed() {
        let (mut allowances, now) = (Allowances::default(), Instant::now());
        let flood = by("ann", Action::Moved, &"x".repeat(1000));
        let lines: Vec<_> = (0..5000).filter_map(|_| allowances.line_for(&flood, now)).collect();
        assert!(lines.concat().len() < (4 << 20) + 1000);
        assert!(allowances.sum_up(Some(now)).is_empty() && allowances.is_counting());
        let rest = allowances.sum_up(Some(now + SUMMARY_WINDOW));
        assert_eq!((rest.len(), lines.len() as u64 + rest[0].count), (1, 5000));
        assert_eq!((rest[0].actor.user.as_deref(), rest[0].action), (Some("ann"), Action::Moved));

        let ordinary = by("bob", Action::Deleted, &"x".repeat(200));
        for _ in 0..10_000 {
            assert_eq!(allowances.line_for(&ordinary, now), Some(ordinary.to_line()));
        }
        assert_eq!(allowances.line_for(&flood, now + DAY), Some(flood.to_line()));
    }
}
