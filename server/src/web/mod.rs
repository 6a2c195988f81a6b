//! What a browser gets: the file manager's page, its assets, and zip files. Every change that the
//! page makes is an ordinary WebDAV request.

pub(crate) mod assets;
mod page;
mod query;
mod rows;
pub(crate) mod zip;

use axum::http::HeaderValue;

pub(crate) use self::page::folder_page;
pub(crate) use self::query::Query;
use crate::http::url;

/// RFC 6266: the name in full, and for old browsers with only its harmless characters.
pub(crate) fn attachment(name: &str) -> HeaderValue {
    let plain = name.replace(|c: char| !c.is_ascii_alphanumeric() && !" .-_".contains(c), "_");
    let mut value = format!("attachment; filename=\"{plain}\"; filename*=UTF-8''");
    url::push_name(&mut value, name);
    value.try_into().unwrap_or(HeaderValue::from_static("attachment"))
}
