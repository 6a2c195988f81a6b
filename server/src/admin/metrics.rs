//! `/.ourdav/metrics`.

use std::time::Duration;

use axum::http::{Method, StatusCode};
use axum::response::Response;
use prometheus_client::encoding::text::{encode, encode_registry};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::storage_gauges::storage_gauges;
use super::{MountedStore, Vitals};
use crate::http::typed;

const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
/// Any other method is counted as `other`, so that a client cannot make up labels.
const METHODS: [&str; 15] = [
    "GET",
    "PROPFIND",
    "PUT",
    "HEAD",
    "OPTIONS",
    "PATCH",
    "DELETE",
    "MKCOL",
    "COPY",
    "MOVE",
    "PROPPATCH",
    "LOCK",
    "UNLOCK",
    "REPORT",
    "SEARCH",
];

/// The labels by which requests are counted.
#[derive(Clone, Debug, PartialEq, Eq, Hash, prometheus_client::encoding::EncodeLabelSet)]
struct Labels {
    method: &'static str,
    status: u16,
}

/// The counters of one node, in the OpenMetrics format.
pub(crate) struct Metrics {
    registry: Registry,
    requests: Family<Labels, Counter>,
    seconds: Histogram,
    pub vitals: Vitals,
    pub received_bytes: Counter,
    pub sent_bytes: Counter,
    pub connections: Gauge,
    pub login_failures: Counter,
    pub buffer_bytes: Gauge,
    pub buffer_waiters: Gauge,
}

impl Metrics {
    pub fn new() -> Self {
        let (requests, received_bytes, sent_bytes, connections, login_failures) =
            Default::default();
        let seconds = Histogram::new(exponential_buckets(0.000_25, 4.0, 10));
        let mut metrics = Self {
            registry: Registry::with_prefix("ourdav"),
            requests,
            seconds,
            vitals: Vitals::default(),
            received_bytes,
            sent_bytes,
            connections,
            login_failures,
            buffer_bytes: Gauge::default(),
            buffer_waiters: Gauge::default(),
        };
        let registry = &mut metrics.registry;
        registry.register("requests", "Requests answered", metrics.requests.clone());
        registry.register(
            "request_duration_seconds",
            "Time until the answer begins",
            metrics.seconds.clone(),
        );
        registry.register(
            "received_bytes",
            "Bytes of request bodies",
            metrics.received_bytes.clone(),
        );
        registry.register("sent_bytes", "Bytes written to connections", metrics.sent_bytes.clone());
        registry.register("connections", "Open connections", metrics.connections.clone());
        registry.register(
            "login_failures",
            "Wrong names or passwords",
            metrics.login_failures.clone(),
        );
        registry.register(
            "buffer_bytes",
            "Memory reserved by requests and connections",
            metrics.buffer_bytes.clone(),
        );
        registry.register(
            "buffer_waiters",
            "Requests and connections that wait for memory",
            metrics.buffer_waiters.clone(),
        );
        metrics
    }

    pub fn count(&self, method: &Method, status: StatusCode, time: Duration) {
        let known = METHODS.iter().position(|known| method == known);
        let labels =
            Labels { method: known.map_or("other", |at| METHODS[at]), status: status.as_u16() };
        self.requests.get_or_create(&labels).inc();
        self.seconds.observe(time.as_secs_f64());
    }

    /// `backups` gives their gauges.
    pub async fn response(
        &self,
        mounts: &[MountedStore],
        backups: impl Future<Output = Registry>,
    ) -> Response {
        let ((gauges, backups), mut text) =
            (tokio::join!(storage_gauges(mounts), backups), String::new());
        let _ = encode_registry(&mut text, &backups);
        let _ = encode_registry(&mut text, &self.vitals.gauges());
        let _ =
            encode_registry(&mut text, &gauges).and_then(|()| encode(&mut text, &self.registry));
        typed(StatusCode::OK, MEDIA_TYPE, text)
    }
}
