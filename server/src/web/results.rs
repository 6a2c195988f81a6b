//! The results of a search below a folder, in the order in which they are found. A page that shows
//! them need not wait for the end of the search.

use std::time::{Duration, Instant};

use vfs_core::VfsPath;

use super::query::Query;
use super::rows::{self, Found, PAGE_ROWS, Selection};
use crate::dav::DavRequest;
use crate::dav::search::Search;
use crate::http::HttpResult;

/// Results are gathered for this long, and each batch is sorted. Most searches end within the first.
const BATCH_TIME: Duration = Duration::from_millis(200);

/// One page of results that is being filled.
pub(super) struct Results {
    search: Search,
    /// How many were on the pages before.
    skipped: usize,
    /// How many have been found, those included.
    count: usize,
    pub has_ended: bool,
}

impl Results {
    pub async fn of(request: &DavRequest, folder: &VfsPath, query: &Query) -> HttpResult<Self> {
        let skipped = query.after.as_deref().and_then(|after| after.parse().ok()).unwrap_or(0);
        let search = rows::search(request, folder, query).await?;
        Ok(Self { search, skipped, count: 0, has_ended: false })
    }

    /// Some more rows: at least one, unless the page has ended. The last batch also has the totals.
    pub async fn next_batch(&mut self) -> vfs_core::Result<Selection> {
        let (mut batch, start) = (Selection::default(), Instant::now());
        let end = self.skipped.saturating_add(PAGE_ROWS);
        while !self.has_ended && (batch.rows.is_empty() || start.elapsed() < BATCH_TIME) {
            let Some(hits) = self.search.next_hits().await? else {
                (batch.count, self.has_ended) = (self.count, true);
                break;
            };
            for (number, hit) in (self.count..).zip(hits) {
                self.count += 1;
                if (self.skipped..end).contains(&number) {
                    batch.rows.push(Found::of(hit, Default::default()));
                }
            }
            if self.count > end {
                (batch.next, self.has_ended) = (Some(end.to_string()), true);
            }
        }
        batch.is_incomplete = self.search.is_incomplete;
        rows::sort(&mut batch.rows, false);
        Ok(batch)
    }
}
