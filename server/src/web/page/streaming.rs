//! A page of search results that is sent while the search goes on.

use askama::Template;
use axum::body::Body;
use bytes::Bytes;
use futures_util::stream;
use vfs_core::{ErrorKind, Result};

use super::{Page, Row};
use crate::access::Sharing;
use crate::dav::DavRequest;
use crate::http::{HttpResult, streamed};
use crate::web::results::Results;

/// Follows each batch of rows, so that the script knows when it has whole ones.
const BATCH_END: &str = "<!--more-->";

/// What is needed for the rest of the page.
struct Rest {
    page: Page,
    results: Results,
    request: DavRequest,
    sharing: Sharing,
}

/// Sends `page` up to its last row, then the further `results`, and then its end.
pub(super) fn respond(
    page: Page,
    results: Results,
    request: DavRequest,
    sharing: Sharing,
) -> HttpResult {
    let [start, rows, _] = parts(&page)?;
    let response = page.layout.respond_with(Body::empty())?;
    let rest = Rest { page, results, request, sharing };
    let rest = stream::try_unfold(rest, async |mut rest: Rest| {
        Ok(rest.next_piece().await?.map(|piece| (piece, rest)))
    });
    Ok(response.map(|_| streamed((start + &rows + BATCH_END).into(), rest)))
}

impl Rest {
    async fn next_piece(&mut self) -> Result<Option<Bytes>> {
        let Self { page, results, request, sharing } = self;
        if results.has_ended {
            return Ok(None);
        }
        let batch = results.next_batch().await?;
        (page.count, page.is_incomplete) = (batch.count, batch.is_incomplete);
        page.next = batch.next.map(|after| page.query.next_link(&after));
        // Without any row, the page would have no table to end.
        let has_rows = !batch.rows.is_empty();
        if has_rows {
            let row = |found| Row::of(request, &page.href, &page.locks, sharing, found);
            page.rows = batch.rows.into_iter().map(row).collect();
        }
        let [_, rows, end] = parts(page)?;
        let rows = if has_rows { rows } else { String::new() };
        Ok(Some((rows + if results.has_ended { &end } else { BATCH_END }).into()))
    }
}

/// The page before its rows, the rows, and what follows them. Users' text cannot hold these tags.
fn parts(page: &Page) -> Result<[String; 3]> {
    let mut start = page.render().map_err(std::io::Error::other)?;
    let end = start.split_off(start.find("</tbody>").ok_or(ErrorKind::Io)?);
    let rows = start.split_off(start.find("<tbody>").ok_or(ErrorKind::Io)? + "<tbody>".len());
    Ok([start, rows, end])
}
