//! The filter of a folder's page: words of a name, a type, a range of sizes and one of days.

use std::cmp::Ordering;

use bytesize::ByteSize;
use jiff::Timestamp;

use crate::dav::limits;
use crate::dav::search::{Condition, Field, Spelling, Value, plain};
use crate::http::{HttpError, HttpResult};

const DAY_SECONDS: i64 = 24 * 3600;

/// The values of `type`, with their labels.
const TYPES: [(&str, &str); 6] = [
    ("folder", "Folders"),
    ("image", "Pictures"),
    ("video", "Videos"),
    ("audio", "Audio"),
    ("document", "Documents"),
    ("archive", "Archives"),
];
/// The values of `size` that the form offers. A URL may have any range.
const SIZES: [(&str, &str); 5] = [
    ("..100kB", "Up to 100 kB"),
    ("..1MB", "Up to 1 MB"),
    ("1MB..", "1 MB or more"),
    ("100MB..", "100 MB or more"),
    ("1GB..", "1 GB or more"),
];

/// A filter as a query spells it. An empty part lets everything pass.
#[derive(Default)]
pub(crate) struct Filter {
    pub words: String,
    kind: String,
    size: String,
    /// The first and the last day. Each is a date in UTC, or the time at which the day begins.
    since: String,
    until: String,
}

/// An `<option>` of the search form.
pub(super) struct Choice<'a> {
    pub value: &'a str,
    pub label: &'a str,
    pub is_chosen: bool,
}

impl Filter {
    /// Takes one pair of a query, if its key is a filter's.
    pub(super) fn set(&mut self, key: &str, value: &str) {
        let part = match key {
            "q" => &mut self.words,
            "type" => &mut self.kind,
            "size" => &mut self.size,
            "since" => &mut self.since,
            "until" => &mut self.until,
            _ => return,
        };
        value.trim().clone_into(part);
    }

    /// The pairs of a query that give this filter.
    pub(super) fn pairs(&self) -> Vec<(&'static str, &str)> {
        let Self { words, kind, size, since, until } = self;
        let all =
            [("q", words), ("type", kind), ("size", size), ("since", since), ("until", until)];
        all.into_iter().filter(|(_, it)| !it.is_empty()).map(|(key, it)| (key, &**it)).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.pairs().is_empty()
    }

    /// Whether it asks for more than words.
    pub(super) fn is_detailed(&self) -> bool {
        self.pairs().iter().any(|(key, _)| *key != "q")
    }

    pub(super) fn types(&self) -> Vec<Choice<'_>> {
        choices(&TYPES, &self.kind)
    }

    pub(super) fn sizes(&self) -> Vec<Choice<'_>> {
        choices(&SIZES, &self.size)
    }

    pub(super) fn first_day(&self) -> &str {
        self.since.get(..10).unwrap_or_default()
    }

    pub(super) fn last_day(&self) -> &str {
        self.until.get(..10).unwrap_or_default()
    }

    pub(super) fn condition(&self) -> HttpResult<Condition> {
        let limit = limits::SEARCH_TEXT_BYTES;
        if self.words.len() > limit {
            return Err(HttpError::too_large(format!(
                "a search has at most {limit} bytes of text"
            )));
        }
        let compare = |field, accepts: fn(Ordering) -> bool, number: i128| {
            Condition::Compare(field, accepts, Value::Number(number), Spelling::Exact)
        };
        let mut parts = Vec::new();
        if !self.words.is_empty() {
            let words = plain(&self.words);
            parts.push(Condition::HasWords(words.split_whitespace().map(String::from).collect()));
        }
        if !self.kind.is_empty() {
            parts.push(of_type(&self.kind)?);
        }
        if !self.size.is_empty() {
            let wrong = || HttpError::bad_request("size must be a range like 1MB..20MB or 1MB..");
            let (least, most) = self.size.split_once("..").ok_or_else(wrong)?;
            let bytes = |text: &str, default: u64| match text {
                "" => Ok(default),
                _ => text.parse::<ByteSize>().map(|size| size.0).map_err(|_| wrong()),
            };
            parts.push(compare(Field::Size, Ordering::is_ge, bytes(least, 0)?.into()));
            parts.push(compare(Field::Size, Ordering::is_le, bytes(most, u64::MAX)?.into()));
        }
        if !self.since.is_empty() {
            parts.push(compare(Field::Modified, Ordering::is_ge, start_of(&self.since)?.into()));
        }
        if !self.until.is_empty() {
            let end = start_of(&self.until)? + DAY_SECONDS;
            parts.push(compare(Field::Modified, Ordering::is_lt, end.into()));
        }
        Ok(Condition::All(parts))
    }
}

/// The `offered` ones, and the `chosen` one even if it is not among them.
fn choices<'a>(offered: &[(&'a str, &'a str)], chosen: &'a str) -> Vec<Choice<'a>> {
    let is_other = !chosen.is_empty() && offered.iter().all(|(value, _)| *value != chosen);
    let all = offered.iter().copied().chain(is_other.then_some((chosen, chosen)));
    all.map(|(value, label)| Choice { value, label, is_chosen: value == chosen }).collect()
}

fn start_of(day: &str) -> HttpResult<i64> {
    let time = day.parse::<Timestamp>().or_else(|_| format!("{day}T00:00Z").parse());
    let wrong = |_| HttpError::bad_request("since and until must be dates like 2024-05-01");
    time.map(Timestamp::as_second).map_err(wrong)
}

fn of_type(kind: &str) -> HttpResult<Condition> {
    Ok(match kind {
        "folder" => Condition::IsFolder,
        "image" => Condition::HasType(|it| it.starts_with("image/")),
        "video" => Condition::HasType(|it| it.starts_with("video/")),
        "audio" => Condition::HasType(|it| it.starts_with("audio/")),
        "document" => Condition::HasType(is_document),
        "archive" => Condition::HasType(is_archive),
        _ => {
            let known = TYPES.map(|(value, _)| value).join(", ");
            return Err(HttpError::bad_request(format!("type must be one of {known}")));
        }
    })
}

fn is_document(media_type: &str) -> bool {
    const STARTS: [&str; 9] = [
        "pdf",
        "rtf",
        "epub",
        "msword",
        "vnd.ms-word",
        "vnd.ms-excel",
        "vnd.ms-powerpoint",
        "vnd.openxmlformats-officedocument",
        "vnd.oasis.opendocument",
    ];
    let subtype = media_type.strip_prefix("application/").unwrap_or_default();
    media_type.starts_with("text/") || STARTS.iter().any(|start| subtype.starts_with(start))
}

fn is_archive(media_type: &str) -> bool {
    let subtype = media_type.strip_prefix("application/").unwrap_or_default();
    matches!(
        subtype.trim_start_matches("x-"),
        "zip" | "gzip" | "tar" | "compressed" | "7z-compressed" | "rar-compressed" | "bzip2" | "xz"
    )
}
