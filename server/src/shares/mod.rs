//! Share links, and the guests who come by them.

pub(crate) mod api;
mod everyone;
mod guest;
mod inbox;
mod links;
mod moves;
mod own;
mod password;
mod targets;
mod watch;

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use vfs_core::RESERVED_NAME;

pub(crate) use self::everyone::LinkInfo;
pub(crate) use self::guest::{GONE, GuestDesk, Task};
pub(crate) use self::links::{Shares, StoredShares};
pub(crate) use self::moves::Followers;
pub(crate) use self::own::OwnLink;
pub(crate) use self::password::Knock;

/// A URL path for the log, without the token of a share link or an invitation.
pub(crate) fn without_secrets(raw: &str) -> Cow<'_, str> {
    if !raw.contains("ourdav") && !raw.contains('%') {
        return raw.into();
    }
    // A token is known by the two names before it, which the router reads decoded and tidied.
    let mut before = [Cow::from(""), Cow::from("")];
    let screened = raw.split('/').map(|segment| {
        if matches!(segment, "" | ".") {
            return segment;
        }
        let is_token =
            before[0] == RESERVED_NAME && matches!(&*before[1], "s" | "shares" | "welcome");
        before.swap(0, 1);
        before[1] = percent_decode_str(segment).decode_utf8_lossy();
        if is_token { "TOKEN" } else { segment }
    });
    screened.collect::<Vec<_>>().join("/").into()
}
