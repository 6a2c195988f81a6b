//! Moments as people type them.

use std::time::SystemTime;

use anyhow::Context;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use crate::config::Period;

/// A time without a zone is in `zone`; one that a change of the clocks makes ambiguous is refused.
pub(super) fn parse(text: &str, now: SystemTime, zone: &TimeZone) -> anyhow::Result<SystemTime> {
    let text = text.trim();
    let relative = match text.to_lowercase().as_str() {
        "now" => return Ok(now),
        "yesterday" => Some("1d".to_owned()),
        lower => lower.strip_suffix("ago").map(String::from),
    };
    if let Some(period) = relative {
        let Period(period) = period.parse().map_err(anyhow::Error::msg)?;
        return now.checked_sub(period).context("that is too long ago");
    }
    // The names under .ourdav/at have hyphens for colons.
    let with_colons = text
        .split_once('T')
        .filter(|(_, time)| !time.contains(':'))
        .map(|(date, time)| format!("{date}T{}", time.replacen('-', ":", 2)));
    let text = with_colons
        .as_deref()
        .unwrap_or(text)
        .replace(" UTC", "Z")
        .replace(" +", "+")
        .replace(" -", "-");
    if let Ok(exact) = text.parse::<Timestamp>() {
        return Ok(exact.try_into()?);
    }
    let local: DateTime = text.parse().ok().with_context(|| {
        format!(
            "{text:?} is not a time like \"2026-01-31 09:30\", 2026-01-31T09:30:00Z or \"2h ago\""
        )
    })?;
    let exact = zone.to_ambiguous_timestamp(local).unambiguous();
    Ok(exact
        .ok()
        .with_context(|| format!("the clocks were changed at {text}; add its offset, like +01:00"))?
        .try_into()?)
}

/// In this machine's zone, which it names, and in UTC.
pub(super) fn show(time: SystemTime) -> String {
    let exact = crate::http::dates::timestamp(time);
    let zone = TimeZone::system();
    format!("{} ({exact})", exact.to_zoned_datetime(zone).strftime("%Y-%m-%d %H:%M:%S %Z %:z"))
}

/// RFC 3339, with every digit.
pub(super) fn exact(time: SystemTime) -> String {
    Timestamp::try_from(time).unwrap_or_default().to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_as_people_type_them() {
        let berlin = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let now = parse("2026-01-31T10:30:00Z", SystemTime::UNIX_EPOCH, &berlin).unwrap();
        for text in [
            "2026-01-31 09:30",
            "2026-01-31 08:30 UTC",
            "2026-01-31T08-30-00Z",
            "2026-01-31 10:30:00 +02:00",
            "2h ago",
            "120 minutes ago",
        ] {
            assert_eq!(exact(parse(text, now, &berlin).unwrap()), "2026-01-31T08:30:00Z", "{text}");
        }
        assert_eq!(exact(parse("2026-01-31", now, &berlin).unwrap()), "2026-01-30T23:00:00Z");
        for (text, cause) in [
            ("2026-10-25 02:30", "clocks"),
            ("01/02/2026", "not a time"),
            ("2 ago", "length of time"),
        ] {
            assert!(parse(text, now, &berlin).unwrap_err().to_string().contains(cause), "{text}");
        }
    }
}
