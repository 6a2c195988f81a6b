//! Times as headers and properties spell them.

use std::time::SystemTime;

use jiff::Timestamp;
use jiff::fmt::rfc2822::{DateTimeParser, DateTimePrinter};
use jiff::fmt::temporal;
use vfs_core::backend::to_unix;

/// The start of the year 1.
const EARLIEST_SECONDS: i64 = -62_135_596_800;
/// A day before the year 10000, which no date format in use can spell.
const LATEST_SECONDS: i64 = 253_402_200_000;

/// Whole seconds since 1970, negative before it, clamped to what the formats can spell.
pub(crate) fn seconds(time: SystemTime) -> i64 {
    to_unix(time).0.clamp(EARLIEST_SECONDS, LATEST_SECONDS)
}

pub(crate) fn push_http_date(out: &mut String, time: SystemTime) {
    // Only a negative year fails, and `seconds` gives none.
    let _ = DateTimePrinter::new().print_timestamp_rfc9110(&timestamp(time), out);
}

pub(crate) fn push_timestamp(out: &mut String, time: SystemTime) {
    let _ = temporal::DateTimePrinter::new().print_timestamp(&timestamp(time), out);
}

/// Displays as RFC 3339, without the fraction that Windows rejects.
pub(crate) fn timestamp(time: SystemTime) -> Timestamp {
    Timestamp::from_second(seconds(time)).unwrap_or_default()
}

/// Reads an HTTP date. httpdate knows the obsolete forms, but no year before 1970.
pub(crate) fn parse_http_date(text: &str) -> Option<SystemTime> {
    let parsed = DateTimeParser::new().relaxed_weekday(true).parse_timestamp(text).ok();
    parsed.and_then(|time| time.try_into().ok()).or_else(|| httpdate::parse_http_date(text).ok())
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
    let parsed = unix().or_else(|| text.parse().ok());
    parsed.and_then(|time| time.try_into().ok()).or_else(|| parse_http_date(text))
}

/// A time as RFC 3339 text, for `#[serde(with)]`.
pub(crate) mod rfc3339 {
    use jiff::Timestamp;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(time: &Timestamp, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(time)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Timestamp, D::Error> {
        String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    #[test]
    fn any_time_has_an_http_date() {
        let ages = Duration::from_secs(1 << 40);
        for (time, expected) in [
            (UNIX_EPOCH - Duration::from_millis(1), "Wed, 31 Dec 1969 23:59:59 GMT"),
            (UNIX_EPOCH - ages, "Mon, 01 Jan 0001 00:00:00 GMT"),
            (UNIX_EPOCH + ages, "Thu, 30 Dec 9999 20:00:00 GMT"),
        ] {
            let mut text = String::new();
            push_http_date(&mut text, time);
            assert_eq!(text, expected);
            assert_eq!(parse_http_date(expected).map(seconds), Some(seconds(time)));
        }
    }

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
