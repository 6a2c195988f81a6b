//! How long a request to S3 may take, and what is done when S3 asks for fewer.
//!
//! object_store has one time limit for requests of any size, and one count of tries for all kinds of
//! failure. But a slow link is no outage, and throttling passes while an outage should show soon.

use std::io;
use std::time::{Duration, Instant};

use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};
use object_store::{ClientConfigKey, ClientOptions};
use vfs_core::async_trait;

/// The lowest rate at which one request's body is waited for. The client cannot see an upload's
/// progress, but on Linux reqwest ends a connection whose bytes nobody has taken for 30 seconds.
const SLOWEST_BYTES_PER_SECOND: f64 = 32_768.0;
/// How long a throttled request is sent again within one of object_store's four tries.
const THROTTLED_TIME: Duration = Duration::from_secs(15);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// S3's SlowDown, and what other providers answer in its place.
const THROTTLED: [u16; 2] = [503, 429];

/// Makes a [`Transport`], which takes the client's time limit (`AWS_TIMEOUT`) as a limit on silence.
#[derive(Debug)]
pub(super) struct Connector;

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let silence = options.get_config_value(&ClientConfigKey::Timeout);
        let silence = silence.as_deref().and_then(super::parse_duration).ok_or_else(|| {
            let source = "AWS_TIMEOUT is a length of time, such as 30s".into();
            object_store::Error::Generic { store: "S3", source }
        })?;
        let unlimited = options.clone().with_timeout_disabled();
        let connect = |options| ReqwestConnector::default().connect(&options);
        Ok(HttpClient::new(Transport {
            downloads: connect(unlimited.clone().with_read_timeout(silence))?,
            uploads: connect(unlimited.with_read_timeout_disabled())?,
            silence,
        }))
    }
}

/// The HTTP client beneath object_store's signing and retries.
#[derive(Debug)]
struct Transport {
    downloads: HttpClient,
    /// Without a limit on each read, which would also count the time that sending takes.
    uploads: HttpClient,
    silence: Duration,
}

impl Transport {
    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        // Not `is_empty`, which object_store 0.14 answers the wrong way round for an upload.
        let bytes = request.body().content_length();
        if bytes == 0 {
            return self.downloads.execute(request).await;
        }
        let sending = bytes as f64 / SLOWEST_BYTES_PER_SECOND;
        let limit = self.silence.saturating_add(Duration::from_secs_f64(sending));
        tokio::time::timeout(limit, self.uploads.execute(request)).await.map_err(|_| {
            HttpError::new(HttpErrorKind::Timeout, io::Error::from(io::ErrorKind::TimedOut))
        })?
    }
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (started, mut pause) = (Instant::now(), FIRST_PAUSE);
        loop {
            let response = self.send(request.clone()).await?;
            if !THROTTLED.contains(&response.status().as_u16())
                || started.elapsed() >= THROTTLED_TIME
            {
                return Ok(response);
            }
            drop(response);
            // Requests that were throttled together must not come back together.
            tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }
}
