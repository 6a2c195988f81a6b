//! Errors in the form from which the clients show the cause.

use axum::body::Body;
use axum::http::HeaderValue;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::Response;

use crate::http::HttpError;
use crate::http::markup::{XML_DECLARATION, XML_TYPE, escaped};

/// Gives an error's response the body that sabre/dav would. A browser's page stays.
pub(crate) fn for_clients(mut response: Response) -> Response {
    let media_type = response.headers().get(CONTENT_TYPE);
    let is_page = media_type.is_some_and(|it| it.as_bytes().starts_with(b"text/html"));
    let Some(error) = response.extensions().get::<HttpError>().filter(|_| !is_page) else {
        return response;
    };
    let text = format!(
        "{XML_DECLARATION}<D:error xmlns:D=\"DAV:\" xmlns:s=\"http://sabredav.org/ns\">{}\
         <s:message>{}</s:message></D:error>",
        error.condition().unwrap_or_default(),
        escaped(&error.cause)
    );
    response.headers_mut().remove(CONTENT_LENGTH);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(XML_TYPE));
    response.map(|_| Body::from(text))
}
