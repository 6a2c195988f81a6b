//! An error as each kind of program gets it. A browser that shows it gets a page with a way on.

use askama::Template;
use axum::http::header::{CONTENT_LENGTH, REFERER, WWW_AUTHENTICATE};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};

use super::layout::sentence;
use super::{Agent, Layout, SignInPage, Visit, Wish, link_password_page};
use crate::auth::CONFIRMATION_CHALLENGE;
use crate::http::{HttpError, HttpResult, url};
use crate::shares::GONE;

/// A 401 must name a scheme. Browsers know none of this name, so they show no password box.
const ACCOUNT_CHALLENGE: &str = "Form realm=\"account\"";
const LINK_CHALLENGE: &str = "Form realm=\"link\"";

/// Where a request was made, which decides what its error page offers.
pub(crate) struct Place {
    /// The href to come back to after a password has been given.
    next: String,
    /// The token of the link that the request was for.
    link: Option<String>,
}

impl Place {
    /// None unless a browser will show the answer.
    pub fn of(visit: &Visit, head: &Parts, link: Option<&str>) -> Option<Self> {
        if visit.agent != Agent::Navigation {
            return None;
        }
        // A form's address may be no page, so the way leads back to the page that had the form.
        let referrer = || Uri::try_from(head.headers.get(REFERER)?.as_bytes()).ok();
        let uri = if head.method == Method::GET { Some(head.uri.clone()) } else { referrer() };
        let next = uri.as_ref().and_then(Uri::path_and_query).map(ToString::to_string);
        Some(Self { next: next.unwrap_or_default(), link: link.map(String::from) })
    }
}

/// The data of an error's page.
#[derive(Template)]
#[template(path = "error.html")]
struct ErrorPage {
    layout: Layout,
    text: String,
    advice: &'static str,
    /// The label and href of each way on, the best first.
    ways: Vec<(&'static str, String)>,
}

impl ErrorPage {
    fn new(visit: &Visit, place: &Place, error: &HttpError) -> Self {
        let is_passing = error.status.is_server_error() || error.status.as_u16() == 429;
        let path = url::echo(place.next.split('?').next().unwrap_or_default());
        let mut top = visit.base.clone();
        if let Some(token) = &place.link {
            top.push_str("/.ourdav/s/");
            url::push_name(&mut top, token);
        }
        let is_dead_link = place.link.is_some() && error.cause == GONE;
        let (title, advice) = match error.status.as_u16() {
            _ if is_dead_link => {
                ("This link no longer works", "Ask whoever sent it for a new one.")
            }
            404 => ("Nothing is here", "It may have been moved, renamed or deleted."),
            401 | 403 => ("This is not open to you", ""),
            _ if is_passing => ("This does not work just now", ""),
            _ => ("That could not be done", ""),
        };
        let mut ways = Vec::new();
        if is_passing && !path.is_empty() {
            ways.push(("Try again", path.clone()));
        }
        // While a session's directory is away, no page has a menu to sign out with.
        if is_passing && place.link.is_none() && visit.login.is_none() && visit.token.is_some() {
            ways.push(("Sign in as somebody else", format!("{}/.ourdav/sign-in", visit.base)));
        }
        match &place.link {
            Some(_) if is_dead_link || path == top => {}
            Some(_) => ways.push(("Go to what was shared", format!("{top}/"))),
            None => {
                let parent = path.rsplit_once('/').map_or("", |(parent, _)| parent);
                let is_folder = parent.len() > top.len() && !parent.contains("/.ourdav");
                if error.status == StatusCode::NOT_FOUND && is_folder && parent.starts_with(&top) {
                    ways.push(("Go to the folder above", format!("{parent}/")));
                }
            }
        }
        let home = if visit.login.is_some() { "Go to your files" } else { "Go to the start page" };
        if place.link.is_none() || ways.is_empty() {
            ways.push((home, format!("{}/", visit.base)));
        }
        Self { layout: visit.layout(title), text: sentence(&error.cause), advice, ways }
    }
}

fn page_for(visit: &Visit, place: &Place, error: &HttpError) -> HttpResult {
    let is_again = error.header(&WWW_AUTHENTICATE).is_some_and(|it| it == CONFIRMATION_CHALLENGE);
    match (error.status, &place.link) {
        (StatusCode::UNAUTHORIZED, Some(token)) => {
            link_password_page(visit, token, &place.next, None)
        }
        (StatusCode::UNAUTHORIZED, None) if visit.has_sessions => {
            let wish = Wish { next: place.next.clone(), is_again, stays: false };
            SignInPage::new(visit, wish).respond()
        }
        _ => {
            let page = ErrorPage::new(visit, place, error);
            page.layout.respond(&page)
        }
    }
}

/// Gives an error's response the body of a page. Its status and other headers stay.
pub(crate) fn with_page(refusal: Response, page: HttpResult) -> Response {
    let Ok(page) = page else { return refusal };
    let ((mut head, _), (page, body)) = (refusal.into_parts(), page.into_parts());
    head.headers.remove(CONTENT_LENGTH);
    head.headers.extend(page.headers);
    Response::from_parts(head, body)
}

impl Visit {
    /// The answer for an error. A WebDAV client gets it as it is, and a browser is never made to show
    /// its own password box, since it offers no way to forget that password.
    pub fn refusal(&self, error: HttpError, place: Option<&Place>, is_by_link: bool) -> Response {
        let page = place.map(|place| page_for(self, place, &error));
        let is_basic =
            error.header(&WWW_AUTHENTICATE).is_some_and(|it| it.as_bytes().starts_with(b"Basic"));
        let mut response = error.into_response();
        if is_basic && self.agent != Agent::Client && (self.has_sessions || is_by_link) {
            let challenge = if is_by_link { LINK_CHALLENGE } else { ACCOUNT_CHALLENGE };
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static(challenge));
        }
        match page {
            Some(page) => with_page(response, page),
            None => response,
        }
    }
}
