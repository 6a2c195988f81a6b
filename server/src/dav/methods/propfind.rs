//! PROPFIND.

use std::sync::Arc;

use axum::http::StatusCode;
use vfs_core::{Detail, Entry, ErrorKind, Links, VfsPath};

use crate::dav::deep_etags::DeepETags;
use crate::dav::headers::{Depth, depth};
use crate::dav::members::{Folder, Members};
use crate::dav::preconditions::check_for_reading;
use crate::dav::properties::{
    Annotator, MULTISTATUS_END, MULTISTATUS_START, Reporter, Resource, Selection,
};
use crate::dav::{DavRequest, limits, xml};
use crate::http::markup::{XML_DECLARATION, XML_TYPE};
use crate::http::{
    HttpError, HttpResult, LISTING_BYTES, PIECE_BYTES, Producer, RequestBody, produced, typed, url,
};

pub(crate) fn answer(request: DavRequest, body: RequestBody) -> impl Future<Output = HttpResult> {
    answer_with(request, body, None)
}

pub(crate) async fn answer_with(
    request: DavRequest,
    mut body: RequestBody,
    annotator: Option<Box<dyn Annotator>>,
) -> HttpResult {
    let depth = depth(&request)?;
    let selection = Selection::read(xml::read(&request, &mut body, "propfind").await?.as_ref())?;
    let annotator = annotator.or_else(|| DeepETags::for_poll(&request, &selection));
    let (mut entry, is_direct) = look_up(&request, &selection).await?;
    check_for_reading(&request, &entry).await?;
    request.path.name().clone_into(&mut entry.name);

    let has_members = entry.is_dir() && depth != Depth::Zero;
    let needs_path = !is_direct && (entry.is_dir() || selection.needs_path(&request));
    let resolved = match needs_path {
        true => request.fs.resolve(&request.path, Links::Follow).await?,
        false => request.path.clone(),
    };
    if let Some(annotator) = &annotator {
        annotator.requested(&selection, &resolved, &mut entry).await?;
    }
    let members = match (has_members, depth == Depth::Infinity) {
        (false, _) => None,
        (true, is_deep) => {
            request.memory.reserve(LISTING_BYTES).await?;
            if is_deep {
                Box::pin(check_deep_listing(&request, &resolved)).await?;
            }
            Some(Box::pin(Members::of(&request, &resolved, selection.detail(), is_deep)).await?)
        }
    };

    let href = request.href(entry.is_dir());
    let mut reporter = Reporter::new(request, selection, &resolved, has_members).await?;
    let mut out = String::with_capacity(1024);
    out.extend([XML_DECLARATION, MULTISTATUS_START]);
    if !entry.is_dir() && reporter.may_wait() {
        let file = AwaitedFile { reporter, href, entry, resolved };
        return Ok(typed(StatusCode::MULTI_STATUS, XML_TYPE, Box::pin(produced(out, file)).await?));
    }
    let path = reporter.needs_path(&entry).then_some(&resolved);
    reporter
        .report(&mut out, &Resource { href: &href, entry: &entry, path, is_member: false })
        .await;
    let body = match members {
        Some(members) => {
            let listing =
                Listing { reporter, members, annotator, href, page: None, is_waiting: false };
            Box::pin(produced(out, listing)).await?
        }
        None => (out + MULTISTATUS_END).into(),
    };
    Ok(typed(StatusCode::MULTI_STATUS, XML_TYPE, body))
}

/// What an answer sends between two responses while it waits.
const KEEP_ALIVE: char = '\n';

/// The requested entry, and whether its path is known to pass no link. Across nodes, asking that
/// separately would cost a round trip.
async fn look_up(request: &DavRequest, selection: &Selection) -> HttpResult<(Entry, bool)> {
    // Only a store has a feed. In a plain folder, the stored names may differ in case.
    if request.dav.path_locks.are_across_nodes() && request.fs.capabilities(&request.path).changes {
        let pinned = request.path.clone().pinned();
        match request.fs.stat(&pinned, Links::Follow, selection.detail()).await {
            Err(error) if error.kind() == ErrorKind::Conflict => {}
            found => return Ok((found?, true)),
        }
    }
    Ok((request.entry(selection.detail()).await?, false))
}

/// A deep listing is whole or refused (RFC 4918 §9.1), and the status goes out first, so the
/// tree is walked once beforehand. Refused clients walk it themselves.
async fn check_deep_listing(request: &DavRequest, resolved: &VfsPath) -> HttpResult<()> {
    let refusal = |cause: String| {
        HttpError::forbidden(format!("{cause}; use Depth 1"))
            .with_condition("propfind-finite-depth", None)
    };
    let mut members = Members::of(request, resolved, Detail::Basic, true).await?;
    let mut count = 0;
    while count <= limits::DEEP_LISTING {
        match members.next_page().await {
            Ok(Some((_, page))) => count += page.len(),
            Ok(None) => return Ok(()),
            Err(error) if matches!(error.kind(), ErrorKind::Forbidden | ErrorKind::TooLong) => {
                return Err(refusal(error.to_string()));
            }
            Err(error) => return Err(error.into()),
        }
    }
    Err(refusal(format!("a deep listing has at most {} members", limits::DEEP_LISTING)))
}

/// The rest of a multistatus body that lists a collection.
struct Listing {
    reporter: Reporter,
    members: Members,
    annotator: Option<Box<dyn Annotator>>,
    /// The href of the requested collection.
    href: String,
    page: Option<(Arc<Folder>, std::vec::IntoIter<Entry>)>,
    is_waiting: bool,
}

impl Producer for Listing {
    async fn produce(&mut self, out: &mut String) -> vfs_core::Result<bool> {
        let Some((folder, entries)) = self.page.as_mut().filter(|(_, rest)| rest.len() > 0) else {
            let mut next = self.members.next_page().await?;
            if let (Some(annotator), Some((folder, page))) = (&self.annotator, &mut next) {
                annotator.members(&self.reporter.selection, &folder.resolved, page).await?;
            }
            self.page = next.map(|(folder, page)| (folder, page.into_iter()));
            if let Some((folder, page)) = &self.page {
                self.reporter.prepare(folder, page.as_slice()).await;
            }
            out.extend(self.page.is_none().then_some(MULTISTATUS_END));
            return Ok(self.page.is_some());
        };
        let (client, mut href) = (self.reporter.request.client, self.href.clone());
        for name in folder.relative.segments() {
            url::push_name(&mut href, &client.shown_name(name));
            href.push('/');
        }
        let folder_length = href.len();
        while out.len() < PIECE_BYTES
            && let Some(entry) = entries.as_slice().first()
        {
            href.truncate(folder_length);
            url::push_name(&mut href, &client.shown_name(&entry.name));
            href.extend(entry.is_dir().then_some('/'));
            let path =
                self.reporter.needs_path(entry).then(|| folder.resolve(entry).ok()).flatten();
            let member = Resource { href: &href, entry, path: path.as_ref(), is_member: true };
            self.is_waiting = !self.reporter.is_ready(&member).await?;
            if self.is_waiting {
                out.push(KEEP_ALIVE);
                break;
            }
            self.reporter.report(out, &member).await;
            entries.next();
        }
        Ok(true)
    }

    fn is_waiting(&self) -> bool {
        self.is_waiting
    }
}

/// The rest of a multistatus body about one file, whose checksums the client waits for.
struct AwaitedFile {
    reporter: Reporter,
    href: String,
    entry: Entry,
    resolved: VfsPath,
}

impl Producer for AwaitedFile {
    async fn produce(&mut self, out: &mut String) -> vfs_core::Result<bool> {
        let path = Some(&self.resolved);
        let file = Resource { href: &self.href, entry: &self.entry, path, is_member: false };
        if !self.reporter.is_ready(&file).await? {
            out.push(KEEP_ALIVE);
            return Ok(true);
        }
        self.reporter.report(out, &file).await;
        out.push_str(MULTISTATUS_END);
        Ok(false)
    }

    fn is_waiting(&self) -> bool {
        true
    }
}
