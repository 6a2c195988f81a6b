//! Names in the history views. They are legal on Windows and keep their extension.

use std::time::SystemTime;

use jiff::Timestamp;

use crate::catalog::rows::Row;

/// Leaves room for the label within the 255 bytes that filesystems allow.
const STEM_BYTES: usize = 140;
const EXTENSION_BYTES: usize = 20;
const AUTHOR_BYTES: usize = 32;

/// Like `2026-01-31T09-30-00Z`.
pub(super) fn moment(time: SystemTime) -> String {
    Timestamp::try_from(time).unwrap_or_default().strftime("%Y-%m-%dT%H-%M-%SZ").to_string()
}

/// Reads [`moment`], with or without a fraction, or RFC 3339.
pub(super) fn parse_moment(text: &str) -> Option<SystemTime> {
    let (date, time) = text.split_once(['T', 't'])?;
    let time = if time.contains(':') { time.to_owned() } else { time.replacen('-', ":", 2) };
    format!("{date}T{time}").parse::<Timestamp>().ok()?.try_into().ok()
}

pub(super) fn is_legal_on_windows(c: char) -> bool {
    !c.is_control() && !"<>:\"/\\|?*".contains(c)
}

fn legal(text: &str, most: usize) -> String {
    text[..text.floor_char_boundary(most)].replace(|c| !is_legal_on_windows(c), "_")
}

/// `stem (label).extension`
fn labelled(row: &Row, label: &str) -> String {
    let is_extension = |(stem, extension): &(&str, &str)| {
        !row.is_dir()
            && !stem.is_empty()
            && (1..=EXTENSION_BYTES).contains(&extension.len())
            && !extension.ends_with(' ')
    };
    let Some((stem, extension)) = row.name.rsplit_once('.').filter(is_extension) else {
        return format!("{} ({label})", legal(&row.name, STEM_BYTES));
    };
    let (stem, inner) = stem.strip_suffix(".tar").map_or((stem, ""), |stem| (stem, ".tar"));
    format!("{} ({label}){inner}.{}", legal(stem, STEM_BYTES), legal(extension, EXTENSION_BYTES))
}

/// Like `report (2026-01-31T09-30-00Z 00000042 ann).docx`, so that names sort by age.
pub(super) fn version(row: &Row) -> String {
    let author = row
        .author
        .as_ref()
        .map(|author| format!(" {}", legal(author, AUTHOR_BYTES)))
        .unwrap_or_default();
    labelled(row, &format!("{} {:08}{author}", moment(row.stored), row.born))
}

/// Like `report (deleted 2026-01-31T09-30-00Z 00000042-0).docx`, with the key of its event.
pub(super) fn trashed(row: &Row, died: SystemTime, sequence: u64, event: u32) -> String {
    labelled(row, &format!("deleted {} {sequence:08}-{event}", moment(died)))
}

/// The key of the event in a [`trashed`] name.
pub(super) fn event_in(name: &str) -> Option<(u64, u32)> {
    let label = name.rsplit_once(" (deleted ")?.1.split_once(')')?.0;
    let (sequence, event) = label.split_once(' ')?.1.split_once('-')?;
    Some((sequence.parse().ok()?, event.parse().ok()?))
}
