//! This server's cookies: HttpOnly, SameSite, scoped to the prefix, and Secure under TLS.

use std::time::Duration;

use axum::http::HeaderMap;
use axum::http::header::{COOKIE, SET_COOKIE};
use axum::response::Response;
use cookie::{Cookie, SameSite};

/// The longest that browsers keep a cookie.
pub(super) const LONGEST_LIFE: Duration = Duration::from_secs(400 * 24 * 3600);
const LINK_PASS: &str = "ourdav-link";

/// Reads and sets the cookies for one request.
///
/// A sibling subdomain can plant any cookie but one named `__Host-…`, and with a session of its own it
/// would sign a visitor in. Under TLS, a cookie therefore has that name. Browsers allow it only for the
/// path `/`, so under a prefix it holds just a hash, which vouches for the real cookie.
#[derive(Clone)]
pub(crate) struct Cookies {
    /// The href of the tree, without its final slash.
    pub base: String,
    /// Browsers share cookies among a host's ports, so servers on different ones need different names.
    /// The nodes of a cluster must agree on a name, and have none here.
    pub port: Option<u16>,
    pub has_tls: bool,
    /// The request's `Origin` is HTTPS, though perhaps no proxy has said so.
    pub claims_tls: bool,
}

fn values<'a>(headers: &'a HeaderMap, name: &str) -> Vec<&'a str> {
    let lines = headers.get_all(COOKIE).into_iter();
    let lines = lines.filter_map(|line| str::from_utf8(line.as_bytes()).ok());
    let cookies = lines.flat_map(Cookie::split_parse).flatten();
    cookies.filter(|cookie| cookie.name() == name).filter_map(|cookie| cookie.value_raw()).collect()
}

impl Cookies {
    fn name(&self, guard: &str, purpose: &str) -> String {
        let mut name = [guard, "ourdav-", purpose].concat();
        if let Some(port) = self.port {
            name.extend(["-", itoa::Buffer::new().format(port)]);
        }
        name.extend(self.base.chars().map(|c| if c == '/' { '-' } else { c }));
        name
    }

    /// The name of the cookie that holds the value, and of the one that vouches for it, if one must.
    fn names(&self, purpose: &str) -> (String, Option<String>) {
        match (self.has_tls, self.base.is_empty()) {
            (false, _) => (self.name("", purpose), None),
            (true, true) => (self.name("__Host-", purpose), None),
            (true, false) => (self.name("__Secure-", purpose), Some(self.name("__Host-", purpose))),
        }
    }

    /// The value that [`set`](Self::set) gave the browser. It is empty if another site may have
    /// planted it.
    pub fn get<'a>(&self, headers: &'a HeaderMap, purpose: &str) -> Option<&'a str> {
        headers.get(COOKIE)?;
        let (name, voucher) = self.names(purpose);
        let mut found = values(headers, &name);
        found.first()?;
        if let Some(voucher) = voucher {
            let hashes = values(headers, &voucher);
            found.retain(|value| hashes.contains(&&*blake3::hash(value.as_bytes()).to_hex()));
            found.truncate(1);
        }
        Some(if let [only] = found[..] { only } else { "" })
    }

    /// Without a `life`, the cookie ends with the browser's run. A life of zero removes it.
    pub fn set(&self, response: &mut Response, purpose: &str, value: &str, life: Option<Duration>) {
        let (name, voucher) = self.names(purpose);
        self.append(response, (&name, value), &self.base, life);
        if let Some(voucher) = voucher {
            self.append(response, (&voucher, &blake3::hash(value.as_bytes()).to_hex()), "", life);
        }
    }

    /// The pass for the link that the request is for.
    pub fn link_pass(headers: &HeaderMap) -> Option<&str> {
        values(headers, LINK_PASS).first().copied()
    }

    /// Gives the browser a pass, which it will send to that one link only.
    pub fn set_link_pass(&self, response: &mut Response, token: &str, pass: &str) {
        let path = format!("{}/.ourdav/s/{token}", self.base);
        self.append(response, (LINK_PASS, pass), &path, None);
    }

    fn append(
        &self,
        response: &mut Response,
        pair: (&str, &str),
        path: &str,
        life: Option<Duration>,
    ) {
        // Not Strict, or a link in a mail would lead to the sign-in page each time.
        let mut cookie = Cookie::build(pair)
            .path(if path.is_empty() { "/" } else { path })
            .http_only(true)
            .same_site(SameSite::Lax)
            .secure(self.has_tls || self.claims_tls)
            .build();
        cookie.set_max_age(life.and_then(|life| cookie::time::Duration::try_from(life).ok()));
        if let Ok(line) = cookie.to_string().try_into() {
            response.headers_mut().append(SET_COOKIE, line);
        }
    }
}
