//! The events that have yet to be stored.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::allowance::Allowances;
use super::{Action, Actor, Category, Event};

/// How much may wait for one log while its storage is slow or away.
const WAITING_BYTES: usize = 4 << 20;
/// For this long after a failed login, those with the same name and address are only counted.
const FAILURE_WINDOW: Duration = Duration::from_secs(60);
/// Beyond this many names and addresses at a time, failed logins are counted as one source.
const FAILURE_SOURCES: usize = 64;

/// The lines that wait for one log.
#[derive(Default)]
struct Queue {
    lines: Vec<Vec<u8>>,
    bytes: usize,
    /// How many found no room.
    lost: u64,
}

/// The account and the address of a failed login.
type Source = (Option<String>, Option<IpAddr>);

/// A bounded buffer of events. Calls take the time, so that no test has to sleep.
#[derive(Default)]
pub(super) struct Backlog {
    queues: [Queue; Category::ALL.len()],
    /// When the window of each source began, and its failures that no event stands for yet.
    failures: HashMap<Source, (Instant, u64)>,
    allowances: Allowances,
    /// Whether a task is storing it.
    pub has_writer: bool,
}

fn failure((user, address): &Source, count: u64) -> Event {
    let actor = Actor { address: *address, ..Actor::default() };
    Event { count, ..Event::new(actor, Action::LoginFailed, user.as_deref().unwrap_or(""), "") }
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.failures.is_empty()
            && !self.allowances.is_counting()
            && self.queues.iter().all(|queue| queue.lines.is_empty())
    }

    /// Adds an event, or only counts it if its user has used up the day's allowance.
    pub fn offer(&mut self, event: &Event, now: Instant) {
        if let Some(line) = self.allowances.line_for(event, now) {
            self.push_line(event.action.category(), line);
        }
    }

    fn push(&mut self, event: &Event) {
        self.push_line(event.action.category(), event.to_line());
    }

    fn push_line(&mut self, category: Category, line: Vec<u8>) {
        let queue = &mut self.queues[category as usize];
        if queue.bytes >= WAITING_BYTES {
            queue.lost += 1;
        } else {
            queue.bytes += line.len();
            queue.lines.push(line);
        }
    }

    pub fn count_failure(&mut self, mut source: Source, now: Instant) {
        if self.failures.len() >= FAILURE_SOURCES && !self.failures.contains_key(&source) {
            source = (None, None);
        }
        match self.failures.get_mut(&source) {
            Some((_, repeats)) => *repeats += 1,
            None => {
                self.push(&failure(&source, 1));
                self.failures.insert(source, (now, 0));
            }
        }
    }

    /// Makes events of the counts whose window has ended by `now`, or with none, of all.
    pub fn sum_up(&mut self, now: Option<Instant>) {
        for summary in self.allowances.sum_up(now) {
            self.push(&summary);
        }
        let has_ended = |began: Instant| now.is_none_or(|now| began + FAILURE_WINDOW <= now);
        let ended: Vec<_> = self.failures.extract_if(|_, (began, _)| has_ended(*began)).collect();
        for (source, (_, repeats)) in ended.iter().filter(|(_, (_, repeats))| *repeats > 0) {
            self.push(&failure(source, *repeats));
        }
    }

    /// A copy of the lines that wait for a log. They wait on until they are [stored](Self::stored).
    pub fn waiting(&self, category: Category) -> Vec<Vec<u8>> {
        self.queues[category as usize].lines.clone()
    }

    /// Forgets the first `count` lines that wait for a log.
    pub fn stored(&mut self, category: Category, count: usize) {
        let queue = &mut self.queues[category as usize];
        queue.bytes -= queue.lines.drain(..count).map(|line| line.len()).sum::<usize>();
        if queue.lost > 0 && queue.bytes < WAITING_BYTES {
            let count = std::mem::take(&mut queue.lost);
            let notice = Event::new(Actor::server(), Action::EventsLost, category.log().name, "");
            self.push_line(category, Event { count, ..notice }.to_line());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take(backlog: &mut Backlog, category: Category) -> Vec<Event> {
        let lines = backlog.waiting(category);
        backlog.stored(category, lines.len());
        lines.iter().map(|line| serde_json::from_slice(line).unwrap()).collect()
    }

    #[test]
    fn a_flood_of_failures_makes_few_events_that_count_them_all() {
        let (mut backlog, now) = (Backlog::default(), Instant::now());
        for n in 0..50_000_u32 {
            backlog.count_failure((Some("ann".into()), Some((n % 5000).to_be_bytes().into())), now);
        }
        backlog.sum_up(Some(now + FAILURE_WINDOW));
        let events = take(&mut backlog, Category::Failures);
        assert!(events.len() <= 2 * (FAILURE_SOURCES + 1) && backlog.is_empty());
        assert_eq!(events.iter().map(|event| event.count).sum::<u64>(), 50_000);
    }

    #[test]
    fn what_finds_no_room_is_counted_and_spares_other_logs() {
        let mut backlog = Backlog::default();
        let long = Event::new(Actor::default(), Action::Deleted, "é\n".repeat(9000), "");
        (0..4000).for_each(|_| backlog.push(&long));
        backlog.push(&Event::new(Actor::command(), Action::UserAdded, "ann", ""));
        assert!(backlog.queues[Category::Files as usize].bytes < WAITING_BYTES + 4096);
        let kept = take(&mut backlog, Category::Files).len() as u64;
        let notice = take(&mut backlog, Category::Files).remove(0);
        assert_eq!((notice.action, notice.count), (Action::EventsLost, 4000 - kept));
        assert_eq!(take(&mut backlog, Category::Administration)[0].subject, "ann");
    }
}
