//! One log line and one count for each request.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, Uri};
use axum::response::Response;
use tower_http::trace::{HttpMakeClassifier, MakeSpan, OnResponse, TraceLayer};
use tracing::Span;

use crate::app::App;
use crate::auth::Identity;
use crate::http::{HttpError, url};
use crate::shares::without_secrets;

/// A request as the log tells it. The proxy layer puts it on the response as an extension, as the
/// login layer does with the [`Identity`].
#[derive(Clone)]
pub(super) struct RequestLine {
    pub method: Method,
    pub uri: Uri,
    pub address: Option<IpAddr>,
    /// Of a MOVE or COPY.
    destination: Option<HeaderValue>,
}

impl RequestLine {
    pub fn of(head: &Parts, address: Option<IpAddr>) -> Self {
        let is_transfer = matches!(head.method.as_str(), "MOVE" | "COPY");
        let destination = is_transfer.then(|| head.headers.get("destination").cloned()).flatten();
        Self { method: head.method.clone(), uri: head.uri.clone(), address, destination }
    }
}

/// Only the path of a `Destination`, since the rest of a URL can hold a password or a token.
fn path_for_log(destination: &HeaderValue) -> String {
    let text = String::from_utf8_lossy(destination.as_bytes());
    let without_fragment = text.split('#').next().unwrap_or_default();
    without_secrets(url::split_reference(without_fragment.trim()).1).into_owned()
}

/// The hooks of the trace layer.
#[derive(Clone)]
pub(in crate::app) struct AccessLog(Arc<App>);

pub(in crate::app) fn layer(
    app: Arc<App>,
) -> TraceLayer<HttpMakeClassifier, AccessLog, (), AccessLog, (), (), ()> {
    TraceLayer::new_for_http()
        .make_span_with(AccessLog(app.clone()))
        .on_request(())
        .on_response(AccessLog(app))
        .on_body_chunk(())
        .on_eos(())
        .on_failure(())
}

impl<B> MakeSpan<B> for AccessLog {
    /// A span's fields would come before each message, where fail2ban's pattern allows nothing.
    fn make_span(&mut self, _: &Request<B>) -> Span {
        Span::none()
    }
}

impl<B> OnResponse<B> for AccessLog {
    fn on_response(self, response: &Response<B>, time: Duration, _: &Span) {
        let (status, extensions) = (response.status(), response.extensions());
        let Some(RequestLine { method, uri, address, destination }) = extensions.get() else {
            return;
        };
        self.0.metrics.count(method, status, time);
        let user = extensions.get().map(Identity::name);
        let failure = extensions.get::<HttpError>().filter(|_| status.is_server_error());
        macro_rules! log {
            ($level:ident) => {
                tracing::$level!(
                    address = address.map(tracing::field::display),
                    %method,
                    path = &*without_secrets(uri.path()),
                    destination = destination.as_ref().map(path_for_log),
                    status = status.as_u16(),
                    user,
                    ms = time.as_millis() as u64,
                    cause = failure.map(|error| &error.cause),
                )
            };
        }
        if failure.is_some() { log!(error) } else { log!(info) }
    }
}
