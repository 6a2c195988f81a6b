//! The HTTP client for an OpenID provider.

use std::pin::Pin;

use anyhow::{anyhow, ensure};
use axum::body::Body;
use openidconnect::{AsyncHttpClient, HttpRequest, HttpResponse};
use reqwest::redirect::Policy;

use crate::auth::directory::{ANSWER_TIMEOUT, tls_client};
use crate::config::{OpenIdConfig, is_confidential};

const MAX_ANSWER_BYTES: usize = 1 << 20;

/// An HTTP client that follows no redirect, sends nothing in the clear beyond this machine, and
/// bounds each answer's time and size.
pub(super) struct Transport(reqwest::Client);

/// Why a request has brought no answer.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
pub(super) struct NoAnswer(anyhow::Error);

impl Transport {
    pub fn new(config: &OpenIdConfig) -> anyhow::Result<Self> {
        let builder = reqwest::Client::builder()
            .tls_backend_preconfigured(tls_client(config.roots.clone())?)
            .user_agent("ourdav")
            .redirect(Policy::none())
            .timeout(ANSWER_TIMEOUT);
        Ok(Self(if config.is_on_loopback { builder.no_proxy() } else { builder }.build()?))
    }

    async fn send(&self, request: HttpRequest) -> anyhow::Result<HttpResponse> {
        let request = reqwest::Request::try_from(request)?;
        let url = request.url().clone();
        ensure!(is_confidential(&url), "{url} is not an https:// address");
        let (head, body) = axum::http::Response::from(self.0.execute(request).await?).into_parts();
        ensure!(!head.status.is_server_error(), "{url} answers with {}", head.status);
        let body = axum::body::to_bytes(Body::new(body), MAX_ANSWER_BYTES).await;
        let body = body.map_err(|error| anyhow!("cannot read the answer of {url}: {error}"))?;
        Ok(HttpResponse::from_parts(head, body.to_vec()))
    }
}

impl<'c> AsyncHttpClient<'c> for Transport {
    type Error = NoAnswer;
    type Future = Pin<Box<dyn Future<Output = Result<HttpResponse, NoAnswer>> + Send + 'c>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        Box::pin(async move { self.send(request).await.map_err(NoAnswer) })
    }
}
