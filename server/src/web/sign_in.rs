//! The pages that ask for a password: an account's, or a link's.

use askama::Template;
use serde::{Deserialize, Serialize};

use super::layout::{Provider, sentence};
use super::{Form, Layout, Visit};
use crate::http::HttpResult;

/// What somebody who signs in has asked for.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Wish {
    /// The href to go on to. It comes from outside, and is checked when it is used.
    pub next: String,
    /// They were asked to confirm who they are.
    pub is_again: bool,
    /// The session is to outlast the browser's run.
    pub stays: bool,
}

impl Wish {
    pub fn of(form: &Form) -> Self {
        Self {
            next: form.text("next").into(),
            is_again: form.has("again"),
            stays: form.has("stay"),
        }
    }
}

/// The data of the sign-in page.
#[derive(Template)]
#[template(path = "sign_in.html")]
pub(crate) struct SignInPage {
    layout: Layout,
    wish: Wish,
    name: String,
    error: Option<String>,
    providers: Vec<Provider>,
    provider_error: Option<String>,
}

impl SignInPage {
    pub fn new(visit: &Visit, wish: Wish) -> Self {
        let mut layout = visit.layout(if wish.is_again { "Sign in again" } else { "Sign in" });
        // The form is for anybody, whoever was signed in.
        let name = layout.user.take().unwrap_or_default();
        let providers = visit.providers.iter().filter_map(|it| Provider::of(it, &visit.base));
        Self {
            layout,
            wish,
            name,
            error: None,
            providers: providers.collect(),
            provider_error: None,
        }
    }

    pub fn with_notice(self, text: &str) -> Self {
        Self { layout: self.layout.with_notice(text), ..self }
    }

    /// The page for somebody who has come to connect a device. That needs a confirmed session, and
    /// one sign-in should do.
    pub fn for_device(visit: &Visit, next: String) -> Self {
        let mut page = Self::new(visit, Wish { next, is_again: true, stays: false });
        "Sign in".clone_into(&mut page.layout.title);
        page.with_notice("Sign in to connect a device to your files.")
    }

    /// The page after an attempt that has failed.
    pub fn with_failure(self, name: &str, cause: &str) -> Self {
        Self { name: name.to_owned(), error: Some(sentence(cause)), ..self }
    }

    /// The page after a sign-in at a provider has failed.
    pub fn with_provider_failure(self, cause: &str) -> Self {
        Self { provider_error: Some(sentence(cause)), ..self }
    }

    pub fn respond(&self) -> HttpResult {
        self.layout.respond(self)
    }
}

/// The data of the page that asks for a link's password.
#[derive(Template)]
#[template(path = "link_password.html")]
struct LinkPasswordPage<'a> {
    layout: Layout,
    token: &'a str,
    next: &'a str,
    error: Option<String>,
}

/// The form for a link's password, perhaps with the cause of an earlier failure.
pub(crate) fn link_password_page(
    visit: &Visit,
    token: &str,
    next: &str,
    cause: Option<&str>,
) -> HttpResult {
    let layout = visit.layout("This link has a password");
    let page = LinkPasswordPage { layout, token, next, error: cause.map(sentence) };
    page.layout.respond(&page)
}

/// The data of the page on which a provider's window ends.
#[derive(Template)]
#[template(path = "signed_in.html")]
struct SignedInPage {
    layout: Layout,
}

/// Tells the pages that wait for a sign-in in another window to go on.
pub(crate) fn signed_in_page(visit: &Visit) -> HttpResult {
    let page = SignedInPage { layout: visit.layout("You are signed in") };
    page.layout.respond(&page)
}
