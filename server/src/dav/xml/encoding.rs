use std::borrow::Cow;

use axum::http::StatusCode;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::http::{HttpError, HttpResult};

/// Decodes a body by its byte-order mark, the shape of UTF-16, the `charset` of its media type or
/// its declaration, in that order (RFC 7303 §3.2). Bytes are never replaced.
pub(super) fn decode<'a>(bytes: &'a [u8], media_type: Option<&str>) -> HttpResult<Cow<'a, str>> {
    let (encoding, start) = match (Encoding::for_bom(bytes), bytes) {
        (Some(marked), _) => marked,
        (None, [1..=255, 0, ..]) => (UTF_16LE, 0),
        (None, [0, 1..=255, ..]) => (UTF_16BE, 0),
        (None, _) => (labelled(bytes, media_type)?, 0),
    };
    encoding.decode_without_bom_handling_and_without_replacement(&bytes[start..]).ok_or_else(|| {
        let name = encoding.name();
        HttpError::bad_request(format!("the XML is not valid {name}; declare its encoding"))
    })
}

fn labelled(bytes: &[u8], media_type: Option<&str>) -> HttpResult<&'static Encoding> {
    let start = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let declaration =
        start.trim_start().strip_prefix("<?xml").and_then(|rest| rest.split("?>").next());
    let media_type = media_type.map(str::to_ascii_lowercase);
    let charset = media_type.as_deref().and_then(|text| value_after(text, "charset"));
    let declared = declaration.and_then(|text| value_after(text, "encoding"));
    // Many clients label every body UTF-8, whatever it declares.
    let is_mislabelled = |label: &&str| *label == "utf-8" && str::from_utf8(bytes).is_err();
    let Some(label) = charset.filter(|label| !is_mislabelled(label)).or(declared) else {
        return Ok(UTF_8);
    };
    match Encoding::for_label_no_replacement(label.as_bytes()) {
        // It cannot be UTF-16, or its shape would have shown that.
        Some(encoding) => Ok(encoding.output_encoding()),
        None => Err(HttpError::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("unknown encoding {label:?}"),
        )),
    }
}

fn value_after<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let value = text.split_once(name)?.1.trim_start().strip_prefix('=')?;
    value.trim_start().trim_start_matches(['"', '\'']).split(['"', '\'', ';', ' ']).next()
}
