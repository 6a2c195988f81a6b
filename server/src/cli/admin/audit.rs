//! `ourdav audit`.

use std::num::NonZeroUsize;
use std::time::SystemTime;

use clap::Args;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde_json::json;

use super::{Server, text};
use crate::audit::{Category, Cursor, Event, Filter, Page};
use crate::cli::{Usage, times};

// The flags of `audit`.
#[derive(Args)]
pub(in crate::cli) struct Search {
    /// Only this kind of event
    #[arg(long)]
    category: Option<Category>,
    /// Only what this user did, or what was done to their account
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Only events with this text in a path, detail or address
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
    /// Like "2026-01-31 09:30", 2026-01-31T09:30:00Z or "2h ago"
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// Like --since
    #[arg(long, value_name = "TIME")]
    until: Option<String>,
    /// The most events to print
    #[arg(long, value_name = "N", default_value = "100")]
    limit: NonZeroUsize,
    /// Go on where an earlier run has ended
    #[arg(long, value_name = "NEXT")]
    page: Option<Cursor>,
}

fn moment(text: Option<String>) -> anyhow::Result<Option<Timestamp>> {
    let parse = |text: String| times::parse(&text, SystemTime::now(), &TimeZone::system());
    let time = text.map(parse).transpose().map_err(Usage)?;
    Ok(time.map(Timestamp::try_from).transpose()?)
}

fn row(event: &Event) -> [String; 5] {
    let Event { time, action, actor, subject, detail, count } = event;
    let who = match (&actor.user, &actor.via) {
        (Some(user), Some(via)) => format!("{user} ({via})"),
        (Some(one), None) | (None, Some(one)) => one.to_string(),
        (None, None) => "-".into(),
    };
    let address = actor.address.map_or("-".into(), |address| address.to_string());
    let times = if *count > 1 { format!(", {count} times") } else { String::new() };
    let what = format!("{subject} {detail}").trim().to_owned();
    [text::time(*time), who, address, format!("{action}{times}"), what]
}

pub(super) async fn run(server: &Server, search: Search) -> anyhow::Result<()> {
    let Search { category, user, search: text, since, until, limit, page } = search;
    let filter = Filter { category, user, text, since: moment(since)?, until: moment(until)? };
    let mut all = Page { events: Vec::new(), next: Some(page.unwrap_or_default()) };
    while let Some(cursor) = all.next
        && let missing @ 1.. = limit.get() - all.events.len()
    {
        let page = server.people.events(filter.clone(), cursor, missing).await?;
        all.events.extend(page.events);
        all.next = page.next;
    }
    let heading = ["TIME", "WHO", "ADDRESS", "EVENT", "ABOUT"];
    server.print(&text::table(heading, all.events.iter().map(row)), &json!(all))?;
    if let Some(next) = all.next.filter(|_| !server.prints_json) {
        eprintln!("For earlier events, add --page {next}");
    }
    Ok(())
}
