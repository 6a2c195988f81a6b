//! The stored form of properties.

use crate::{Error, ErrorKind, Properties, Result};

/// Properties as bytes: each name, then its value, behind a little-endian `u32` length.
/// Stored formats depend on this layout.
pub fn encode_properties(properties: &Properties) -> Vec<u8> {
    let mut bytes = Vec::new();
    for field in properties.iter().flat_map(|(name, value)| [name.as_bytes(), value]) {
        bytes.extend((field.len() as u32).to_le_bytes());
        bytes.extend(field);
    }
    bytes
}

/// The inverse of [`encode_properties`].
pub fn decode_properties(mut bytes: &[u8]) -> Result<Properties> {
    fn field(bytes: &mut &[u8]) -> Option<Vec<u8>> {
        let length = u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?);
        bytes.split_off(..length as usize).map(Vec::from)
    }
    let mut properties = Properties::new();
    while !bytes.is_empty() {
        let name = field(&mut bytes).and_then(|name| String::from_utf8(name).ok());
        let Some((name, value)) = name.zip(field(&mut bytes)) else {
            return Err(Error::from(ErrorKind::Corrupt).because("unreadable properties"));
        };
        properties.insert(name, value);
    }
    Ok(properties)
}
