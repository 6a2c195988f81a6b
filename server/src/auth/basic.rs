//! The Basic scheme of RFC 7617.

use axum::http::HeaderMap;
use axum::http::header::AUTHORIZATION;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use vfs_core::fold_name;

pub(super) const CHALLENGE: &str = "Basic realm=\"ourdav\", charset=\"UTF-8\"";

/// A name and a password, both in Unicode NFC.
pub(crate) struct Credentials {
    pub name: String,
    pub password: String,
}

impl Credentials {
    /// As somebody has typed them into a form. Phones put a space after a name that they suggest.
    pub fn typed(name: &str, password: &str) -> Self {
        Self { name: fold_name(name.trim()).into(), password: fold_name(password).into() }
    }

    /// None without usable Basic credentials. That is no failed login: Office sends a bare `Bearer`.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let (scheme, encoded) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("basic").then_some(())?;
        let bytes = STANDARD_NO_PAD.decode(encoded.trim().trim_end_matches('=')).ok()?;
        // Joplin and Windows send Latin-1 or its superset, which is hardly ever valid UTF-8.
        let pair = String::from_utf8(bytes).unwrap_or_else(|error| {
            encoding_rs::WINDOWS_1252.decode_without_bom_handling(error.as_bytes()).0.into_owned()
        });
        let pair = fold_name(&pair);
        let (name, password) = pair.split_once(':')?;
        Some(Self { name: name.to_owned(), password: password.to_owned() })
    }
}
