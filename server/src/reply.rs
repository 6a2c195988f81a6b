//! What a request is answered with.

use axum::http::header::CONTENT_LENGTH;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use bytes::Bytes;

use crate::dav::headers::fields::Description;

pub(crate) enum Reply {
    Any(Response),
    /// The most common answer. It needs no map of headers if it goes straight to a socket.
    File(WholeFile),
}

pub(crate) struct WholeFile {
    pub description: Description,
    pub content: Bytes,
    /// The request's, unless it followed a precedent. The answer's take their room.
    pub spare: HeaderMap,
}

impl Reply {
    pub fn status(&self) -> StatusCode {
        match self {
            Self::Any(response) => response.status(),
            Self::File(_) => StatusCode::OK,
        }
    }

    pub fn into_response(self) -> Response {
        match self {
            Self::Any(response) => response,
            Self::File(WholeFile { description, content, spare }) => {
                let mut response = description.response(spare);
                // Over HTTP/2, hyper adds the length only of a body that has bytes.
                response
                    .headers_mut()
                    .extend(content.is_empty().then(|| (CONTENT_LENGTH, 0.into())));
                response.map(|_| content.into())
            }
        }
    }
}

impl From<Response> for Reply {
    fn from(response: Response) -> Self {
        Self::Any(response)
    }
}
