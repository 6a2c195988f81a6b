//! As much of OAuth 2 as ownCloud's desktop client needs to log in through a browser: the code flow for
//! native programs (RFC 8252), with PKCE (RFC 7636).
//!
//! Both tokens are the user's name and a device password, spelled as in Basic. So they are checked,
//! listed and revoked as any device password is.

use axum::http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri};
use axum::response::Response;
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use serde_json::json;
use sha2::{Digest, Sha256};

use super::address::{agent, is_desktop_client};
use super::login::{Ticket, secret};
use super::ocs;
use crate::auth::Credentials;
use crate::http::{HttpError, HttpResult};

/// The fields of a request for authorization that matter here.
pub(crate) const FIELDS: [&str; 5] =
    ["response_type", "redirect_uri", "code_challenge", "code_challenge_method", "state"];

/// A client's request for authorization.
pub(crate) struct Authorization<'a> {
    redirect_uri: &'a str,
    challenge: &'a str,
    state: &'a str,
}

/// Whether a URL leads to a program on the browser's own computer, and names nothing but its port.
fn is_loopback(url: &str) -> bool {
    let hosts = ["http://localhost:", "http://127.0.0.1:", "http://[::1]:"];
    let port = hosts.iter().find_map(|host| url.strip_prefix(host));
    let port = port.map(|port| port.strip_suffix('/').unwrap_or(port));
    port.is_some_and(|port| port.bytes().all(|it| it.is_ascii_digit()))
        && url.parse::<Uri>().is_ok()
}

impl<'a> Authorization<'a> {
    /// From the values of its [`FIELDS`].
    pub fn read(values: [&'a str; 5]) -> HttpResult<Self> {
        let [response_type, redirect_uri, challenge, method, state] = values;
        if response_type != "code" || method != "S256" || challenge.len() != 43 {
            return Err(HttpError::bad_request(
                "a program must ask for a code, with PKCE and S256",
            ));
        }
        if !is_loopback(redirect_uri) {
            return Err(HttpError::bad_request(
                "only a program on your own computer can log in here",
            ));
        }
        Ok(Self { redirect_uri, challenge, state })
    }

    /// The ticket of a new code, and the URL that takes the code to the client.
    pub fn grant(&self) -> (Ticket, String) {
        let (code, mut query) = (secret(), form_urlencoded::Serializer::new(String::new()));
        let query = query.append_pair("code", &code).append_pair("state", self.state).finish();
        let url = format!("{}/?{query}", self.redirect_uri.trim_end_matches('/'));
        (Ticket::new(&["code", &code, self.challenge]), url)
    }
}

/// The ticket that a code stands for in the hands of whoever has this verifier.
pub(crate) fn ticket_of(code: &str, verifier: &str) -> Ticket {
    Ticket::new(&["code", code, &BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(verifier))])
}

pub(crate) fn tokens(user: &str, password: &str) -> Response {
    let token = BASE64_STANDARD.encode(format!("{user}:{password}"));
    ocs::json(&json!({
        "access_token": token,
        "refresh_token": token,
        "token_type": "Bearer",
        "user_id": user,
    }))
}

/// The answer that makes a client send its user to the browser again.
pub(crate) fn invalid_grant() -> Response {
    let mut response = ocs::json(&json!({ "error": "invalid_grant" }));
    *response.status_mut() = StatusCode::BAD_REQUEST;
    response
}

fn as_basic(token: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::try_from(format!("Basic {token}")).ok()?;
    value.set_sensitive(true);
    Some(value)
}

pub(crate) fn credentials_of(token: &str) -> Option<Credentials> {
    Credentials::of(&HeaderMap::from_iter([(AUTHORIZATION, as_basic(token)?)]))
}

/// Puts the Basic credentials that a bearer token stands for in its place.
pub(crate) fn unwrap_token(headers: &mut HeaderMap) {
    let given = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok());
    let token = given.and_then(|text| text.strip_prefix("Bearer "));
    if let Some(basic) = token.filter(|it| credentials_of(it).is_some()).and_then(as_basic) {
        headers.insert(AUTHORIZATION, basic);
    }
}

/// Whether to offer this way of logging in. The client refuses it without TLS, and asks for a password
/// only where it is not offered.
pub(crate) fn is_offered(headers: &HeaderMap, has_tls: bool) -> bool {
    has_tls && is_desktop_client(headers) && agent(headers).to_lowercase().contains("(owncloud")
}

pub(crate) fn offer(response: &mut Response) {
    if response.status() == StatusCode::UNAUTHORIZED {
        let challenge = HeaderValue::from_static("Bearer realm=\"ourdav\"");
        response.headers_mut().append(WWW_AUTHENTICATE, challenge);
    }
}
