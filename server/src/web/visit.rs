//! A request as the pages see it.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::header::{CACHE_CONTROL, HOST, LOCATION, ORIGIN, USER_AGENT};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri};
use axum::response::Response;

use super::agent::{describe_browser, user_of_page};
use super::cookies::LONGEST_LIFE;
use super::{Agent, Cookies};
use crate::audit::Actor;
use crate::auth::{Directory, Login, challenge};
use crate::http::{ConnectionId, HttpError, HttpResult, empty, url};

const SESSION: &str = "session";
/// Takes the token's place after signing out, so that the browser is still known as one.
const NO_SESSION: &str = "none";

/// Who has sent a request, with what, and to where. The login layer adds it, and handlers extract it.
#[derive(Clone)]
pub(crate) struct Visit {
    /// The href of the served tree, without its final slash.
    pub base: String,
    pub login: Option<Login>,
    pub is_administrator: bool,
    pub address: Option<IpAddr>,
    pub connection: Option<ConnectionId>,
    pub agent: Agent,
    pub cookies: Cookies,
    /// The session's cookie, though the session may have ended.
    pub token: Option<String>,
    /// False if an application's authenticator decides how people sign in.
    pub has_sessions: bool,
    /// Those that sign their users in on a page of their own.
    pub providers: Vec<Arc<Directory>>,
    /// Whether clients have to install the server's certificate authority.
    pub has_own_authority: bool,
    /// The server's name and port, as the client gave them.
    pub host: Option<HeaderValue>,
    user_agent: Option<HeaderValue>,
}

impl<S: Sync> FromRequestParts<S> for Visit {
    type Rejection = HttpError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> HttpResult<Self> {
        let visit = parts.extensions.get::<Arc<Self>>().map(|visit| Self::clone(visit));
        visit.ok_or_else(|| HttpError::internal("the route has no login layer"))
    }
}

impl Visit {
    /// That of an anonymous caller, from nowhere in particular.
    pub fn new(head: &Parts, cookies: Cookies, has_sessions: bool) -> Self {
        let token = cookies.get(&head.headers, SESSION).filter(|_| has_sessions);
        let agent = Agent::of(head, token.is_some());
        Self {
            base: cookies.base.clone(),
            login: None,
            is_administrator: false,
            address: None,
            connection: head.extensions.get().copied(),
            agent,
            token: token.filter(|_| agent != Agent::Client).map(String::from),
            cookies,
            has_sessions,
            providers: Vec::new(),
            has_own_authority: false,
            host: None,
            user_agent: head.headers.get(USER_AGENT).cloned(),
        }
    }

    pub fn login(&self) -> HttpResult<&Login> {
        self.login.as_ref().ok_or_else(|| challenge("a name and password are needed"))
    }

    /// The caller, for the audit trail.
    pub fn actor(&self) -> Actor {
        let user = self.login.as_ref().map(|login| login.identity.name.clone());
        Actor { user, address: self.address, via: None }
    }

    /// The server's scheme, name and port, as the browser sees them.
    pub fn origin(&self) -> String {
        let host = self.host.as_ref().and_then(|host| host.to_str().ok()).unwrap_or("localhost");
        format!("{}://{host}", if self.cookies.has_tls { "https" } else { "http" })
    }

    /// The browser in a few words.
    pub fn browser(&self) -> String {
        describe_browser(self.user_agent.as_ref().and_then(|it| it.to_str().ok()).unwrap_or(""))
    }

    /// Whether a page of another origin has caused the request. SameSite does not keep out a sibling
    /// subdomain or another port. An uploaded file is sandboxed, and so has an origin of its own.
    pub fn is_cross_origin(&self, headers: &HeaderMap) -> bool {
        if let Some(site) = headers.get("sec-fetch-site") {
            return site != "same-origin" && site != "none";
        }
        // A script's header is proof enough, even where a proxy has rewritten `Host`.
        let Some(origin) = headers.get(ORIGIN).filter(|_| self.agent != Agent::Script) else {
            return false;
        };
        let authority = origin.to_str().ok().and_then(|it| it.split_once("://")).map(|it| it.1);
        let mut hosts = self.host.iter().chain(headers.get(HOST));
        !authority.is_some_and(|authority| hosts.any(|host| host == authority))
    }

    /// Whether a script's page was made for somebody else than the caller. Its session has ended then,
    /// and what it sends must not be done in another user's name, or as nobody.
    pub fn is_from_stale_page(&self, headers: &HeaderMap) -> bool {
        self.agent == Agent::Script
            && user_of_page(headers)
                .is_some_and(|user| self.login.as_ref().map(Login::name) != Some(&user))
    }

    /// Sends the browser on to a path beneath the prefix.
    pub fn see_other(&self, path: &str) -> Response {
        self.go_on(&format!("{}{path}", self.base))
    }

    /// Sends the browser on to an href from outside, or to the files if that is not beneath the prefix.
    pub fn go_on(&self, href: &str) -> Response {
        // A script cannot read a redirect, and would fetch its target for nothing.
        let is_script = self.agent == Agent::Script;
        let mut response =
            empty(if is_script { StatusCode::NO_CONTENT } else { StatusCode::SEE_OTHER });
        let target = within(&self.base, href).unwrap_or_else(|| format!("{}/", self.base));
        response.headers_mut().extend(target.try_into().ok().map(|target| (LOCATION, target)));
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response
    }

    /// Gives the browser a session's token. One that `stays` is kept for longer than the session lasts,
    /// so that the browser is not taken for a WebDAV client afterwards.
    pub fn set_token(&self, response: &mut Response, token: &str, stays: bool) {
        self.cookies.set(response, SESSION, token, stays.then_some(LONGEST_LIFE));
    }

    /// Whether the last thing that this browser did with a session was to sign out.
    pub fn has_signed_out(&self) -> bool {
        self.token.as_deref() == Some(NO_SESSION)
    }

    pub fn clear_token(&self, response: &mut Response) {
        self.set_token(response, NO_SESSION, true);
    }
}

/// An href in the server's own spelling, which no browser can take for another site's, and for which
/// it sends the cookies. None unless it is beneath `base`.
fn within(base: &str, href: &str) -> Option<String> {
    let uri: Uri = href.parse().ok().filter(|_| !href.starts_with("//"))?;
    let prefix = url::decode(&format!("{base}/")).ok()?;
    let (path, is_inside) = url::decode_beneath(uri.path(), &prefix).ok()?;
    let slash = if uri.path().ends_with('/') || path.is_root() { "/" } else { "" };
    let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    let own = format!("{base}{}{slash}{query}", url::href_of(&path));
    (is_inside && href.starts_with('/')).then_some(own)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_way_on_stays_on_this_server() {
        for (base, href, expected) in [
            ("", "/", Some("/")),
            ("/dav", "/dav/a%20b/?sort=size", Some("/dav/a%20b/?sort=size")),
            ("/a%40b", "/a@b", Some("/a%40b/")),
            ("", "/.//other.example", Some("/other.example")),
            ("", "/\\other.example", Some("/%5Cother.example")),
            ("", "//other.example", None),
            ("", "https://other.example/", None),
            ("", "/\t/other.example", None),
            ("", "javascript:alert(1)", None),
            ("", "", None),
            ("/dav", "/other", None),
            ("/dav", "/dav/../other", None),
            ("/dav", "/dav/%2e%2e/other", None),
        ] {
            assert_eq!(within(base, href).as_deref(), expected, "{href}");
        }
    }
}
