//! Results as text for people.

use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::access::Source;
use crate::web::size_text;

/// The rows under their heading, with their cells lined up. No rows give no heading either.
pub(super) fn table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<String> {
    let rows: Vec<_> = [heading.map(String::from)].into_iter().chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    // One long path must not push all other rows apart.
    let widths: [_; N] = std::array::from_fn(|column| width(column).unwrap_or(0).min(48));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned()
    };
    if rows.len() > 1 { rows.iter().map(line).collect() } else { Vec::new() }
}

/// In this machine's zone.
pub(super) fn time(time: Timestamp) -> String {
    time.to_zoned_datetime(TimeZone::system()).strftime("%Y-%m-%d %H:%M:%S %Z").to_string()
}

/// In the units of the page.
pub(super) fn size(bytes: Option<u64>) -> String {
    bytes.map_or("-".into(), size_text)
}

pub(super) fn source(source: Source) -> String {
    if source == Source::Configuration { "configuration" } else { "stored" }.into()
}

/// The words whose condition holds, as a list.
pub(super) fn traits<const N: usize>(all: [(bool, &str); N]) -> String {
    all.into_iter().filter_map(|(holds, word)| holds.then_some(word)).collect::<Vec<_>>().join(", ")
}
