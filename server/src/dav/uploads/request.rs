//! What the headers of a PUT or PATCH say of its body.

use axum::http::StatusCode;
use axum::http::header::ACCEPT_ENCODING;
use vfs_core::{ETag, Position};

use crate::dav::DavRequest;
use crate::dav::headers::range::{self, Span, saturating_number};
use crate::http::{HttpError, HttpResult};

/// The place and length of a request's bytes.
#[derive(Default)]
pub(crate) struct Upload {
    pub position: Position,
    pub length: Option<u64>,
    /// The length that the file will have when all pieces are in.
    pub total: Option<u64>,
    /// The version from whose end the position was counted.
    pub counted_from: Option<ETag>,
}

/// The client's name for an upload in pieces.
pub(super) fn label(request: &DavRequest) -> HttpResult<Option<&str>> {
    request.parsed("Upload-Id", "1 to 200 visible ASCII characters", |text| {
        let is_visible = text.bytes().all(|byte| byte.is_ascii_graphic());
        (is_visible && (1..=200).contains(&text.len())).then_some(text)
    })
}

impl Upload {
    pub async fn read(request: &DavRequest, body_length: Option<u64>) -> HttpResult<Self> {
        if request
            .header("Content-Encoding")?
            .is_some_and(|name| !name.eq_ignore_ascii_case("identity"))
        {
            let cause =
                "a Content-Encoding is not supported; send the bytes as they are to be stored";
            return Err(HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, cause)
                .with_header(ACCEPT_ENCODING, "identity"));
        }
        if request
            .header("Transfer-Encoding")?
            .is_some_and(|name| !name.trim().eq_ignore_ascii_case("chunked"))
        {
            return Err(HttpError::new(
                StatusCode::NOT_IMPLEMENTED,
                "the one Transfer-Encoding supported is chunked",
            ));
        }
        let mut upload = match request.head.method.as_str() {
            "PATCH" => Self::from_update_range(request).await?,
            _ => Self::from_content_range(request)?,
        };
        // Finder announces the length of a chunked body, which some proxies then fail to pass on.
        let expected = request.parsed("X-Expected-Entity-Length", "a number", saturating_number)?;
        for length in [body_length, expected].into_iter().flatten() {
            if *upload.length.get_or_insert(length) != length {
                return Err(HttpError::bad_request(
                    "the headers disagree on the length of the body",
                ));
            }
        }
        if label(request)?.is_some() && upload.position != Position::Whole && upload.total.is_none()
        {
            return Err(HttpError::bad_request(
                "Upload-Id needs PUT and a Content-Range with the total, like bytes 0-499/2000",
            ));
        }
        upload.check_size(request, upload.length.unwrap_or(0))?;
        Ok(upload)
    }

    fn from_content_range(request: &DavRequest) -> HttpResult<Self> {
        if request.head.headers.contains_key("x-update-range") {
            return Err(HttpError::bad_request(
                "X-Update-Range goes with PATCH; PUT would replace the file",
            ));
        }
        let parsed = request.parsed(
            "Content-Range",
            "like bytes 500-999/2000",
            range::parse_content_range,
        )?;
        let Some((range, total)) = parsed else { return Ok(Self::default()) };
        let length = Some(range.end - range.start);
        Ok(match length == total {
            true => Self { length, ..Self::default() },
            false => {
                Self { position: Position::At(range.start), length, total, counted_from: None }
            }
        })
    }

    /// The header says enough, so the media type is not checked: `curl -d` calls everything a form.
    async fn from_update_range(request: &DavRequest) -> HttpResult<Self> {
        let expected = "append, bytes=FIRST-LAST, bytes=FIRST- or bytes=-COUNT";
        let parse = |text: &str| match text.to_ascii_lowercase().as_str() {
            "append" => Some(None),
            text => Span::parse(text.strip_prefix("bytes=")?).map(Some),
        };
        let span = request.parsed("X-Update-Range", expected, parse)?;
        let span =
            span.ok_or_else(|| HttpError::bad_request("PATCH needs an X-Update-Range header"))?;
        let old = request.entry(vfs_core::Detail::Basic).await?;
        let at = |first| Self { position: Position::At(first), ..Self::default() };
        Ok(match span {
            None => Self { position: Position::Append, ..Self::default() },
            Some(Span::From { first, last }) => {
                Self { length: last.map(|last| (last - first).saturating_add(1)), ..at(first) }
            }
            Some(Span::Suffix(count)) => {
                Self { counted_from: Some(old.etag), ..at(old.size.saturating_sub(count)) }
            }
        })
    }

    pub fn check_size(&self, request: &DavRequest, received: u64) -> HttpResult<()> {
        let start = if let Position::At(offset) = self.position { offset } else { 0 };
        check_file_size(request, start.saturating_add(received).max(self.total.unwrap_or(0)))
    }

    /// An append counts from the end of the file as it is at the commit.
    pub fn check_size_after(&self, request: &DavRequest, old_size: u64) -> HttpResult<()> {
        check_file_size(request, old_size.saturating_add(self.length.unwrap_or(0)))
    }
}

pub(crate) fn check_file_size(request: &DavRequest, size: u64) -> HttpResult<()> {
    match request.settings.max_upload_bytes.filter(|&limit| size > limit) {
        Some(limit) => Err(HttpError::too_large(format!("a file has at most {limit} bytes here"))),
        None => Ok(()),
    }
}
