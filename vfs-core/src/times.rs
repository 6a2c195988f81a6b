//! Serializes file times as seconds and nanoseconds; serde's own form refuses those before 1970.

use std::time::SystemTime;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::unix_time::{from_unix, to_unix};

pub fn serialize<S: Serializer>(time: &SystemTime, to: S) -> Result<S::Ok, S::Error> {
    to_unix(*time).serialize(to)
}

pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<SystemTime, D::Error> {
    Deserialize::deserialize(from).map(|(seconds, nanos)| from_unix(seconds, nanos))
}

pub mod optional {
    use super::*;

    pub fn serialize<S: Serializer>(time: &Option<SystemTime>, to: S) -> Result<S::Ok, S::Error> {
        time.map(to_unix).serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<SystemTime>, D::Error> {
        Ok(Option::deserialize(from)?.map(|(seconds, nanos)| from_unix(seconds, nanos)))
    }
}
