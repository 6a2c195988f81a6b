//! SEARCH (RFC 5323).

use std::cmp::Ordering;
use std::collections::VecDeque;

use axum::http::StatusCode;
use bytes::Bytes;
use futures_util::stream;
use vfs_core::{ErrorKind, Kind, Links, VfsPath};

use crate::dav::headers::Depth;
use crate::dav::properties::{MULTISTATUS_END, MULTISTATUS_START, Reporter, Resource};
use crate::dav::search::basicsearch::{BasicSearch, Order};
use crate::dav::search::{Hit, Search, Value};
use crate::dav::{Caller, DavRequest, limits, xml};
use crate::http::markup::{XML_DECLARATION, XML_TYPE, escaped};
use crate::http::{
    HttpError, HttpResult, LISTING_BYTES, PIECE_BYTES, RequestBody, streamed, typed, url,
};

/// What a hit that waits to be sorted takes, beside its texts.
const HIT_BYTES: usize = 512;

pub(crate) async fn answer(request: DavRequest, mut body: RequestBody) -> HttpResult {
    let root = xml::read_any(&request, &mut body).await?;
    let root = root.ok_or_else(|| HttpError::bad_request("a SEARCH needs a body"))?;
    let BasicSearch { selection, href, depth, condition, orders, limit, detail } =
        BasicSearch::read(&root)?;
    request.memory.reserve(LISTING_BYTES).await?;

    let (path, scope_href) = scope(&request, &href).await?.ok_or_else(invalid_scope)?;
    let mut entry = match request.fs.stat(&path, Links::Follow, detail).await {
        Ok(entry) if entry.kind == Kind::Other => return Err(invalid_scope()),
        Err(error) if error.kind() == ErrorKind::NotFound => return Err(invalid_scope()),
        found => found?,
    };
    path.name().clone_into(&mut entry.name);
    let resolved = request.fs.resolve(&path, Links::Follow).await?;
    let has_members = entry.is_dir() && depth != Depth::Zero;
    let mut ahead = VecDeque::new();
    if condition.holds(&entry) {
        ahead.push_back(Hit { entry, relative: VfsPath::root(), resolved: resolved.clone() });
    }
    let is_deep = depth == Depth::Infinity;
    let search = match has_members {
        true => Some(Search::of(&request, &resolved, condition, detail, is_deep).await?),
        false => None,
    };
    let reporter = Reporter::new(request, selection, &resolved, has_members).await?;
    let wanted = limit.unwrap_or(usize::MAX);
    let mut results = Results { reporter, scope_href, search, ahead, wanted, shortfall: None };
    if !orders.is_empty() {
        results.sort(&orders).await?;
    }
    let rest = stream::try_unfold(Some(results), async |results: Option<Results>| {
        let Some(mut results) = results else { return Ok(None) };
        let (piece, has_more) = results.next_piece().await?;
        Ok(Some((Bytes::from(piece), has_more.then_some(results))))
    });
    let first = [XML_DECLARATION, MULTISTATUS_START].concat();
    Ok(typed(StatusCode::MULTI_STATUS, XML_TYPE, streamed(first.into(), rest)))
}

fn invalid_scope() -> HttpError {
    HttpError::new(StatusCode::CONFLICT, "the scope is no file or folder here")
        .with_condition("search-scope-valid", None)
}

/// The path that the scope's `reference` names, and its href without a final slash. A guest's must
/// lie beneath the request's URL, which the link has admitted.
async fn scope(request: &DavRequest, reference: &str) -> HttpResult<Option<(VfsPath, String)>> {
    let own = request.head.uri.path();
    let absolute = match url::split_reference(reference) {
        (Some(authority), _) if !request.is_addressed_as(authority) => return Ok(None),
        (_, "") => own.to_owned(),
        (_, path) if path.starts_with('/') => path.to_owned(),
        (_, path) => format!("{}/{path}", own.rsplit_once('/').map_or("", |(folder, _)| folder)),
    };
    let is_member = matches!(request.caller, Caller::Member { .. });
    let path = match url::decode_beneath(&absolute, &url::decode(own)?)? {
        (rest, true) if is_member || rest.reserved_at().is_none() => {
            Some(request.path.concat(&rest)?)
        }
        _ if is_member => request.path_of(&absolute).await?,
        _ => None,
    };
    Ok(path.map(|path| (path, url::echo(&absolute))))
}

/// The rest of the multistatus body.
struct Results {
    reporter: Reporter,
    scope_href: String,
    /// None once it has ended.
    search: Option<Search>,
    /// Found, and not yet sent.
    ahead: VecDeque<Hit>,
    /// How many more the client takes.
    wanted: usize,
    /// Why there may be more than is sent.
    shortfall: Option<&'static str>,
}

impl Results {
    /// Looks at one more page of a listing. False once there is none.
    async fn find_more(&mut self) -> vfs_core::Result<bool> {
        let Some(search) = &mut self.search else { return Ok(false) };
        match search.next_hits().await? {
            Some(hits) => self.ahead.extend(hits),
            None => {
                self.shortfall = search.is_incomplete.then_some("not every folder was searched");
                self.search = None;
            }
        }
        Ok(true)
    }

    /// Runs the search to its end, and keeps only the hits that come first.
    async fn sort(&mut self, orders: &[Order]) -> HttpResult<()> {
        let most = self.wanted.min(limits::SORTED_RESULTS);
        let (mut kept, mut bytes, mut count) = (Vec::new(), 0, 0);
        loop {
            let has_more = self.find_more().await?;
            count += self.ahead.len();
            for hit in self.ahead.drain(..) {
                let ranked = Ranked::new(hit, orders);
                bytes += ranked.bytes;
                kept.push(ranked);
            }
            if !has_more || kept.len() > 2 * most {
                kept.sort_by(|a: &Ranked, b| a.compare(b, orders));
                kept.truncate(most);
                bytes = kept.iter().map(|ranked| ranked.bytes).sum();
            }
            let held = (LISTING_BYTES + bytes).next_multiple_of(LISTING_BYTES);
            self.reporter.request.memory.reserve(held).await?;
            if !has_more {
                break;
            }
        }
        if count.min(self.wanted) > most {
            self.shortfall = Some("there are too many results to sort; these come first");
        }
        self.ahead = kept.into_iter().map(|ranked| ranked.hit).collect();
        Ok(())
    }

    /// Some more of the body, as soon as there is any, and whether more follows.
    async fn next_piece(&mut self) -> vfs_core::Result<(String, bool)> {
        while self.wanted > 0 && self.ahead.is_empty() && self.find_more().await? {}
        let mut out = String::new();
        while self.wanted > 0
            && out.len() < PIECE_BYTES
            && let Some(Hit { entry, relative, resolved }) = self.ahead.pop_front()
        {
            let mut href = self.scope_href.clone();
            for name in relative.segments() {
                href.push('/');
                url::push_name(&mut href, &self.reporter.request.client.shown_name(name));
            }
            href.extend(entry.is_dir().then_some('/'));
            let (path, is_member) = (Some(&resolved), !relative.is_root());
            let resource = Resource { href: &href, entry: &entry, path, is_member };
            self.reporter.report(&mut out, &resource).await;
            self.wanted -= 1;
        }
        if !out.is_empty() {
            return Ok((out, true));
        }
        // §2.3.1: a 507 for the request's own URL says that the results are not all there are.
        if let Some(cause) = self.shortfall {
            let request = &self.reporter.request;
            let href = escaped(&request.href(request.has_trailing_slash()));
            out = format!(
                "<D:response><D:href>{href}</D:href>\
                 <D:status>HTTP/1.1 507 Insufficient Storage</D:status>\
                 <D:responsedescription>{cause}</D:responsedescription></D:response>"
            );
        }
        Ok((out + MULTISTATUS_END, false))
    }
}

/// A hit with the values that it is sorted by.
struct Ranked {
    hit: Hit,
    keys: Vec<Option<Value>>,
    /// About how much memory it takes.
    bytes: usize,
}

impl Ranked {
    fn new(hit: Hit, orders: &[Order]) -> Self {
        let key = |order: &Order| order.field.value(&hit.entry, order.spelling);
        let keys: Vec<_> = orders.iter().map(key).collect();
        let of_keys = keys.iter().map(|key| match key {
            Some(Value::Text(text)) => size_of_val(key) + text.len(),
            _ => size_of_val(key),
        });
        let of_properties = hit.entry.properties.iter().map(|(key, value)| key.len() + value.len());
        let of_paths = hit.relative.as_str().len() + hit.resolved.as_str().len();
        let bytes = HIT_BYTES + of_paths + of_keys.chain(of_properties).sum::<usize>();
        Self { hit, keys, bytes }
    }

    /// A missing value is less than any other (§5.6).
    fn compare(&self, other: &Self, orders: &[Order]) -> Ordering {
        let by_key = self.keys.iter().zip(&other.keys).zip(orders);
        let mut by_key =
            by_key.map(|((a, b), order)| if order.is_descending { b.cmp(a) } else { a.cmp(b) });
        let decided = by_key.find(|ordering| ordering.is_ne());
        decided.unwrap_or_else(|| self.hit.relative.cmp(&other.hit.relative))
    }
}
