//! The client for S3, which a store's content and the backups share, and what its errors mean.

mod transport;

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::path::Path;
use object_store::{BackoffConfig, ObjectStore, RetryConfig};
use vfs_core::{Error, ErrorKind, Result};

/// A kind of request. Each needs a right of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Reading an object or its size.
    Get,
    /// Writing an object.
    Put,
    /// Listing objects.
    List,
    /// Deleting an object.
    Delete,
}

impl Action {
    fn right(self) -> &'static str {
        match self {
            Self::Get => "s3:GetObject",
            Self::Put => "s3:PutObject",
            Self::List => "s3:ListBucket",
            Self::Delete => "s3:DeleteObject",
        }
    }
}

fn malformed(cause: impl Into<String>) -> Error {
    Error::from(ErrorKind::InvalidPath).because(cause)
}

/// A client for `s3://BUCKET/PREFIX`, with that prefix. It is set up from the `AWS_*` variables and
/// then from `options`. Blocks briefly, and sends nothing.
pub fn open(url: &str, options: &[(String, String)]) -> Result<(Arc<dyn ObjectStore>, Path)> {
    build(AmazonS3Builder::from_env(), url, options)
}

/// Like [`open`], but set up from `options` alone, whose names are those of the variables.
pub fn open_with(url: &str, options: &[(String, String)]) -> Result<(Arc<dyn ObjectStore>, Path)> {
    build(AmazonS3Builder::new(), url, options)
}

fn build(
    builder: AmazonS3Builder,
    url: &str,
    options: &[(String, String)],
) -> Result<(Arc<dyn ObjectStore>, Path)> {
    let place = url.strip_prefix("s3://").filter(|place| !place.contains(['@', '?']));
    let (bucket, prefix) = place
        .map(|place| place.split_once('/').unwrap_or((place, "")))
        .filter(|(bucket, _)| !bucket.is_empty())
        .ok_or_else(|| malformed("write s3://BUCKET/PREFIX; credentials go in AWS_* variables"))?;
    let backoff = BackoffConfig { max_backoff: Duration::from_secs(1), ..Default::default() };
    // The time counts from the first try, so a shorter one would rule out a retry after a timeout.
    let retry = RetryConfig { backoff, max_retries: 3, retry_timeout: Duration::from_secs(300) };
    let mut builder = builder
        .with_bucket_name(bucket)
        .with_retry(retry)
        .with_http_connector(transport::Connector)
        // Not every provider has it.
        .with_disable_bulk_delete(true);
    for (name, value) in options {
        let unknown = |_| malformed(format!("{name} is not an S3 option"));
        builder = builder.with_config(name.to_ascii_lowercase().parse().map_err(unknown)?, value);
    }
    let prefix = Path::parse(prefix).map_err(|error| malformed(error.to_string()))?;
    Ok((Arc::new(builder.build().map_err(|error| failure(error, Action::Get))?), prefix))
}

/// The error of a request, which names the right if that is what it lacked. S3 quotes the request in
/// some refusals, with its key id and token, so only their code is kept.
pub fn failure(error: object_store::Error, action: Action) -> Error {
    let innermost =
        std::iter::successors(Some(&error as &dyn std::error::Error), |e| e.source()).last();
    let is_full = innermost
        .and_then(|error| error.downcast_ref::<std::io::Error>())
        .is_some_and(|error| error.kind() == std::io::ErrorKind::StorageFull);
    let text = innermost.map(ToString::to_string).unwrap_or_default();
    let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).unzip().0;
    let cause = text.split(['<', '{', '\n']).next().unwrap_or_default();
    let advice = match code {
        Some("AccessDenied") => format!("; the key needs the right {}", action.right()),
        _ => String::new(),
    };
    Error::from(if is_full { ErrorKind::NoSpace } else { ErrorKind::Unavailable })
        .because(format!("the object store: {cause}{}{advice}", code.unwrap_or_default()))
}

/// Reads a length of time such as `30s`, `12h` or `7d`.
pub(crate) fn parse_duration(text: &str) -> Option<Duration> {
    let span: jiff::Span = text.parse().ok()?;
    span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).ok()?.try_into().ok()
}
