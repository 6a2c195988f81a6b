//! What the query of a URL asks of a page.

use crate::dav::DavRequest;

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
    /// Part of a name in this folder.
    pub filter: String,
    /// Whether the filter looks beneath the folder too.
    pub is_search: bool,
    /// The last row of the page before.
    pub after: Option<String>,
    pub wants_zip: bool,
    pub wants_download: bool,
    pub wants_login: bool,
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
                "q" => query.filter = value.trim().to_owned(),
                "deep" => query.is_search = true,
                "after" => query.after = Some(value.into()),
                "zip" => query.wants_zip = true,
                "download" => query.wants_download = true,
                "login" => query.wants_login = true,
                "name" => query.names.push(value.into()),
                _ => {}
            }
        }
        query.is_search &= !query.filter.is_empty();
        query
    }

    /// Unless it asks for another order, the latest deletion comes first.
    pub fn for_trash(self) -> Self {
        match self.has_order {
            true => self,
            false => Self { column: Column::Modified, is_descending: true, ..self },
        }
    }

    /// The query of the same rows in the given order, from `after` on.
    pub fn link(&self, column: Column, is_descending: bool, after: Option<&str>) -> String {
        let mut link = form_urlencoded::Serializer::for_suffix("?".to_owned(), 1);
        link.append_pair("sort", Column::ALL[column as usize].1);
        link.extend_pairs(is_descending.then_some(("order", "desc")));
        link.extend_pairs((!self.filter.is_empty()).then_some(("q", &self.filter)));
        link.extend_pairs(self.is_search.then_some(("deep", "1")));
        link.extend_pairs(after.map(|after| ("after", after))).finish()
    }
}
