//! The PROPFIND by which a client learns which chunks have arrived, and so where to resume.

use std::time::SystemTime;

use axum::http::StatusCode;

use super::{intact, no_such_chunk, order};
use crate::cloud::User;
use crate::dav::{DavRequest, MULTISTATUS_END, MULTISTATUS_START, xml};
use crate::http::markup::{XML_DECLARATION, XML_TYPE, push_escaped};
use crate::http::{HttpResult, LISTING_BYTES, Producer, RequestBody, dates, produced, typed, url};

/// A chunk's size and time. An upload has none.
type Facts = Option<(u64, SystemTime)>;

/// The rest of a multistatus body.
struct Listing {
    /// That of the requested collection.
    href: String,
    members: std::vec::IntoIter<(String, Facts)>,
}

fn write_response(out: &mut String, href: &str, facts: Facts) {
    out.push_str("<D:response><D:href>");
    push_escaped(out, href);
    out.push_str("</D:href><D:propstat><D:prop>");
    match facts {
        Some((size, time)) => {
            out.extend(["<D:resourcetype/><D:getcontentlength>", &size.to_string()]);
            out.push_str("</D:getcontentlength><D:getlastmodified>");
            dates::push_http_date(out, time);
            out.push_str("</D:getlastmodified>");
        }
        None => out.push_str("<D:resourcetype><D:collection/></D:resourcetype>"),
    }
    out.push_str("</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>");
}

impl Producer for Listing {
    async fn produce(&mut self, out: &mut String) -> vfs_core::Result<bool> {
        let Some((name, facts)) = self.members.next() else {
            out.push_str(MULTISTATUS_END);
            return Ok(false);
        };
        let mut href = self.href.clone();
        url::push_name(&mut href, &name);
        href.extend(facts.is_none().then_some('/'));
        write_response(out, &href, facts);
        Ok(true)
    }
}

/// Reports the few properties that there are, whichever are asked for.
pub(super) async fn answer(user: &User, request: DavRequest, mut body: RequestBody) -> HttpResult {
    xml::read(&request, &mut body, "propfind").await?;
    request.memory.reserve(LISTING_BYTES).await?;
    let (records, depth) = (&user.cloud.uploads, request.path.depth());
    let mut members: Vec<(String, Facts)> = match request.path.take(1).name() {
        "" => records.of(user).await?.iter().map(|upload| (upload.name.clone(), None)).collect(),
        name => {
            let upload = records.find(user, name).await?;
            let mut chunks = intact(&*request.fs, &upload, &records.chunks(&upload).await?).await?;
            order::sort(&mut chunks);
            chunks.iter().map(|it| (it.name.clone(), Some((it.size, it.arrived)))).collect()
        }
    };
    let own = match depth {
        0 | 1 => None,
        _ => {
            let chunk = members.iter().find(|(name, _)| depth == 2 && name == request.path.name());
            chunk.ok_or_else(no_such_chunk)?.1
        }
    };
    if own.is_some() || request.header("Depth")? == Some("0") {
        members.clear();
    }
    let (href, mut out) = (request.href(own.is_none()), XML_DECLARATION.to_owned());
    out.push_str(MULTISTATUS_START);
    write_response(&mut out, &href, own);
    let body = produced(out, Listing { href, members: members.into_iter() }).await?;
    Ok(typed(StatusCode::MULTI_STATUS, XML_TYPE, body))
}
