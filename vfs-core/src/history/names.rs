//! Names in the history views. They are legal on Windows and keep their extension.

use std::time::SystemTime;

use jiff::Timestamp;

/// Leaves room for the label within the 255 bytes that filesystems allow.
const STEM_BYTES: usize = 140;
const EXTENSION_BYTES: usize = 20;
const AUTHOR_BYTES: usize = 32;

/// Like `2026-01-31T09-30-00Z`.
pub fn moment(time: SystemTime) -> String {
    Timestamp::try_from(time).unwrap_or_default().strftime("%Y-%m-%dT%H-%M-%SZ").to_string()
}

/// Like [`moment`], with the fraction of the second.
pub fn exact_moment(time: SystemTime) -> String {
    Timestamp::try_from(time).unwrap_or_default().to_string().replace(':', "-")
}

/// Reads [`moment`], with or without a fraction, or RFC 3339.
pub fn parse_moment(text: &str) -> Option<SystemTime> {
    let (date, time) = text.split_once(['T', 't'])?;
    let time = if time.contains(':') { time.to_owned() } else { time.replacen('-', ":", 2) };
    format!("{date}T{time}").parse::<Timestamp>().ok()?.try_into().ok()
}

/// Whether Windows allows this character in a name.
pub fn is_legal_on_windows(c: char) -> bool {
    !c.is_control() && !"<>:\"/\\|?*".contains(c)
}

fn legal(text: &str, most: usize) -> String {
    text[..text.floor_char_boundary(most)].replace(|c| !is_legal_on_windows(c), "_")
}

/// `stem (label).extension`
pub fn labelled(name: &str, is_dir: bool, label: &str) -> String {
    let is_extension = |(stem, extension): &(&str, &str)| {
        !is_dir
            && !stem.is_empty()
            && (1..=EXTENSION_BYTES).contains(&extension.len())
            && !extension.ends_with(' ')
    };
    let Some((stem, extension)) = name.rsplit_once('.').filter(is_extension) else {
        return format!("{} ({label})", legal(name, STEM_BYTES));
    };
    let (stem, inner) = stem.strip_suffix(".tar").map_or((stem, ""), |stem| (stem, ".tar"));
    format!("{} ({label}){inner}.{}", legal(stem, STEM_BYTES), legal(extension, EXTENSION_BYTES))
}

/// Like `report (2026-01-31T09-30-00Z 00000042 ann).docx`, so that names sort by age. The `serial`
/// tells a version from the others of its file.
pub fn version(name: &str, saved: SystemTime, serial: u64, author: Option<&str>) -> String {
    let author = author.map(|author| format!(" {}", legal(author, AUTHOR_BYTES)));
    labelled(name, false, &format!("{} {serial:08}{}", moment(saved), author.unwrap_or_default()))
}

/// Like `report (deleted 2026-01-31T09-30-00Z 00000042-0).docx`. The `key` is never used again.
pub fn trashed(name: &str, is_dir: bool, deleted: SystemTime, key: (u64, u32)) -> String {
    labelled(name, is_dir, &format!("deleted {} {:08}-{}", moment(deleted), key.0, key.1))
}

/// The key in a [`trashed`] name.
pub fn key_of_trashed(name: &str) -> Option<(u64, u32)> {
    let label = name.rsplit_once(" (deleted ")?.1.split_once(')')?.0;
    let (serial, index) = label.split_once(' ')?.1.split_once('-')?;
    Some((serial.parse().ok()?, index.parse().ok()?))
}
