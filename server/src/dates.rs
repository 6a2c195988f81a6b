//! Times as headers and properties spell them.

use std::cell::RefCell;
use std::fmt::{Display, Write};
use std::thread::LocalKey;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use httpdate::HttpDate;
use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;

/// A day before the year 10000, which no date format in use can spell.
const LATEST_SECONDS: u64 = 253_402_200_000;

/// Whole seconds since 1970, clamped to what the formats can spell.
pub(crate) fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs().min(LATEST_SECONDS))
}

/// The last time formatted, with its text: files that are read together often share theirs.
type LastText = RefCell<(Option<u64>, String)>;

fn with_formatted<T: Display>(
    last: &'static LocalKey<LastText>,
    time: SystemTime,
    format: fn(SystemTime) -> T,
    take: impl FnOnce(&str),
) {
    last.with_borrow_mut(|(formatted, text)| {
        if formatted.replace(seconds(time)) != *formatted {
            text.clear();
            let _ = write!(text, "{}", format(time));
        }
        take(text);
    });
}

fn http_date(time: SystemTime) -> HttpDate {
    HttpDate::from(UNIX_EPOCH + Duration::from_secs(seconds(time)))
}

pub(crate) fn with_http_date(time: SystemTime, take: impl FnOnce(&str)) {
    thread_local!(static LAST: LastText = const { RefCell::new((None, String::new())) });
    with_formatted(&LAST, time, http_date, take);
}

pub(crate) fn push_http_date(out: &mut String, time: SystemTime) {
    with_http_date(time, |text| out.push_str(text));
}

pub(crate) fn push_present_date(out: &mut Vec<u8>) {
    thread_local!(static LAST: LastText = const { RefCell::new((None, String::new())) });
    with_formatted(&LAST, SystemTime::now(), http_date, |text| out.extend(text.as_bytes()));
}

pub(crate) fn push_timestamp(out: &mut String, time: SystemTime) {
    thread_local!(static LAST: LastText = const { RefCell::new((None, String::new())) });
    with_formatted(&LAST, time, timestamp, |text| out.push_str(text));
}

/// Displays as RFC 3339, without the fraction that Windows rejects.
pub(crate) fn timestamp(time: SystemTime) -> Timestamp {
    Timestamp::from_second(seconds(time) as i64).unwrap_or_default()
}

/// Reads a time that a client wants a file to have: Unix seconds with any fraction (rclone), an
/// HTTP date with or without zero padding (Explorer, WinSCP), or RFC 3339.
pub(crate) fn parse_file_time(text: &str) -> Option<SystemTime> {
    let text = text.trim();
    let unix = || {
        let digits = text.strip_prefix('-').unwrap_or(text);
        digits.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.').then_some(())?;
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let (whole, nanos): (i64, i32) =
            (whole.parse().ok()?, format!("{fraction:0<9.9}").parse().ok()?);
        let sign = if text.starts_with('-') { -1 } else { 1 };
        Timestamp::new(i64::from(sign) * whole, sign * nanos).ok()
    };
    let mail = || DateTimeParser::new().relaxed_weekday(true).parse_timestamp(text).ok();
    let parsed = unix().or_else(mail).or_else(|| text.parse().ok());
    parsed.and_then(|time| time.try_into().ok()).or_else(|| httpdate::parse_http_date(text).ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn file_times_in_every_spelling() {
        let expected = UNIX_EPOCH + Duration::from_secs(1_738_544_523);
        for text in [
            "1738544523",
            " 1738544523.000 ",
            "Mon, 3 Feb 2025 01:02:03 GMT",
            "Monday, 03-Feb-25 01:02:03 GMT",
            "2025-02-03T02:02:03+01:00",
        ] {
            assert_eq!(parse_file_time(text), Some(expected), "{text}");
        }
        assert_eq!(parse_file_time("-1.5"), Some(UNIX_EPOCH - Duration::from_millis(1500)));
        for text in ["", "-", "1e9", "1.2.3", "NaN", "99999999999999999", "yesterday"] {
            assert_eq!(parse_file_time(text), None, "{text}");
        }
    }
}
