//! What all pages share: the head, the header with the user's menu, and the security policy.

use askama::Template;
use axum::body::Body;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderValue, StatusCode};
use bytesize::ByteSize;

use super::{Visit, assets};
use crate::auth::{Directory, Source};
use crate::http::{HttpError, HttpResult, typed};

/// The data of `layout.html`. A page that extends it has this as its field `layout`.
pub(crate) struct Layout {
    /// The href of the served tree, without its final slash.
    pub base: String,
    pub assets: String,
    pub nonce: String,
    pub title: String,
    /// Says what has just been done.
    pub notice: Option<String>,
    pub user: Option<String>,
    /// Whether the user has an account page, and can sign out.
    pub has_menu: bool,
    pub is_administrator: bool,
    pub has_own_authority: bool,
    /// Where the user signs in, if not with a password.
    pub provider: Option<Provider>,
}

/// A directory's own sign-in page.
pub(crate) struct Provider {
    pub label: String,
    pub href: String,
}

impl Provider {
    pub(super) fn of(directory: &Directory, base: &str) -> Option<Self> {
        let href = format!("{base}{}", directory.sign_in_path()?);
        Some(Self { label: directory.label().to_owned(), href })
    }
}

impl Visit {
    pub fn layout(&self, title: &str) -> Layout {
        let login = self.login.as_ref();
        Layout {
            base: self.base.clone(),
            assets: format!("{}/.ourdav/assets/{}", self.base, assets::version()),
            nonce: uuid::Uuid::new_v4().to_string(),
            title: title.to_owned(),
            notice: None,
            user: login.map(|login| login.name().to_owned()),
            has_menu: self.has_sessions && login.is_some_and(|login| login.may_manage()),
            is_administrator: self.is_administrator,
            has_own_authority: self.has_own_authority,
            provider: login.and_then(|login| match &login.source {
                Source::Directory(directory) => Provider::of(directory, &self.base),
                _ => None,
            }),
        }
    }
}

impl Layout {
    pub fn with_notice(self, text: impl Into<String>) -> Self {
        Self { notice: Some(text.into()), ..self }
    }

    /// The answer with a page that has this layout.
    pub fn respond(&self, page: &impl Template) -> HttpResult {
        self.respond_with(page.render().map_err(HttpError::internal)?.into())
    }

    /// The same for a page that is rendered in parts.
    pub fn respond_with(&self, html: Body) -> HttpResult {
        // A nonce, since files that users upload have this origin too.
        let policy = format!(
            "default-src 'none'; script-src 'nonce-{0}'; style-src 'nonce-{0}'; img-src 'self'; media-src 'self'; \
             frame-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
            self.nonce
        );
        let mut response = typed(StatusCode::OK, "text/html; charset=utf-8", html);
        let headers = response.headers_mut();
        headers.insert(CONTENT_SECURITY_POLICY, policy.try_into().map_err(HttpError::internal)?);
        for (name, value) in [
            (CACHE_CONTROL, "no-store"),
            // With `no-referrer`, a form would name no origin.
            (REFERRER_POLICY, "same-origin"),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ] {
            headers.insert(name, HeaderValue::from_static(value));
        }
        Ok(response)
    }
}

pub(crate) fn size_text(bytes: u64) -> String {
    ByteSize(bytes).display().si().to_string()
}

/// The cause of an error as a sentence of its own.
pub(super) fn sentence(cause: &str) -> String {
    let mut letters = cause.trim_end_matches('.').chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).chain(['.']).collect()
}
