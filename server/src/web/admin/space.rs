//! The page of space and quotas.

use std::borrow::Borrow;

use askama::Template;

use super::lists::Found;
use super::{Request, if_configured, size, typed_size};
use crate::access::Overview;
use crate::admin::{HomeSpace, MountSpace, Sizes, Space};
use crate::http::HttpResult;

#[derive(Template)]
#[template(path = "admin/space.html")]
struct SpacePage<'a> {
    at: &'a str,
    mounts: Vec<MountSpace>,
    homes: Found<HomeSpace>,
    rights: Overview,
}

/// What the whole width of a mount's bar stands for.
fn room_of(mount: &MountSpace) -> u64 {
    let MountSpace { sizes, free_bytes, .. } = mount;
    sizes.quota_bytes.unwrap_or(sizes.total().saturating_add(free_bytes.unwrap_or(0)))
}

impl SpacePage<'_> {
    /// A home without a quota is measured against the largest home or quota.
    fn room_of_home(&self, home: &HomeSpace) -> u64 {
        let largest = self
            .homes
            .shown
            .iter()
            .map(|it| it.sizes.total().max(it.sizes.quota_bytes.unwrap_or(0)));
        home.sizes.quota_bytes.or_else(|| largest.max()).unwrap_or(0)
    }
}

/// The widths for files and history. What is not empty is never invisible.
fn percents(sizes: &Sizes, whole: impl Borrow<u64>) -> (u64, u64) {
    let percent = |bytes: u64| bytes.saturating_mul(100).div_ceil(*whole.borrow().max(&1)).min(100);
    (percent(sizes.file_bytes), percent(sizes.history_bytes.unwrap_or(0)))
}

fn is_nearly_full(sizes: &Sizes) -> bool {
    sizes.quota_bytes.is_some_and(|quota| sizes.file_bytes > quota / 10 * 9)
}

pub(super) async fn page(request: &Request<'_>) -> HttpResult {
    let Space { mounts, homes } = request.storage.space().await?;
    let homes = Found::among(homes, request, |home| home.user.clone());
    let rights = request.storage.people.rights().await?;
    request.respond("Space", &SpacePage { at: &request.at, mounts, homes, rights })
}
