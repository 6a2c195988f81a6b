//! One entry of the trail, which is stored as a line of JSON.

use std::fmt::Display;
use std::net::IpAddr;
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Action;
use crate::http::dates;

/// Longer text loses its middle, so that long paths cannot flush a log much sooner than short ones.
const TEXT_BYTES: usize = 1024;

/// Who has done something.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Actor {
    /// None for an anonymous caller, a command, or the server itself.
    pub user: Option<Arc<str>>,
    pub address: Option<IpAddr>,
    /// By what means, such as a device's password.
    pub via: Option<Arc<str>>,
}

impl Actor {
    pub fn user(name: &str, address: Option<IpAddr>) -> Self {
        Self { user: Some(shortened(name).into()), address, via: None }
    }

    /// Whoever has run `ourdav` in a shell.
    pub fn command() -> Self {
        Self::default().via("command")
    }

    pub fn server() -> Self {
        Self::default().via("server")
    }

    pub fn via(self, how: &str) -> Self {
        Self { via: Some(shortened(how).into()), ..self }
    }
}

/// Who did what, and when.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Event {
    #[serde(with = "dates::rfc3339")]
    pub time: Timestamp,
    pub action: Action,
    #[serde(flatten)]
    pub actor: Actor,
    /// The path, user or group that it is about.
    pub subject: String,
    pub detail: String,
    /// How many like it this one stands for.
    pub count: u64,
}

fn shortened(text: impl Display) -> String {
    let mut text = text.to_string();
    if text.len() > TEXT_BYTES {
        let start = text.floor_char_boundary(TEXT_BYTES / 2);
        let end = text.ceil_char_boundary(text.len() - TEXT_BYTES / 2);
        text.replace_range(start..end, "…");
    }
    text
}

impl Event {
    pub(super) fn new(
        actor: Actor,
        action: Action,
        subject: impl Display,
        detail: impl Display,
    ) -> Self {
        let (subject, detail) = (shortened(subject), shortened(detail));
        Self { time: Timestamp::now(), action, actor, subject, detail, count: 1 }
    }

    /// JSON escapes line breaks, so no text can pass for a line of its own.
    pub(super) fn to_line(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("an event has text keys")
    }
}
