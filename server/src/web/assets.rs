//! The page's style and script, embedded in the binary as they are written.

use std::sync::LazyLock;

use axum::http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, StatusCode};

use crate::http::{HttpError, HttpResult, typed};

macro_rules! embedded {
    ($($name:literal),+ $(,)?) => { &[$(($name, include_str!(concat!("assets/", $name)))),+] };
}

const FILES: &[(&str, &str)] = embedded![
    "style.css",
    "admin.css",
    "photos.css",
    "icon.svg",
    "main.js",
    "actions.js",
    "activity.js",
    "arrivals.js",
    "carry.js",
    "clashes.js",
    "colleagues.js",
    "compare.js",
    "dav.js",
    "dialogs.js",
    "dom.js",
    "drag.js",
    "editor.js",
    "focus.js",
    "grid.js",
    "history-routes.js",
    "history.js",
    "jobs.js",
    "keys.js",
    "line-ends.js",
    "listing.js",
    "markdown.js",
    "merge.js",
    "modal.js",
    "navigation.js",
    "page.js",
    "player.js",
    "preview.js",
    "rewind.js",
    "search.js",
    "selection.js",
    "sequence.js",
    "session.js",
    "shares.js",
    "text.js",
    "trash.js",
    "upload-sources.js",
    "upload.js",
    "versions.js",
    "viewer.js",
    "welcome.js",
    "words.js",
];

/// Part of each file's URL, so that browsers may keep them for good.
pub(super) fn version() -> &'static str {
    static VERSION: LazyLock<String> = LazyLock::new(|| {
        let all: String = FILES.iter().map(|(_, content)| *content).collect();
        blake3::hash(all.as_bytes()).to_hex()[..12].to_owned()
    });
    &VERSION
}

pub(crate) fn answer(name: &str) -> HttpResult {
    let (_, content) = FILES
        .iter()
        .find(|(known, _)| *known == name)
        .ok_or_else(|| HttpError::new(StatusCode::NOT_FOUND, "there is no such asset"))?;
    let mut response = typed(
        StatusCode::OK,
        mime_guess::from_path(name).first_raw().unwrap_or("text/plain"),
        *content,
    );
    response
        .headers_mut()
        .insert(CACHE_CONTROL, HeaderValue::from_static("public, max-age=31536000, immutable"));
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    Ok(response)
}
