//! From the bytes of an XML body to its text.

use std::borrow::Cow;

use axum::http::StatusCode;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use quick_xml::encoding::{DetectedEncoding, detect_encoding};
use quick_xml::events::Event;

use crate::http::{HttpError, HttpResult};

/// Bytes are never replaced: a body that its encoding cannot explain is refused.
pub(super) fn decode<'a>(bytes: &'a [u8], media_type: Option<&str>) -> HttpResult<Cow<'a, str>> {
    match encoding_of(bytes, media_type)?.decode(bytes) {
        (text, _, false) => Ok(text),
        (_, encoding, true) => Err(HttpError::bad_request(format!(
            "the XML is not valid {}; declare its encoding",
            encoding.name()
        ))),
    }
}

/// What the document says of itself beats the `charset` of its media type, since many clients
/// label every body UTF-8.
fn encoding_of(bytes: &[u8], media_type: Option<&str>) -> HttpResult<&'static Encoding> {
    match detect_encoding(bytes) {
        Some(DetectedEncoding::Utf16BeLike) => return Ok(UTF_16BE),
        Some(DetectedEncoding::Utf16LeLike) => return Ok(UTF_16LE),
        _ => {}
    }
    let named = |label: &str| {
        Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
            HttpError::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                format!("unknown encoding {label:?}"),
            )
        })
    };
    if let Ok(Event::Decl(declaration)) =
        quick_xml::Reader::from_reader(bytes.trim_ascii_start()).read_event_into(&mut Vec::new())
        && let Some(Ok(label)) = declaration.encoding()
    {
        // A declaration that could be read is not in UTF-16, whatever it says.
        return named(&label).map(Encoding::output_encoding);
    }
    let media_type = media_type.and_then(|text| text.parse::<mime::Mime>().ok());
    let charset = media_type.as_ref().and_then(|media_type| media_type.get_param(mime::CHARSET));
    charset.map_or(Ok(UTF_8), |label| named(label.as_str()))
}
