//! What a browser gets: pages, their assets and cookies, and zip files. Apart from the routes of
//! history, every change that the file manager makes to a file is an ordinary WebDAV request.

pub(crate) mod account;
pub(crate) mod admin;
mod agent;
pub(crate) mod assets;
mod connect;
mod cookies;
mod document;
mod filter;
mod form;
pub(crate) mod history;
mod layout;
mod markdown;
mod marks;
pub(crate) mod mirror_index;
mod page;
mod query;
mod refusal;
mod results;
mod rows;
mod sign_in;
mod space;
mod visit;
mod welcome;
pub(crate) mod zip;

use axum::http::HeaderValue;

pub(crate) use self::agent::Agent;
pub(crate) use self::connect::{connect_page, connected_page};
pub(crate) use self::cookies::Cookies;
pub(crate) use self::document::markdown_page;
pub(crate) use self::form::Form;
pub(crate) use self::layout::{Layout, size_text};
pub(crate) use self::page::folder_page;
pub(crate) use self::query::Query;
pub(crate) use self::refusal::{Place, with_page};
pub(crate) use self::sign_in::{SignInPage, Wish, link_password_page, signed_in_page};
pub(crate) use self::visit::Visit;
pub(crate) use self::welcome::welcome_page;
use crate::http::url;

/// RFC 6266: the name in full, and for old browsers with only its harmless characters.
fn disposition(kind: &'static str, name: &str) -> HeaderValue {
    let plain = name.replace(|c: char| !c.is_ascii_alphanumeric() && !" .-_".contains(c), "_");
    let mut value = format!("{kind}; filename=\"{plain}\"; filename*=UTF-8''");
    url::push_name(&mut value, name);
    value.try_into().unwrap_or(HeaderValue::from_static(kind))
}
