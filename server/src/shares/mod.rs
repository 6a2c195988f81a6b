//! Share links, and the guests who come by them.

pub(crate) mod api;
mod guest;
mod links;

use std::borrow::Cow;

pub(crate) use self::guest::GuestDesk;
pub(crate) use self::links::{Shares, StoredShares};

/// A URL path for the log, without the token of a share link.
pub(crate) fn without_secrets(raw: &str) -> Cow<'_, str> {
    let is_token = |segment: &str| segment.len() >= links::TOKEN_LENGTH && !segment.contains('.');
    match raw.split_once("ourdav/s") {
        Some((before, after)) => {
            let mut segments: Vec<_> = after.split('/').collect();
            segments
                .get_mut(1)
                .filter(|segment| is_token(segment))
                .into_iter()
                .for_each(|token| *token = "TOKEN");
            format!("{before}ourdav/s{}", segments.join("/")).into()
        }
        None => raw.into(),
    }
}
