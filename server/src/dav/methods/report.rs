//! The `sync-collection` report of RFC 6578.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use axum::http::StatusCode;
use vfs_core::{Change, Changes, Detail, ErrorKind, Kind, Links, Reach, VfsPath};

use crate::dav::headers::range::saturating_number;
use crate::dav::members::follow;
use crate::dav::properties::{
    MULTISTATUS_END, MULTISTATUS_START, Reporter, Resource, SYNC_TOKEN_SCHEME, Selection,
};
use crate::dav::xml::{self, Element};
use crate::dav::{DavRequest, limits};
use crate::http::markup::{XML_DECLARATION, XML_TYPE, escaped};
use crate::http::{
    HttpError, HttpResult, LISTING_BYTES, Producer, RequestBody, produced, typed, url,
};

const PAGE_CHANGES: usize = 500;

fn unsupported(cause: impl std::fmt::Display) -> HttpError {
    HttpError::forbidden(cause).with_condition("supported-report", None)
}

fn invalid_token(cause: impl std::fmt::Display) -> HttpError {
    HttpError::forbidden(cause).with_condition("valid-sync-token", None)
}

pub(crate) async fn answer(request: DavRequest, mut body: RequestBody) -> HttpResult {
    let root_element = xml::read_any(&request, &mut body)
        .await?
        .ok_or_else(|| HttpError::bad_request("REPORT needs a body"))?;
    if !request.entry(Detail::Basic).await?.is_dir() || !root_element.is("sync-collection") {
        return Err(unsupported("the one report is sync-collection, on a folder"));
    }
    let (reach, room) = (reach(&request, &root_element)?, limit(&root_element)?);
    let token = root_element
        .child("sync-token")
        .ok_or_else(|| HttpError::bad_request("sync-collection needs a sync-token"))?
        .text();
    let token = match token.trim() {
        "" => None,
        token => Some(
            token
                .strip_prefix(SYNC_TOKEN_SCHEME)
                .ok_or_else(|| invalid_token("it is not a token of this server"))?,
        ),
    };
    request.memory.reserve(LISTING_BYTES).await?;
    let folder = request.fs.resolve(&request.path, Links::Follow).await?;
    let page = request.fs.changes(&folder, token, reach, room.min(PAGE_CHANGES)).await.map_err(
        |error| match error.kind() {
            ErrorKind::Unsupported => unsupported(error),
            ErrorKind::ExpiredToken => invalid_token(error),
            _ => error.into(),
        },
    )?;
    let (href, is_initial) = (request.href(true), token.is_none());
    let reporter =
        Reporter::new(request, Selection::read(Some(&root_element))?, &folder, true).await?;
    let feed = Feed {
        reporter,
        folder,
        href,
        reach,
        room,
        is_initial,
        page,
        seen: HashSet::new(),
        hasher: RandomState::new(),
    };
    Ok(typed(
        StatusCode::MULTI_STATUS,
        XML_TYPE,
        produced(format!("{XML_DECLARATION}{MULTISTATUS_START}"), feed).await?,
    ))
}

/// Clients of the RFC's drafts give the level as `Depth` (appendix A).
fn reach(request: &DavRequest, root_element: &Element) -> HttpResult<Reach> {
    let level = root_element.child("sync-level").map(Element::text);
    match (level.as_deref().map(str::trim), request.header("Depth")?.unwrap_or("0")) {
        (Some("1"), "0") | (None, "1") => Ok(Reach::Children),
        (Some("infinite"), "0") | (None, "infinity") => Ok(Reach::Descendants),
        _ => Err(HttpError::bad_request(
            "sync-collection needs Depth 0, and a sync-level of 1 or infinite",
        )),
    }
}

fn limit(root_element: &Element) -> HttpResult<usize> {
    let Some(limit) = root_element.child("limit") else { return Ok(limits::DEEP_LISTING) };
    match limit.child("nresults").and_then(|count| saturating_number(count.text().trim())) {
        Some(count @ 1..) => Ok(count.min(limits::DEEP_LISTING as u64) as usize),
        _ => Err(HttpError::bad_request("a limit needs nresults, of at least 1")),
    }
}

/// The rest of a multistatus body that lists changes.
struct Feed {
    reporter: Reporter,
    folder: VfsPath,
    href: String,
    reach: Reach,
    /// How many more changes the answer may hold.
    room: usize,
    is_initial: bool,
    page: Changes,
    /// A path may appear only once in an answer, though it can change again while that is sent.
    seen: HashSet<u64>,
    hasher: RandomState,
}

impl Feed {
    async fn write(
        &mut self,
        out: &mut String,
        Change { path, mut entry, file_left, folder_left, .. }: Change,
    ) -> vfs_core::Result<()> {
        let (request, whole) = (&self.reporter.request, self.folder.concat(&path)?);
        if path.segments().any(|name| request.settings.switches.hides(name)) {
            return Ok(());
        }
        if let Some((link, parent)) =
            entry.as_mut().filter(|entry| entry.kind == Kind::Symlink).zip(whole.parent())
        {
            follow(&*request.fs, &parent, link, Detail::Properties).await?;
        }
        let mut href = format!("{}{}", self.href, &url::href_of(&path)[1..]);
        match entry.filter(|entry| entry.kind != Kind::Symlink) {
            Some(entry) => {
                // To a client that goes by hrefs, a file and a folder are different resources.
                match entry.is_dir() {
                    true if file_left => write_status(out, &href, "404 Not Found", ""),
                    false if folder_left => {
                        write_status(out, &format!("{href}/"), "404 Not Found", "")
                    }
                    _ => {}
                }
                href.extend(entry.is_dir().then_some('/'));
                self.reporter
                    .report(
                        out,
                        &Resource {
                            href: &href,
                            entry: &entry,
                            path: Some(&whole),
                            is_member: true,
                        },
                    )
                    .await;
            }
            None if self.is_initial => {}
            None if folder_left => write_status(out, &(href + "/"), "404 Not Found", ""),
            None => write_status(out, &href, "404 Not Found", ""),
        }
        Ok(())
    }

    /// Takes the next page, unless the answer has to end here.
    async fn turn_page(&mut self) -> vfs_core::Result<bool> {
        if !self.page.more || self.room == 0 {
            return Ok(false);
        }
        let next = self
            .reporter
            .request
            .fs
            .changes(&self.folder, Some(&self.page.token), self.reach, self.room.min(PAGE_CHANGES))
            .await?;
        let is_new = !next
            .changes
            .iter()
            .any(|change| self.seen.contains(&self.hasher.hash_one(change.path.folded())));
        if is_new {
            self.page = next;
        }
        Ok(is_new)
    }
}

fn write_status(out: &mut String, href: &str, status: &str, detail: &str) {
    out.extend([
        "<D:response><D:href>",
        &escaped(href),
        "</D:href><D:status>HTTP/1.1 ",
        status,
        "</D:status>",
        detail,
        "</D:response>",
    ]);
}

impl Producer for Feed {
    async fn produce(&mut self, out: &mut String) -> vfs_core::Result<bool> {
        let changes = std::mem::take(&mut self.page.changes);
        self.room = self.room.saturating_sub(changes.len());
        for change in changes {
            self.seen.insert(self.hasher.hash_one(change.path.folded()));
            self.write(out, change).await?;
        }
        if self.turn_page().await? {
            return Ok(true);
        }
        if self.page.more {
            let detail = "<D:error><D:number-of-matches-within-limits/></D:error>";
            write_status(out, &self.href, "507 Insufficient Storage", detail);
        }
        out.extend([
            "<D:sync-token>",
            SYNC_TOKEN_SCHEME,
            &escaped(&self.page.token),
            "</D:sync-token>",
            MULTISTATUS_END,
        ]);
        Ok(false)
    }
}
