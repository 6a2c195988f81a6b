use std::sync::OnceLock;
use std::time::Duration;

use axum::http::{Method, StatusCode};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

pub(crate) const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
/// Any other method is counted as `other`, so that a client cannot make up labels.
const METHODS: [&str; 14] = [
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
];

const STATUSES: usize = 600;

#[derive(Clone, Debug, PartialEq, Eq, Hash, prometheus_client::encoding::EncodeLabelSet)]
struct Labels {
    method: &'static str,
    status: u16,
}

pub(crate) struct Metrics {
    registry: Registry,
    requests: Family<Labels, Counter>,
    /// The members of `requests` by method and status, which spares hashing their labels.
    counters: Box<[OnceLock<Counter>]>,
    seconds: Histogram,
    pub received_bytes: Counter,
    pub sent_bytes: Counter,
    pub connections: Gauge,
    pub login_failures: Counter,
}

impl Metrics {
    pub fn new() -> Self {
        let (requests, received_bytes, sent_bytes, connections, login_failures) =
            Default::default();
        let seconds = Histogram::new(exponential_buckets(0.000_25, 4.0, 10));
        let mut metrics = Self {
            registry: Registry::with_prefix("ourdav"),
            requests,
            counters: (0..(METHODS.len() + 1) * STATUSES).map(|_| OnceLock::new()).collect(),
            seconds,
            received_bytes,
            sent_bytes,
            connections,
            login_failures,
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
        metrics
    }

    pub fn count(&self, method: &Method, status: StatusCode, time: Duration) {
        let known = METHODS.iter().position(|known| method == known);
        let labels =
            Labels { method: known.map_or("other", |at| METHODS[at]), status: status.as_u16() };
        let slot =
            usize::from(labels.status) * (METHODS.len() + 1) + known.unwrap_or(METHODS.len());
        if let Some(counter) = self.counters.get(slot) {
            counter.get_or_init(|| self.requests.get_or_create(&labels).clone()).inc();
        }
        self.seconds.observe(time.as_secs_f64());
    }

    pub fn text(&self) -> String {
        let mut text = String::new();
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }
}
