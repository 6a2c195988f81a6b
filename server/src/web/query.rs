//! What the query of a URL asks of a page.

use super::filter::Filter;
use crate::dav::DavRequest;
use crate::http::{HttpError, HttpResult};

/// A column by which rows can be sorted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Column {
    #[default]
    Name,
    Size,
    Modified,
}

impl Column {
    pub const ALL: [(Self, &'static str, &'static str); 3] = [
        (Self::Name, "name", "Name"),
        (Self::Size, "size", "Size"),
        (Self::Modified, "modified", "Modified"),
    ];
}

/// The query of a page's URL. What it does not know, it ignores.
#[derive(Default)]
pub(crate) struct Query {
    pub column: Column,
    pub is_descending: bool,
    /// Whether the query names a column.
    has_order: bool,
    pub filter: Filter,
    /// Whether the filter looks beneath the folder too.
    pub is_search: bool,
    /// The last row of the page before; for [unsorted](Self::is_unsorted) rows, how many came before.
    pub after: Option<String>,
    pub wants_zip: bool,
    pub wants_download: bool,
    pub wants_login: bool,
    pub wants_markdown: bool,
    thumbnail: Option<String>,
    pub names: Vec<String>,
}

impl Query {
    pub fn of(request: &DavRequest) -> Self {
        Self::parse(request.head.uri.query().unwrap_or_default().as_bytes())
    }

    pub fn parse(form: &[u8]) -> Self {
        let mut query = Self::default();
        for (key, value) in form_urlencoded::parse(form) {
            match &*key {
                "sort" => {
                    query.has_order = true;
                    query.column = Column::ALL
                        .iter()
                        .find(|column| column.1 == value)
                        .map_or(Column::Name, |column| column.0)
                }
                "order" => query.is_descending = value == "desc",
                "deep" => query.is_search = true,
                "after" => query.after = Some(value.into()),
                "zip" => query.wants_zip = true,
                "download" => query.wants_download = true,
                "login" => query.wants_login = true,
                "name" => query.names.push(value.into()),
                "markdown" => query.wants_markdown = true,
                "thumbnail" => query.thumbnail = Some(value.into()),
                other => query.filter.set(other, &value),
            }
        }
        query.is_search &= !query.filter.is_empty();
        query
    }

    /// The size of the thumbnail that it asks for, in pixels.
    pub fn thumbnail_side(&self) -> HttpResult<Option<u32>> {
        let wrong = || HttpError::bad_request("thumbnail must be a number of pixels, such as 256");
        let side = |text: &str| text.parse().ok().filter(|&side| side > 0).ok_or_else(wrong);
        self.thumbnail.as_deref().map(side).transpose()
    }

    /// Whether rows are shown as they are found: a search that names no order.
    pub fn is_unsorted(&self) -> bool {
        self.is_search && !self.has_order
    }

    /// Unless it asks for another order, the latest deletion comes first.
    pub fn for_trash(self) -> Self {
        match self.has_order {
            true => self,
            false => {
                Self { column: Column::Modified, is_descending: true, has_order: true, ..self }
            }
        }
    }

    /// The query of the same rows in the given order.
    pub fn sorted_link(&self, column: Column, is_descending: bool) -> String {
        self.link(Some((column, is_descending)), None)
    }

    /// The query of the page that follows `after`.
    pub fn next_link(&self, after: &str) -> String {
        self.link((!self.is_unsorted()).then_some((self.column, self.is_descending)), Some(after))
    }

    fn link(&self, order: Option<(Column, bool)>, after: Option<&str>) -> String {
        let mut link = form_urlencoded::Serializer::for_suffix("?".to_owned(), 1);
        if let Some((column, is_descending)) = order {
            link.append_pair("sort", Column::ALL[column as usize].1);
            link.extend_pairs(is_descending.then_some(("order", "desc")));
        }
        link.extend_pairs(self.filter.pairs());
        link.extend_pairs(self.is_search.then_some(("deep", "1")));
        link.extend_pairs(after.map(|after| ("after", after))).finish()
    }
}
