//! Reads a query in the grammar `DAV:basicsearch` of RFC 5323.

use std::cmp::Ordering;

use axum::http::StatusCode;
use vfs_core::Detail;

use super::text::Pattern;
use super::{Condition, Field, Spelling, Value};
use crate::dav::headers::Depth;
use crate::dav::limits;
use crate::dav::properties::{Live, Selection};
use crate::dav::xml::{DAV, Element};
use crate::http::{HttpError, HttpResult, dates};

/// A `DAV:basicsearch`.
pub(crate) struct BasicSearch {
    pub selection: Selection,
    /// The scope, as the client has written it.
    pub href: String,
    pub depth: Depth,
    pub condition: Condition,
    pub orders: Vec<Order>,
    pub limit: Option<usize>,
    /// What the selection, the condition and the orders need of each entry.
    pub detail: Detail,
}

/// One key of `DAV:orderby`.
pub(crate) struct Order {
    pub field: Field,
    pub spelling: Spelling,
    pub is_descending: bool,
}

/// Counts what a query asks for while it is read.
#[derive(Default)]
struct Reader {
    terms: usize,
    literal_bytes: usize,
    has_dead_field: bool,
}

impl BasicSearch {
    pub fn read(root: &Element) -> HttpResult<Self> {
        let refusal =
            |cause, condition| HttpError::forbidden(cause).with_condition(condition, None);
        if root.is("query-schema-discovery") {
            return Err(refusal("no schema is offered", "search-grammar-discovery-supported"));
        }
        if !root.is("searchrequest") {
            return Err(HttpError::bad_request("the body must be a {DAV:}searchrequest element"));
        }
        let Some(query) = root.child("basicsearch") else {
            return Err(refusal("the only grammar is basicsearch", "search-grammar-supported"));
        };
        let from = required(query, "from")?;
        if from.elements().filter(|element| element.is("scope")).count() > 1 {
            return Err(refusal("a search has one scope", "search-multiple-scope-supported"));
        }
        let scope = required(from, "scope")?;
        if scope.child("include-versions").is_some() {
            return Err(unsupported("include-versions"));
        }
        let depth = match scope.child("depth").map(Element::text).as_deref().map(str::trim) {
            Some("0") => Depth::Zero,
            Some("1") => Depth::One,
            Some("infinity") | None => Depth::Infinity,
            Some(_) => return Err(HttpError::bad_request("depth must be 0, 1 or infinity")),
        };
        let mut reader = Reader::default();
        let condition = match query.child("where") {
            Some(clause) => reader.condition(only_child(clause)?)?,
            None => Condition::All(Vec::new()),
        };
        let orders = query.child("orderby").map(|clause| reader.orders(clause)).transpose()?;
        let limit = query.child("limit").map(|limit| {
            let count = required(limit, "nresults")?.text().trim().parse::<usize>();
            count.map_err(|_| HttpError::bad_request("nresults must be a whole number"))
        });
        let selection = Selection::read(Some(required(query, "select")?))?;
        Ok(Self {
            detail: if reader.has_dead_field { Detail::Properties } else { selection.detail() },
            selection,
            href: required(scope, "href")?.text().trim().to_owned(),
            depth,
            condition,
            orders: orders.unwrap_or_default(),
            limit: limit.transpose()?,
        })
    }
}

impl Reader {
    fn condition(&mut self, element: &Element) -> HttpResult<Condition> {
        self.count_term()?;
        if &*element.name.namespace != DAV {
            return Err(unsupported(&element.name.key()));
        }
        let accepts: fn(Ordering) -> bool = match element.name.local.as_str() {
            "and" => return self.parts(element).map(Condition::All),
            "or" => return self.parts(element).map(Condition::Any),
            "not" => return Ok(Condition::Not(self.condition(only_child(element)?)?.into())),
            "is-collection" => return Ok(Condition::IsFolder),
            "is-defined" => return self.field(element).map(Condition::IsDefined),
            "like" => return self.like(element),
            "eq" => Ordering::is_eq,
            "lt" => Ordering::is_lt,
            "lte" => Ordering::is_le,
            "gt" => Ordering::is_gt,
            "gte" => Ordering::is_ge,
            other => return Err(unsupported(other)),
        };
        let (field, literal, spelling) =
            (self.field(element)?, self.literal(element)?, spelling(element)?);
        let wrong = |what| HttpError::bad_request(format!("'{literal}' is not {what}"));
        let value = match field {
            Field::Size => {
                Value::Number(literal.trim().parse().map_err(|_| wrong("a number of bytes"))?)
            }
            Field::Created | Field::Modified => {
                let time = dates::parse_file_time(&literal);
                let time = time.ok_or_else(|| wrong("a time like 2024-05-01T12:00:00Z"))?;
                Value::Number(dates::seconds(time).into())
            }
            _ => Value::Text(spelling.of(&literal)),
        };
        Ok(Condition::Compare(field, accepts, value, spelling))
    }

    fn parts(&mut self, element: &Element) -> HttpResult<Vec<Condition>> {
        element.elements().map(|part| self.condition(part)).collect()
    }

    fn like(&mut self, element: &Element) -> HttpResult<Condition> {
        let (field, spelling) = (self.field(element)?, spelling(element)?);
        if matches!(field, Field::Size | Field::Created | Field::Modified) {
            return Err(unsupported("like on a number or a time"));
        }
        let pattern = Pattern::parse(&self.literal(element)?, |text| spelling.of(text));
        let cause = "in a pattern, a backslash must be followed by %, _ or another";
        Ok(Condition::Like(field, pattern.ok_or_else(|| HttpError::bad_request(cause))?, spelling))
    }

    fn orders(&mut self, clause: &Element) -> HttpResult<Vec<Order>> {
        let limit = limits::SEARCH_ORDERS;
        if clause.elements().count() > limit {
            return Err(HttpError::too_large(format!("a search has at most {limit} orders")));
        }
        clause.elements().map(|order| self.order(order)).collect()
    }

    fn order(&mut self, element: &Element) -> HttpResult<Order> {
        if element.child("score").is_some() {
            return Err(unsupported("score"));
        }
        let is_descending = element.child("descending").is_some();
        Ok(Order { field: self.field(element)?, spelling: spelling(element)?, is_descending })
    }

    fn field(&mut self, element: &Element) -> HttpResult<Field> {
        let name = &only_child(required(element, "prop")?)?.name;
        Ok(match Live::of(name) {
            Some(Live::DisplayName) => Field::Name,
            Some(Live::ContentType) => Field::MediaType,
            Some(Live::ETag) => Field::ETag,
            Some(Live::ContentLength) => Field::Size,
            Some(Live::CreationDate) => Field::Created,
            Some(Live::LastModified) => Field::Modified,
            Some(_) => return Err(unsupported(&name.key())),
            None => {
                self.has_dead_field = true;
                Field::Dead(name.key())
            }
        })
    }

    fn literal(&mut self, element: &Element) -> HttpResult<String> {
        if element.child("typed-literal").is_some() {
            return Err(unsupported("typed-literal"));
        }
        let (text, limit) = (required(element, "literal")?.text(), limits::SEARCH_TEXT_BYTES);
        self.literal_bytes += text.len();
        if self.literal_bytes > limit {
            return Err(HttpError::too_large(format!(
                "a search has at most {limit} bytes of text"
            )));
        }
        Ok(text)
    }

    fn count_term(&mut self) -> HttpResult<()> {
        let limit = limits::SEARCH_TERMS;
        self.terms += 1;
        if self.terms > limit {
            return Err(HttpError::too_large(format!("a search has at most {limit} terms")));
        }
        Ok(())
    }
}

/// The RFC leaves the default to the server, and this one matches as the page does.
fn spelling(element: &Element) -> HttpResult<Spelling> {
    match element.attribute("caseless") {
        Some("yes") | None => Ok(Spelling::Plain),
        Some("no") => Ok(Spelling::Exact),
        Some(_) => Err(HttpError::bad_request("caseless must be yes or no")),
    }
}

fn required<'a>(parent: &'a Element, name: &str) -> HttpResult<&'a Element> {
    let missing = || HttpError::bad_request(format!("{} needs a {name}", parent.name.local));
    parent.child(name).ok_or_else(missing)
}

fn only_child(parent: &Element) -> HttpResult<&Element> {
    let mut children = parent.elements();
    let wrong = || HttpError::bad_request(format!("{} must hold one element", parent.name.local));
    children.next().filter(|_| children.next().is_none()).ok_or_else(wrong)
}

fn unsupported(what: &str) -> HttpError {
    HttpError::new(StatusCode::UNPROCESSABLE_ENTITY, format!("a search cannot use {what}"))
}
