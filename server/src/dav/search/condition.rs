//! What a search asks of each entry.

use std::cmp::Ordering;

use vfs_core::{Entry, fold_name};

use super::text::{Pattern, plain};
use crate::dav::{limits, media_type, xml};
use crate::http::dates;

/// A property that can be searched and sorted by.
pub(crate) enum Field {
    Name,
    MediaType,
    ETag,
    Size,
    Created,
    Modified,
    /// A dead property, by its key.
    Dead(String),
}

/// The value of a [`Field`]. A time is a number of seconds.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Value {
    Number(i128),
    Text(String),
}

/// How text is compared.
#[derive(Clone, Copy)]
pub(crate) enum Spelling {
    /// Without regard to case and accents.
    Plain,
    Exact,
}

impl Spelling {
    pub fn of(self, text: &str) -> String {
        match self {
            Self::Plain => plain(text),
            Self::Exact => fold_name(text).into(),
        }
    }
}

impl Field {
    /// None if the entry has no such value, or one that cannot be compared.
    pub fn value(&self, entry: &Entry, spelling: Spelling) -> Option<Value> {
        let text = |text: &str| Some(Value::Text(spelling.of(text)));
        match self {
            Self::Name => text(&entry.name),
            Self::MediaType => text(media_type(entry)),
            Self::ETag => text(&format!("\"{}\"", entry.etag)),
            Self::Size => (!entry.is_dir()).then(|| Value::Number(entry.size.into())),
            Self::Created => Some(Value::Number(dates::seconds(entry.created).into())),
            Self::Modified => Some(Value::Number(dates::seconds(entry.modified).into())),
            Self::Dead(key) => {
                let stored = entry.properties.get(key);
                let stored =
                    stored.filter(|stored| stored.len() <= limits::SEARCHED_VALUE_BYTES)?;
                let stored = String::from_utf8_lossy(stored);
                match xml::parse(&stored) {
                    Ok(element) if element.name.key() != *key => text(&stored),
                    Ok(element) if element.elements().next().is_some() => None,
                    Ok(element) => text(&element.text()),
                    Err(_) => text(&stored),
                }
            }
        }
    }
}

/// A test of an entry.
pub(crate) enum Condition {
    All(Vec<Self>),
    Any(Vec<Self>),
    Not(Box<Self>),
    /// The function is given how the entry's value compares with this one.
    Compare(Field, fn(Ordering) -> bool, Value, Spelling),
    Like(Field, Pattern, Spelling),
    IsDefined(Field),
    IsFolder,
    /// The name has each of these [`plain`] words in it.
    HasWords(Vec<String>),
    /// The function accepts the media type.
    HasType(fn(&str) -> bool),
}

impl Condition {
    pub fn holds(&self, entry: &Entry) -> bool {
        self.truth(entry) == Some(true)
    }

    /// None for unknown, as with a missing value: RFC 5323 has the three-valued logic of SQL.
    fn truth(&self, entry: &Entry) -> Option<bool> {
        let decided_by = |parts: &[Self], decisive: bool| {
            let mut truth = Some(!decisive);
            for part in parts {
                match part.truth(entry) {
                    Some(found) if found == decisive => return Some(decisive),
                    Some(_) => {}
                    None => truth = None,
                }
            }
            truth
        };
        match self {
            Self::All(parts) => decided_by(parts, false),
            Self::Any(parts) => decided_by(parts, true),
            Self::Not(part) => part.truth(entry).map(|truth| !truth),
            Self::Compare(field, accepts, other, spelling) => {
                field.value(entry, *spelling).map(|value| accepts(value.cmp(other)))
            }
            Self::Like(field, pattern, spelling) => match field.value(entry, *spelling)? {
                Value::Text(text) => Some(pattern.matches(&text)),
                Value::Number(_) => None,
            },
            Self::IsDefined(Field::Dead(key)) => Some(entry.properties.contains_key(key)),
            Self::IsDefined(field) => Some(field.value(entry, Spelling::Exact).is_some()),
            Self::IsFolder => Some(entry.is_dir()),
            Self::HasWords(words) => {
                let name = plain(&entry.name);
                Some(words.iter().all(|word| name.contains(word)))
            }
            Self::HasType(accepts) => Some(accepts(media_type(entry))),
        }
    }
}
