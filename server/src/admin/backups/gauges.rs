//! The age and result of the backups, for the metrics.

use std::time::Duration;

use futures_util::future::join_all;
use jiff::Timestamp;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use tokio::time::timeout;

use super::{Backups, Plan, Runner};
use crate::admin::MountedStore;
use crate::http::url;

/// A record that takes longer is left out, so that the other metrics still arrive.
const READ_TIME: Duration = Duration::from_secs(4);
const GAUGES: [(&str, &str); 3] = [
    ("backup_age_seconds", "Since the last good backup began; since 1970 if there was none"),
    ("backup_failed", "1 if the last run failed, or had to leave something out"),
    ("backup_warning", "1 if the last good run met something that needs a look"),
];

fn values(runs: &Backups) -> [i64; 3] {
    let good = runs.last_good.as_ref();
    [
        Timestamp::now().as_second() - good.map_or(0, |run| run.time.as_second()),
        runs.last_failed.is_some().into(),
        good.is_some_and(|run| run.warning.is_some()).into(),
    ]
}

/// The label `of` is `schedule`, or the mount that `ourdav backup STORE DIR` has been run on.
pub(crate) async fn gauges(
    runner: &Runner,
    plan: Option<&Plan>,
    mounts: &[MountedStore],
) -> Registry {
    let scheduled = async { timeout(READ_TIME, runner.status(plan?)).await.ok()?.ok() };
    let copies = join_all(mounts.iter().map(|mount| timeout(READ_TIME, super::of(mount))));
    let (scheduled, copies) = tokio::join!(scheduled, copies);
    let mut all = Vec::from_iter(scheduled.map(|it| ("schedule".to_owned(), values(&it.runs))));
    for (MountedStore { path, .. }, runs) in mounts.iter().zip(copies) {
        if let Ok(Ok(Some(runs))) = runs
            && (runs.last_good.is_some() || runs.last_failed.is_some())
        {
            // As in a URL, since the encoder escapes nothing in a label.
            all.push((if path.is_root() { "/".into() } else { url::href_of(path) }, values(&runs)));
        }
    }
    let mut registry = Registry::with_prefix("ourdav");
    for (index, (name, help)) in GAUGES.into_iter().enumerate() {
        let family = Family::<[(&'static str, String); 1], Gauge>::default();
        for (label, values) in &all {
            family.get_or_create(&[("of", label.clone())]).set(values[index]);
        }
        registry.register(name, help, family);
    }
    registry
}
