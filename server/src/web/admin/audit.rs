//! The page of the audit trail.

use std::time::Duration;

use askama::Template;
use clap::ValueEnum;
use jiff::{SignedDuration, Timestamp};

use super::Request;
use crate::audit::{Action, Category, Cursor, Event, Filter, Page};
use crate::http::{HttpError, HttpResult};
use crate::web::Form;

const EVENTS_PER_PAGE: usize = 50;
const CATEGORIES: [(&str, &str); 5] = [
    ("logins", "Logins"),
    ("failures", "Failed logins"),
    ("sharing", "Passwords and sharing"),
    ("administration", "Administration"),
    ("files", "Deletes and moves"),
];

#[derive(Template)]
#[template(path = "admin/audit.html")]
struct AuditPage<'a> {
    at: &'a str,
    query: &'a Form,
    page: Page,
    keep: String,
}

impl AuditPage<'_> {
    fn is_chosen(&self, category: &str) -> bool {
        self.query.text("category") == category
    }

    /// The query of the next page.
    fn older(&self) -> Option<String> {
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.extend_pairs(
            ["category", "user", "q", "until"].map(|key| (key, self.query.text(key))),
        );
        Some(query.append_pair("page", &self.page.next?.to_string()).finish())
    }
}

fn is_alarming(event: &Event) -> bool {
    matches!(event.action, Action::LoginFailed | Action::EventsLost)
}

/// How and from where it was done.
fn means(event: &Event) -> String {
    let (via, address) = (event.actor.via.as_deref().map(String::from), event.actor.address);
    via.into_iter().chain(address.map(|it| it.to_string())).collect::<Vec<_>>().join(" · ")
}

fn in_words(period: Duration) -> String {
    match period.as_secs() {
        seconds @ 172_800.. => format!("{} days", seconds / 86_400),
        seconds => format!("{:#}", SignedDuration::from_secs(seconds.cast_signed())),
    }
}

pub(super) async fn page(request: &Request<'_>) -> HttpResult {
    let Request { storage, query, at, .. } = request;
    let given = |key| Some(query.text(key).trim()).filter(|text| !text.is_empty());
    let category = given("category").map(|text| Category::from_str(text, false)).transpose();
    let until = given("until").map(|day| format!("{day}T23:59:59.999999999Z").parse::<Timestamp>());
    let filter = Filter {
        category: category.map_err(|_| HttpError::bad_request("there is no such kind of event"))?,
        user: given("user").map(String::from),
        text: given("q").map(String::from),
        since: None,
        until: until.transpose().map_err(|_| HttpError::bad_request("a day is like 2026-01-31"))?,
    };
    let cursor = given("page").map(str::parse::<Cursor>).transpose();
    let cursor = cursor.map_err(HttpError::bad_request)?.unwrap_or_default();
    let page = storage.people.events(filter, cursor, EVENTS_PER_PAGE).await?;
    let keep = in_words(storage.people.audit_keep);
    request.respond("Audit", &AuditPage { at, query, page, keep })
}
