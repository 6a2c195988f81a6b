//! Values as people write them, in the file and on the command line alike.

use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Deserializer};

/// A value that is parsed from a TOML string, or from a bare number.
#[derive(Clone, Debug)]
pub(crate) struct Text<T>(pub T);

impl<'de, T: FromStr<Err: std::fmt::Display>> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = match toml::Value::deserialize(from)? {
            toml::Value::String(text) => text,
            toml::Value::Integer(number) => number.to_string(),
            other => {
                return Err(serde::de::Error::custom(format!(
                    "expected text in quotes, not this {}",
                    other.type_str()
                )));
            }
        };
        text.parse().map(Self).map_err(serde::de::Error::custom)
    }
}

/// One value, or a list of them.
#[derive(Clone, Debug)]
pub(crate) struct Several<T>(pub Vec<T>);

impl<T> Default for Several<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: FromStr<Err: std::fmt::Display>> Deserialize<'de> for Several<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let values = match toml::Value::deserialize(from)? {
            toml::Value::Array(values) => values,
            one => vec![one],
        };
        let parsed = values.into_iter().map(|value| Text::deserialize(value).map(|text| text.0));
        parsed
            .collect::<Result<_, _>>()
            .map(Self)
            .map_err(|error| serde::de::Error::custom(error.message()))
    }
}

/// A number of bytes, written like `500MB` or `2.5GiB`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = text.trim().parse::<bytesize::ByteSize>().map(|size| Self(size.0));
        size.map_err(|_| format!("{text:?} is not a size like 500MB or 2.5GiB"))
    }
}

/// A time of at least one second. A bare number is refused: it could be seconds or days.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Period(pub Duration);

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // A leap year that starts with a long month, so that "1 year" is never too short.
        let span = text
            .trim()
            .parse::<jiff::Span>()
            .and_then(|span| span.to_duration(jiff::civil::date(2000, 1, 1)));
        let period = span
            .ok()
            .and_then(|span| Duration::try_from(span).ok())
            .filter(|period| period.as_secs() > 0);
        period
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a length of time like 90s, 12h or 30d"))
    }
}

/// How long history is kept; none for ever.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Keep(pub Option<Duration>);

impl FromStr for Keep {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "off" => Ok(Self(Some(Duration::ZERO))),
            "forever" => Ok(Self(None)),
            _ => text
                .parse()
                .map(|Period(age)| Self(Some(age)))
                .map_err(|cause| format!("{cause}, nor off or forever")),
        }
    }
}

/// A network, or a single address.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Network(pub IpNet);

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network = text.parse().or_else(|_| text.parse::<std::net::IpAddr>().map(IpNet::from));
        network
            .map(Self)
            .map_err(|_| format!("{text:?} is not an address, or a network like 10.0.0.0/8"))
    }
}

/// A web origin, spelled as browsers send it.
#[derive(Clone, Debug)]
pub(crate) struct Origin(pub String);

impl FromStr for Origin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let origin = text.trim().trim_end_matches('/').to_lowercase();
        let is_origin = origin
            .split_once("://")
            .is_some_and(|(_, host)| !host.is_empty() && !host.contains(['/', '*', ' ']));
        is_origin
            .then_some(Self(origin))
            .ok_or_else(|| format!("{text:?} is not an origin like https://app.example.org"))
    }
}

/// The format of log lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}
