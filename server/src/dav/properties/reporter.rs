//! The `response` element that reports a resource's properties.

use std::time::SystemTime;

use vfs_core::{Entry, Reach, Space, VfsPath};

use super::live::{IN_ALLPROP, LIVE, Live, MICROSOFT, OWNCLOUD, Spelling};
use super::selection::{Besides, Named, Selection};
use crate::dav::checksums::{ListedSums, Sums};
use crate::dav::clients::Client;
use crate::dav::locks::LockSet;
use crate::dav::media::with_charset;
use crate::dav::members::Folder;
use crate::dav::xml::{self, Name};
use crate::dav::{Caller, DavRequest, media_type};
use crate::http::markup::push_escaped;
use crate::http::{HttpResult, dates};

pub(crate) const MULTISTATUS_START: &str = "<D:multistatus xmlns:D=\"DAV:\">";
pub(crate) const MULTISTATUS_END: &str = "</D:multistatus>";
pub(crate) const SYNC_TOKEN_SCHEME: &str = "urn:ourdav:sync:";

const SUPPORTED_LOCKS: &str = "<D:lockentry><D:lockscope><D:exclusive/></D:lockscope>\
    <D:locktype><D:write/></D:locktype></D:lockentry><D:lockentry><D:lockscope><D:shared/>\
    </D:lockscope><D:locktype><D:write/></D:locktype></D:lockentry>";

/// One file or collection to report on.
pub(crate) struct Resource<'a> {
    pub href: &'a str,
    pub entry: &'a Entry,
    /// Its resolved path, if [`Reporter::needs_path`] said so.
    pub path: Option<&'a VfsPath>,
    pub is_member: bool,
}

/// A writer of `response` elements for one request.
pub(crate) struct Reporter {
    pub request: DavRequest,
    pub selection: Selection,
    locks: LockSet,
    now: SystemTime,
    wants_space: bool,
    /// None unless they are asked for.
    checksums: Option<Box<ListedSums>>,
    missing: String,
}

/// The values that need a further call to the storage.
#[derive(Default)]
struct Asked {
    space: Option<Space>,
    sync_token: Option<String>,
    checksums: Option<Sums>,
}

impl Reporter {
    /// A reporter for the `resolved` path and, if wanted, for what lies beneath it.
    pub async fn new(
        request: DavRequest,
        selection: Selection,
        resolved: &VfsPath,
        with_descendants: bool,
    ) -> HttpResult<Self> {
        let now = SystemTime::now();
        // A guest has no business with the tokens and paths of locks.
        let locks = match selection.wants_locks()
            && request.dav.locks.may_have_any()
            && matches!(request.caller, Caller::Member { .. })
        {
            true => request.dav.locks.around(&resolved.folded(), with_descendants, now).await?,
            false => LockSet::default(),
        };
        let wants_space = reports_quota(&request)
            && (selection.names(Live::QuotaAvailable) || selection.names(Live::QuotaUsed));
        let checksums = selection.names(Live::Checksums).then(|| ListedSums::new(&request).into());
        Ok(Self { request, selection, locks, now, wants_space, checksums, missing: String::new() })
    }

    pub fn needs_path(&self, entry: &Entry) -> bool {
        !self.locks.is_empty()
            || entry.is_dir()
            || self.selection.names(Live::Privileges)
            || self.checksums.is_some()
    }

    /// Fetches at once what the reports on a page of members will need.
    pub async fn prepare(&mut self, folder: &Folder, page: &[Entry]) {
        if let Some(checksums) = &mut self.checksums {
            let files = page.iter().filter(|member| !member.is_dir());
            let files: Vec<_> =
                files.filter_map(|file| Some((folder.resolve(file).ok()?, file))).collect();
            Box::pin(checksums.look_up(files)).await;
        }
    }

    /// Whether a report on a file can be [not ready](Self::is_ready).
    pub fn may_wait(&self) -> bool {
        self.checksums.as_ref().is_some_and(|checksums| checksums.waits)
    }

    /// Waits a little for the checksums, if this client needs them. False if they take longer.
    pub async fn is_ready(&mut self, resource: &Resource<'_>) -> vfs_core::Result<bool> {
        match (&mut self.checksums, resource.path.filter(|_| !resource.entry.is_dir())) {
            (Some(checksums), Some(path)) => {
                Box::pin(checksums.is_ready(path, resource.entry)).await
            }
            _ => Ok(true),
        }
    }

    pub async fn report(&mut self, out: &mut String, resource: &Resource<'_>) {
        let (fs, mut asked) = (&self.request.fs, Asked::default());
        // A mount that cannot tell has no such properties, and breaks no listing.
        if let Some(path) = resource.path.filter(|_| resource.entry.is_dir()) {
            if self.wants_space {
                asked.space = fs.space(path).await.ok();
            }
            if self.selection.names(Live::SyncToken) {
                asked.sync_token =
                    fs.changes(path, None, Reach::Children, 0).await.ok().map(|page| page.token);
            }
        } else if let Some((checksums, path)) = self.checksums.as_mut().zip(resource.path) {
            asked.checksums = Box::pin(checksums.of(path, resource.entry)).await;
        }
        self.write(out, resource, &asked);
    }

    fn write(&mut self, out: &mut String, resource: &Resource, asked: &Asked) {
        out.push_str("<D:response><D:href>");
        push_escaped(out, resource.href);
        out.push_str("</D:href>");
        let start = out.len();
        out.push_str("<D:propstat><D:prop>");
        let first_property = out.len();
        let mut missing = std::mem::take(&mut self.missing);
        self.write_unnamed(out, resource);
        for index in 0..self.selection.named.len() {
            let is_listed = self.selection.besides == Besides::AllValues;
            let is_found = match self.selection.named[index].live {
                Some(live) => {
                    let before = out.len();
                    let is_found = self.write_live(out, live, resource, asked);
                    if is_listed && (live as usize) < IN_ALLPROP {
                        out.truncate(before);
                    }
                    is_found
                }
                None => {
                    let Named { name, key, .. } = &self.selection.named[index];
                    let value = resource.entry.properties.get(key);
                    value.filter(|_| !is_listed).inspect(|value| write_dead(out, name, value));
                    value.is_some()
                }
            };
            if !is_found {
                self.selection.named[index].name.write_empty(&mut missing);
            }
        }
        if out.len() == first_property && !missing.is_empty() {
            out.truncate(start);
        } else {
            out.push_str("</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat>");
        }
        if !missing.is_empty() {
            out.extend(["<D:propstat><D:prop>", &missing, "</D:prop>"]);
            out.push_str("<D:status>HTTP/1.1 404 Not Found</D:status></D:propstat>");
        }
        out.push_str("</D:response>");
        missing.clear();
        self.missing = missing;
    }

    fn write_unnamed(&self, out: &mut String, resource: &Resource) {
        let besides = self.selection.besides;
        match besides {
            Besides::Nothing => return,
            Besides::AllValues => self.write_live_values(out, resource),
            Besides::AllNames => self.write_live_names(out, resource),
        }
        for (key, value) in &resource.entry.properties {
            match Name::from_key(key).filter(|name| Live::of(name).is_none()) {
                Some(name) if besides == Besides::AllNames => name.write_empty(out),
                Some(name) => write_dead(out, &name, value),
                None => {}
            }
        }
    }

    /// Those of `allprop`.
    fn write_live_values(&self, out: &mut String, resource: &Resource) {
        let asked = &Asked::default();
        self.write_live(out, Live::ResourceType, resource, asked);
        self.write_live(out, Live::DisplayName, resource, asked);
        self.write_live(out, Live::CreationDate, resource, asked);
        self.write_live(out, Live::LastModified, resource, asked);
        self.write_live(out, Live::ContentLength, resource, asked);
        self.write_live(out, Live::ContentType, resource, asked);
        self.write_live(out, Live::ETag, resource, asked);
        // Explorer gives up on a folder whose listing exceeds a million bytes.
        if !resource.is_member || self.request.client != Client::Explorer {
            self.write_live(out, Live::SupportedLock, resource, asked);
        }
        self.write_live(out, Live::LockDiscovery, resource, asked);
    }

    fn write_live_names(&self, out: &mut String, resource: &Resource) {
        let has_feed = resource.path.is_some_and(|path| self.request.fs.capabilities(path).changes);
        let has_quota = reports_quota(&self.request);
        let exists = |live| match live {
            Live::ContentLength => !resource.entry.is_dir(),
            Live::QuotaAvailable | Live::QuotaUsed => resource.entry.is_dir() && has_quota,
            Live::SyncToken => resource.entry.is_dir() && has_feed,
            live => !matches!(live, Live::Win32LastModified | Live::Checksums),
        };
        let present = LIVE.iter().filter(|spelling| exists(spelling.live));
        out.extend(present.flat_map(|spelling| ["<D:", spelling.local, "/>"]));
    }

    /// False if the resource has no such property.
    fn write_live(&self, out: &mut String, live: Live, resource: &Resource, asked: &Asked) -> bool {
        let Spelling { local, start_tag, end_tag, .. } = LIVE[live as usize];
        let (entry, start) = (resource.entry, out.len());
        if live == Live::Win32LastModified {
            out.extend(["<Z:", local, " xmlns:Z=\"", MICROSOFT, "\">"]);
            dates::push_http_date(out, entry.modified);
            out.extend(["</Z:", local, ">"]);
            return true;
        }
        if let (Live::Checksums, Some(sums)) = (live, asked.checksums) {
            out.extend(["<Z:checksums xmlns:Z=\"", OWNCLOUD, "\"><Z:checksum>", &sums.to_string()]);
            out.push_str("</Z:checksum></Z:checksums>");
            return true;
        }
        out.push_str(start_tag);
        let value_start = out.len();
        let number =
            |out: &mut String, number: u64| out.push_str(itoa::Buffer::new().format(number));
        match (live, asked.space) {
            (Live::ResourceType, _) => out.extend(entry.is_dir().then_some("<D:collection/>")),
            (Live::DisplayName, _) => {
                push_escaped(out, &self.request.client.shown_name(&entry.name))
            }
            (Live::CreationDate, _) => dates::push_timestamp(out, entry.created),
            (Live::LastModified, _) => dates::push_http_date(out, entry.modified),
            (Live::ContentLength, _) if !entry.is_dir() => number(out, entry.size),
            (Live::ContentType, _) => out.push_str(with_charset(media_type(entry))),
            (Live::ETag, _) => {
                out.push('"');
                out.push_str(str::from_utf8(&entry.etag.to_hex()).unwrap_or_default());
                out.push('"');
            }
            (Live::SupportedLock, _) => out.push_str(SUPPORTED_LOCKS),
            (Live::LockDiscovery, _) => {
                if let Some(key) = resource.path.map(VfsPath::folded) {
                    self.locks
                        .covering(&key)
                        .for_each(|l| l.write_active(out, &self.request, self.now));
                }
            }
            (Live::QuotaAvailable, Some(Space { available: Some(bytes), .. })) => {
                number(out, bytes)
            }
            (Live::QuotaUsed, Some(space)) => number(out, space.used),
            (Live::SyncToken, _) if asked.sync_token.is_some() => {
                out.push_str(SYNC_TOKEN_SCHEME);
                push_escaped(out, asked.sync_token.as_deref().unwrap_or_default());
            }
            (Live::Reports, _) => {
                let has_feed = entry.is_dir()
                    && resource.path.is_some_and(|path| self.request.fs.capabilities(path).changes);
                out.extend(has_feed.then_some("<D:supported-report><D:report><D:sync-collection/></D:report></D:supported-report>"));
            }
            (Live::Privileges, _) => {
                let may_write = resource.path.is_some_and(|path| self.request.fs.is_writable(path));
                let all = ["read", "write", "write-properties", "write-content", "bind", "unbind"];
                for privilege in &all[..if may_write { all.len() } else { 1 }] {
                    out.extend(["<D:privilege><D:", privilege, "/></D:privilege>"]);
                }
            }
            _ => {
                out.truncate(start);
                return false;
            }
        }
        if out.len() == value_start {
            out.pop();
            out.push_str("/>");
        } else {
            out.push_str(end_tag);
        }
        true
    }
}

/// PROPPATCH stores a property as its whole element. Any other value, which another program or a
/// user of the library may have set, is reported as text.
fn write_dead(out: &mut String, name: &Name, value: &[u8]) {
    let text = String::from_utf8_lossy(value);
    match xml::parse(&text) {
        Ok(element) if element.name == *name => out.push_str(&element.detached(&[])),
        _ => name.write_text(out, &text),
    }
}

/// A link's guest learns nothing of its maker's quota.
fn reports_quota(request: &DavRequest) -> bool {
    matches!(request.caller, Caller::Member { .. })
        && request.settings.switches.reports_quota_to(request.client)
}
