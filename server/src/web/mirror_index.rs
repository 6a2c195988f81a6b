//! A folder as wget and lftp get it. They fetch whatever a page links to, and stop at its end, so
//! this has a link to every live member and to nothing else.

use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY};
use axum::http::{HeaderValue, StatusCode};
use vfs_core::{Detail, Links, VfsPath};

use crate::dav::clients::Client;
use crate::dav::members::Members;
use crate::dav::{Caller, DavRequest};
use crate::http::markup::push_escaped;
use crate::http::{HttpResult, LISTING_BYTES, Producer, produced, typed, url};

/// The rest of an index.
struct Index {
    members: Members,
    /// The folder's own.
    href: String,
    resolved: VfsPath,
}

/// Whether a request for a folder gets the index in place of the page.
pub(crate) fn is_wanted(request: &DavRequest) -> bool {
    request.client == Client::Mirror
        && request.head.uri.query().is_none()
        && !matches!(request.caller, Caller::Guest { is_upload_only: true, .. })
}

pub(crate) async fn answer(request: DavRequest) -> HttpResult {
    request.memory.reserve(LISTING_BYTES).await?;
    let resolved = request.fs.resolve(&request.path, Links::Follow).await?;
    let members = Members::of(&request, &resolved, Detail::Basic, false).await?;
    let index = Index { members, href: request.href(true), resolved };
    let body = produced("<!doctype html>\n<title>Index</title>\n".into(), index).await?;
    let mut response = typed(StatusCode::OK, "text/html; charset=utf-8", body);
    for (name, value) in [(CACHE_CONTROL, "no-store"), (CONTENT_SECURITY_POLICY, "sandbox")] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    Ok(response)
}

impl Producer for Index {
    async fn produce(&mut self, out: &mut String) -> vfs_core::Result<bool> {
        let Some((folder, members)) = self.members.next_page().await? else { return Ok(false) };
        for member in members {
            // A link back up would make the mirror endless.
            if member.target.is_some() && self.resolved.starts_with(&folder.resolve(&member)?) {
                continue;
            }
            let mut href = self.href.clone();
            url::push_name(&mut href, &member.name);
            href.extend(member.is_dir().then_some('/'));
            out.push_str("<a href=\"");
            push_escaped(out, &href);
            out.push_str("\">");
            push_escaped(out, &member.name);
            out.push_str("</a><br>\n");
        }
        Ok(true)
    }
}
