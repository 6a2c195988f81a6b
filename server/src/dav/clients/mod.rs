//! Workarounds for particular clients.

mod caseless;
mod explorer;
mod owncloud;
mod rclone;
mod zotero;

use std::borrow::Cow;

use axum::http::header::{AUTHORIZATION, USER_AGENT};
use axum::http::{HeaderMap, Method};

pub(crate) use self::caseless::CaselessNames;
pub(crate) use self::explorer::{PathFinder, windows_name};
pub(crate) use self::owncloud::refuse_old_chunks;
pub(crate) use self::rclone::compares_by_checksum;
pub(crate) use self::zotero::exact_header_case;
use crate::config::Switches;

/// A client that needs a workaround, as its `User-Agent` tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Client {
    Finder,
    Explorer,
    Office,
    /// Office 2000 and 2003, which fail on `lockroot`.
    OldOffice,
    LibreOffice,
    /// wget and lftp, which copy a folder by following the links on its page.
    Mirror,
    Other,
}

impl Client {
    pub fn of(headers: &HeaderMap) -> Self {
        let agent = headers.get(USER_AGENT).and_then(|agent| agent.to_str().ok());
        match agent.unwrap_or_default() {
            agent if agent.starts_with("WebDAVFS/") => Self::Finder,
            agent if agent.starts_with("Microsoft-WebDAV-MiniRedir") => Self::Explorer,
            agent if agent.contains("Microsoft Office") => Self::Office,
            agent if agent.starts_with("Microsoft Data Access Internet") => Self::OldOffice,
            agent if agent.starts_with("LibreOffice") => Self::LibreOffice,
            agent if agent.starts_with("Wget") || agent.starts_with("lftp/") => Self::Mirror,
            _ => Self::Other,
        }
    }

    /// Office refreshes a lock only every few minutes, whatever it asked for.
    pub fn shortest_lock(self) -> std::time::Duration {
        std::time::Duration::from_secs(if matches!(self, Self::Office | Self::OldOffice) {
            180
        } else {
            0
        })
    }

    /// The name under which this client is shown an entry.
    pub fn shown_name(self, name: &str) -> Cow<'_, str> {
        if self == Self::Explorer { windows_name(name) } else { name.into() }
    }
}

/// LibreOffice gives up if its first request, an OPTIONS, is asked for a login.
pub(crate) fn is_libreoffice_probe(method: &Method, headers: &HeaderMap) -> bool {
    method == Method::OPTIONS
        && Client::of(headers) == Client::LibreOffice
        && !headers.contains_key(AUTHORIZATION)
}

impl Switches {
    pub fn reports_quota_to(self, client: Client) -> bool {
        self.finder_quota || client != Client::Finder
    }

    pub fn hides(self, name: &str) -> bool {
        self.hide_apple_files && (name.starts_with("._") || name == ".DS_Store")
    }

    /// Whether Office may make this request without credentials.
    pub fn exempts(self, method: &Method, headers: &HeaderMap) -> bool {
        self.office_anonymous
            && Client::of(headers) == Client::Office
            && (matches!(*method, Method::OPTIONS | Method::HEAD) || method == "UNLOCK")
    }
}
