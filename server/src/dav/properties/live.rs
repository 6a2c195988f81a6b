//! The properties that the server computes, and how they are spelled.

use crate::dav::xml::{DAV, Name};

pub(crate) const MICROSOFT: &str = "urn:schemas-microsoft-com:";
pub(crate) const OWNCLOUD: &str = "http://owncloud.org/ns";

/// A property that the server computes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Live {
    ResourceType,
    DisplayName,
    CreationDate,
    LastModified,
    ContentLength,
    ContentType,
    ETag,
    SupportedLock,
    LockDiscovery,
    QuotaAvailable,
    QuotaUsed,
    Privileges,
    Reports,
    SyncToken,
    /// Computed rather than stored, or it would go stale when another client writes the file.
    Win32LastModified,
    Checksums,
}

/// The local name and tags of a live property.
pub(super) struct Spelling {
    pub live: Live,
    pub local: &'static str,
    pub start_tag: &'static str,
    pub end_tag: &'static str,
}

macro_rules! live {
    ($live:ident, $local:literal) => {
        Spelling {
            live: Live::$live,
            local: $local,
            start_tag: concat!("<D:", $local, ">"),
            end_tag: concat!("</D:", $local, ">"),
        }
    };
}

/// Those that `allprop` reports come first.
pub(super) const LIVE: [Spelling; 16] = [
    live!(ResourceType, "resourcetype"),
    live!(DisplayName, "displayname"),
    live!(CreationDate, "creationdate"),
    live!(LastModified, "getlastmodified"),
    live!(ContentLength, "getcontentlength"),
    live!(ContentType, "getcontenttype"),
    live!(ETag, "getetag"),
    live!(SupportedLock, "supportedlock"),
    live!(LockDiscovery, "lockdiscovery"),
    live!(QuotaAvailable, "quota-available-bytes"),
    live!(QuotaUsed, "quota-used-bytes"),
    live!(Privileges, "current-user-privilege-set"),
    live!(Reports, "supported-report-set"),
    live!(SyncToken, "sync-token"),
    live!(Win32LastModified, "Win32LastModifiedTime"),
    live!(Checksums, "checksums"),
];
pub(super) const IN_ALLPROP: usize = 9;

impl Live {
    pub fn of(name: &Name) -> Option<Self> {
        let live = LIVE.iter().find(|spelling| spelling.local == name.local)?.live;
        let namespace = match live {
            Self::Win32LastModified => MICROSOFT,
            Self::Checksums => OWNCLOUD,
            _ => DAV,
        };
        (&*name.namespace == namespace).then_some(live)
    }
}
