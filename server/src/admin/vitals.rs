//! What a node knows about its certificate and its last reload, for its status and its metrics.

use jiff::Timestamp;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::status::Check;

/// The findings that the running server reports as they change.
#[derive(Default)]
pub(crate) struct Vitals {
    /// None without TLS.
    certificate: Mutex<Option<CertificateHealth>>,
    reload_failure: Mutex<Option<String>>,
}

/// How the HTTPS certificate is doing.
pub(crate) struct CertificateHealth {
    /// None until ACME has issued one.
    pub expires: Option<Timestamp>,
    pub problem: Option<String>,
}

impl Vitals {
    pub fn set_certificate(&self, health: CertificateHealth) {
        *self.certificate.lock() = Some(health);
    }

    /// Notes how a reload has ended.
    pub fn set_reload_failure(&self, cause: Option<String>) {
        *self.reload_failure.lock() = cause;
    }

    pub(super) fn checks(&self) -> Vec<Check> {
        let mut checks = Vec::new();
        if let Some(CertificateHealth { expires, problem }) = &*self.certificate.lock() {
            let until = expires.filter(|_| problem.is_none());
            let until = until.map(|time| time.strftime(", valid until %Y-%m-%d").to_string());
            let subject = format!("HTTPS certificate{}", until.unwrap_or_default());
            checks.push(Check { subject, problem: problem.clone() });
        }
        if let Some(cause) = &*self.reload_failure.lock() {
            let problem = format!("the last reload failed, so the old settings stay: {cause}");
            checks.push(Check { subject: "Configuration".into(), problem: Some(problem) });
        }
        checks
    }

    pub(super) fn gauges(&self) -> Registry {
        let mut registry = Registry::with_prefix("ourdav");
        let mut add = |name: &str, help: &str, value: i64| {
            let gauge = <Gauge>::default();
            gauge.set(value);
            registry.register(name, help, gauge);
        };
        let has_failed = self.reload_failure.lock().is_some();
        add("reload_failed", "1 while the last reload has failed", has_failed.into());
        if let Some(CertificateHealth { expires, .. }) = &*self.certificate.lock() {
            let help = "When the HTTPS certificate expires; 0 until ACME has issued one";
            add(
                "certificate_expiry_timestamp_seconds",
                help,
                expires.map_or(0, Timestamp::as_second),
            );
        }
        registry
    }
}
