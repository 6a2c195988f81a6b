//! The first page: health, backups, and the way to the rest.

use askama::Template;

use super::Request;
use crate::admin::Status;
use crate::admin::backups::{Backups, Scheduled};
use crate::http::HttpResult;

#[derive(Template)]
#[template(path = "admin/overview.html")]
struct OverviewPage<'a> {
    at: &'a str,
    /// Each with the page that lists them, and the words for one and for several.
    counts: Vec<(&'static str, usize, &'static str, &'static str)>,
    is_alone: bool,
    status: Status,
}

/// The class and the text of a backup's tag.
fn verdict(runs: &Backups) -> (&'static str, String) {
    let run = match (&runs.last_failed, &runs.last_good) {
        (Some(_), _) => return ("none", "failed".into()),
        (None, None) => return ("waiting", "none yet".into()),
        (None, Some(run)) => run,
    };
    match (jiff::Timestamp::now().as_second() - run.time.as_second()) / 86_400 {
        days @ 7.. => ("waiting", format!("{days} days ago")),
        _ if run.warning.is_some() => ("waiting", "needs a look".into()),
        _ => ("good", "done".into()),
    }
}

fn next_run(plan: &Scheduled) -> Option<jiff::Timestamp> {
    plan.next.as_ref().filter(|_| !plan.running)?.parse().ok()
}

pub(super) async fn page(request: &Request<'_>) -> HttpResult {
    let (storage, mut counts) = (request.storage, Vec::new());
    let status = storage.status().await;
    // What cannot be read is left out, since the health on this page says why.
    let users = storage.people.users().await.map(|users| users.len()).ok();
    counts.extend(users.map(|count| ("users", count, "user", "users")));
    if let Ok(rights) = storage.people.rights().await {
        counts.push(("groups", rights.groups.len(), "group", "groups"));
        counts.push(("folders", rights.rules.len(), "folder rule", "folder rules"));
    }
    let links = storage.people.shares.count().await.ok();
    counts.extend(links.map(|count| ("links", count, "share link", "share links")));
    let is_alone = users == Some(1);
    request.respond("Overview", &OverviewPage { at: &request.at, counts, is_alone, status })
}
