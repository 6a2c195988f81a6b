//! Errors, and the responses that they become.

use std::fmt::Display;

use axum::body::Body;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderName, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use vfs_core::ErrorKind;

use crate::http::markup::{XML_DECLARATION, XML_TYPE, escaped};

/// A handler's result: usually a response, or the error that becomes one.
pub(crate) type HttpResult<T = Response> = Result<T, HttpError>;

/// A refused or failed request. Its body names the cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct HttpError {
    pub status: StatusCode,
    pub cause: String,
    /// The RFC 4918 §16 element, as XML.
    condition: Option<String>,
    headers: Vec<(HeaderName, HeaderValue)>,
}

impl HttpError {
    pub fn new(status: StatusCode, cause: impl Display) -> Self {
        Self { status, cause: cause.to_string(), condition: None, headers: Vec::new() }
    }

    pub fn bad_request(cause: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }

    pub fn forbidden(cause: impl Display) -> Self {
        Self::new(StatusCode::FORBIDDEN, cause)
    }

    pub fn precondition_failed(cause: impl Display) -> Self {
        Self::new(StatusCode::PRECONDITION_FAILED, cause)
    }

    pub fn too_large(cause: impl Display) -> Self {
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, cause)
    }

    pub fn internal(cause: impl Display) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, cause)
    }

    /// A failure to read or write the server's own state. Its cause is for the operator.
    pub fn of_state(error: anyhow::Error) -> Self {
        tracing::error!("{error:#}");
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "the server's state is unavailable")
            .with_header(RETRY_AFTER, 5)
    }

    pub fn with_condition(mut self, name: &str, href: Option<&str>) -> Self {
        self.condition = Some(match href {
            Some(href) => format!("<D:{name}><D:href>{}</D:href></D:{name}>", escaped(href)),
            None => format!("<D:{name}/>"),
        });
        self
    }

    /// The same status and headers, with other words and no condition.
    pub fn reworded(self, cause: &str) -> Self {
        Self { cause: cause.into(), condition: None, ..self }
    }

    /// The RFC 4918 §16 element, in a document where `D` means `DAV:`.
    pub fn condition(&self) -> Option<&str> {
        self.condition.as_deref()
    }

    pub fn has_condition(&self) -> bool {
        self.condition.is_some()
    }

    pub fn header(&self, name: &HeaderName) -> Option<&HeaderValue> {
        self.headers.iter().find(|(other, _)| other == name).map(|(_, value)| value)
    }

    pub fn with_header(mut self, name: HeaderName, value: impl TryInto<HeaderValue>) -> Self {
        self.headers.extend(value.try_into().ok().map(|value| (name, value)));
        self
    }
}

/// The response carries the error as an extension, for the layers to log or to reword.
impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        let (media_type, body) = match &self.condition {
            None => ("text/plain; charset=utf-8", format!("{}\n", self.cause)),
            Some(condition) => {
                let cause = format!("<cause xmlns=\"urn:ourdav\">{}</cause>", escaped(&self.cause));
                let error = format!("<D:error xmlns:D=\"DAV:\">{condition}{cause}</D:error>");
                (XML_TYPE, format!("{XML_DECLARATION}{error}"))
            }
        };
        let mut response = typed(self.status, media_type, body);
        response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        response.headers_mut().extend(self.headers.iter().cloned());
        response.extensions_mut().insert(self);
        response
    }
}

pub(crate) fn empty(status: StatusCode) -> Response {
    let mut response = Response::default();
    *response.status_mut() = status;
    response
}

pub(crate) fn typed(
    status: StatusCode,
    media_type: &'static str,
    body: impl Into<Body>,
) -> Response {
    let mut response = empty(status).map(|_| body.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}

impl From<vfs_core::Error> for HttpError {
    fn from(error: vfs_core::Error) -> Self {
        use ErrorKind::*;
        let status = match error.kind() {
            NotFound | LinkLoop => StatusCode::NOT_FOUND,
            ParentMissing | NotADirectory | Conflict => StatusCode::CONFLICT,
            AlreadyExists | PreconditionFailed => StatusCode::PRECONDITION_FAILED,
            IsADirectory => StatusCode::METHOD_NOT_ALLOWED,
            Forbidden | Overlap | Unsupported | ExpiredToken => StatusCode::FORBIDDEN,
            InvalidPath => StatusCode::BAD_REQUEST,
            TooLong => StatusCode::URI_TOO_LONG,
            InvalidOffset => StatusCode::RANGE_NOT_SATISFIABLE,
            NoSpace => {
                let condition = if error.is_over_quota() {
                    "quota-not-exceeded"
                } else {
                    "sufficient-disk-space"
                };
                return Self::new(StatusCode::INSUFFICIENT_STORAGE, error)
                    .with_condition(condition, None);
            }
            Unavailable => {
                return Self::new(StatusCode::SERVICE_UNAVAILABLE, error)
                    .with_header(RETRY_AFTER, 5);
            }
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_does_not_make_a_full_disk_a_quota() {
        let full = vfs_core::Error::new(ErrorKind::NoSpace, &"/the quota of 1".parse().unwrap());
        assert_eq!(HttpError::from(full).condition.unwrap(), "<D:sufficient-disk-space/>");
    }
}
