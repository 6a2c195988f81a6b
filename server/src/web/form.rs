//! What a browser sends for a form.

use axum::extract::{FromRequest, Request};
use axum::http::Uri;

use crate::http::{HttpError, HttpResult, RequestBody};

const MOST_BYTES: usize = 64 << 10;

/// The fields of a form, from a request's body or query.
pub(crate) struct Form(Vec<(String, String)>);

impl<S: Send + Sync> FromRequest<S> for Form {
    type Rejection = HttpError;

    async fn from_request(request: Request, state: &S) -> HttpResult<Self> {
        let mut body = RequestBody::from_request(request, state).await?;
        Ok(Self::parse(&body.read_whole(MOST_BYTES).await?))
    }
}

impl Form {
    fn parse(bytes: &[u8]) -> Self {
        Self(form_urlencoded::parse(bytes).into_owned().collect())
    }

    pub fn of_query(uri: &Uri) -> Self {
        Self::parse(uri.query().unwrap_or_default().as_bytes())
    }

    /// Empty if there is no such field.
    pub fn text(&self, name: &str) -> &str {
        self.0.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
    }

    /// Whether a field was sent, as a checkbox is only when it is ticked.
    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(key, _)| key == name)
    }
}
