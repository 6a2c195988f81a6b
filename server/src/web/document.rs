//! A file that is shown as formatted text: on a page of its own, or as a folder's README.

use askama::Template;
use vfs_core::{Entry, VfsPath};

use super::history::naming::find_original_name;
use super::{Layout, Visit, markdown, size_text};
use crate::dav::{DavRequest, read_whole};
use crate::http::{HttpError, HttpResult, LISTING_BYTES, url};

const TEXT_BYTES: u64 = 500_000;
/// What rendering takes for each byte of text, at worst: the parser's tree and the copies of the HTML.
const BYTES_PER_BYTE: usize = 64;
/// The names of a README in lower case, the preferred one first.
const README_NAMES: [&str; 4] = ["readme.md", "readme.markdown", "readme.txt", "readme"];

/// A rendered file.
pub(super) struct Document {
    pub name: String,
    pub href: String,
    /// Safe to put into a page as it is.
    pub html: String,
}

/// The data of `document.html`.
#[derive(Template)]
#[template(path = "document.html")]
struct Page {
    layout: Layout,
    folder_href: String,
    document: Document,
}

/// The answer to `FILE?markdown`.
pub(crate) async fn markdown_page(request: DavRequest, visit: &Visit) -> HttpResult {
    let href = request.href(false);
    let folder_href = href[..href.rfind('/').map_or(0, |at| at + 1)].to_owned();
    let html = render(&request, &request.path, folder_href.clone(), true).await?;
    let original = find_original_name(&*request.fs, &request.path).await;
    let name = original.unwrap_or_else(|| request.path.name().to_owned());
    let layout = visit.layout(&name);
    let page = Page { layout, folder_href, document: Document { name, href, html } };
    page.layout.respond(&page)
}

/// Where a folder's member stands among the names of a README, if it is one.
pub(super) fn readme_rank(entry: &Entry) -> Option<usize> {
    let rank = README_NAMES.iter().position(|name| name.eq_ignore_ascii_case(&entry.name));
    rank.filter(|_| !entry.is_dir())
}

/// The requested folder's README. One that cannot be shown must not cost the listing.
pub(super) async fn readme(request: &DavRequest, name: String) -> Option<Document> {
    let (path, mut href) = (request.path.join(&name).ok()?, request.href(true));
    let is_markdown = README_NAMES[..2].iter().any(|known| known.eq_ignore_ascii_case(&name));
    let html = render(request, &path, href.clone(), is_markdown).await.ok()?;
    url::push_name(&mut href, &name);
    Some(Document { name, href, html })
}

async fn render(
    request: &DavRequest,
    path: &VfsPath,
    base: String,
    is_markdown: bool,
) -> HttpResult<String> {
    let mut reader = request.fs.open(path).await?;
    let size = reader.entry().size;
    if size > TEXT_BYTES {
        let limit = size_text(TEXT_BYTES);
        return Err(HttpError::too_large(format!("only texts of up to {limit} are formatted")));
    }
    request.memory.reserve(LISTING_BYTES + BYTES_PER_BYTE * size as usize).await?;
    let bytes = read_whole(&mut *reader).await?;
    let memory = request.memory.clone();
    let work = tokio::task::spawn_blocking(move || {
        // The work goes on when the client hangs up, so its reservation must too.
        let _held = memory;
        // A byte-order mark names another encoding, and is dropped.
        let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
        if is_markdown {
            markdown::render(&text, &base)
        } else {
            Some(markdown::render_plain(&text))
        }
    });
    let html = work.await.map_err(HttpError::internal)?;
    html.ok_or_else(|| HttpError::too_large("this text is too large once it is formatted"))
}
