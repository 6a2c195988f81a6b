//! Tells a browser from a WebDAV client. `User-Agent` cannot, since many clients borrow a browser's.

use axum::http::header::{ACCEPT, AUTHORIZATION, ORIGIN, UPGRADE_INSECURE_REQUESTS};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method};

use crate::dav::clients::Client;

/// Sent by the pages' script, with the user whom the page was made for. No other site can send it
/// without a preflight.
const PAGE_HEADER: &str = "ourdav-page";

/// The kind of program that has sent a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Agent {
    /// A browser that will show the answer as a page.
    Navigation,
    /// The script of one of this server's pages.
    Script,
    /// A browser that wants something else, such as a picture.
    Browser,
    /// Anything else. It gets Basic's challenge, and never a page for an error.
    Client,
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

impl Agent {
    /// `has_cookie` tells whether the request brings this server's session cookie.
    pub fn of(head: &Parts, has_cookie: bool) -> Self {
        let headers = &head.headers;
        let destination = text(headers, "sec-fetch-dest");
        // Over plain HTTP, browsers send no `Sec-Fetch-*`, but ask for HTTPS on every navigation.
        let is_navigation = (matches!(destination, "document" | "iframe")
            || headers.contains_key(UPGRADE_INSECURE_REQUESTS))
            && matches!(head.method, Method::GET | Method::POST)
            && text(headers, ACCEPT.as_str()).contains("text/html");
        // Only a script can send another method, so a client has borrowed any destination with it.
        let may_be_embedded = matches!(head.method, Method::GET | Method::HEAD | Method::POST)
            && !matches!(destination, "" | "empty");
        if headers.contains_key(PAGE_HEADER) {
            return Self::Script;
        }
        let agent = if is_navigation {
            Self::Navigation
        } else if may_be_embedded || (has_cookie && !is_extension(headers)) {
            Self::Browser
        } else {
            return Self::Client;
        };
        // Explorer and Office can share their cookies with a browser.
        if Client::of(headers) == Client::Other { agent } else { Self::Client }
    }
}

/// Whether a WebDAV client inside a browser has sent this. It has a login of its own, which it may
/// send only when challenged. An extension's GET names no origin.
fn is_extension(headers: &HeaderMap) -> bool {
    let fetch = (text(headers, "sec-fetch-site"), text(headers, "sec-fetch-mode"));
    text(headers, ORIGIN.as_str()).contains("-extension://")
        || (headers.contains_key(AUTHORIZATION) && fetch == ("none", "cors"))
}

/// The user whom a script's page was made for, unless that was nobody.
pub(super) fn user_of_page(headers: &HeaderMap) -> Option<String> {
    let mut pairs = form_urlencoded::parse(headers.get(PAGE_HEADER)?.as_bytes());
    pairs.find(|(key, user)| key == "user" && !user.is_empty()).map(|(_, user)| user.into())
}

/// A browser in a few words, by which its user can recognize a session.
pub(super) fn describe_browser(user_agent: &str) -> String {
    // Each browser also names those that come after it here.
    const BROWSERS: [(&str, &str); 7] = [
        ("Edg", "Edge"),
        ("OPR/", "Opera"),
        ("Firefox/", "Firefox"),
        ("FxiOS/", "Firefox"),
        ("CriOS/", "Chrome"),
        ("Chrome/", "Chrome"),
        ("Safari/", "Safari"),
    ];
    const SYSTEMS: [(&str, &str); 7] = [
        ("Android", "Android"),
        ("iPhone", "iPhone"),
        ("iPad", "iPad"),
        ("Windows", "Windows"),
        ("Macintosh", "macOS"),
        ("CrOS", "ChromeOS"),
        ("Linux", "Linux"),
    ];
    let named = |table: [(&str, &'static str); 7]| {
        table.into_iter().find(|(token, _)| user_agent.contains(token)).map(|(_, name)| name)
    };
    let browser = named(BROWSERS).unwrap_or("A browser");
    named(SYSTEMS).map_or(browser.to_owned(), |system| format!("{browser} on {system}"))
}
