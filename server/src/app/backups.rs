//! Keeps the schedule of the backups, for as long as the server exists.

use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::response::Response;
use bytesize::ByteSize;

use super::App;
use crate::admin::backups::{self, Occasion};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// Keeps a state that is away from filling the log.
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(10);

impl App {
    pub(super) fn start_backups(self: &Arc<Self>) {
        let keep_schedule = async |app: Weak<Self>| {
            while let Some(app) = app.upgrade() {
                let pause = app.back_up_if_due().await;
                drop(app);
                tokio::time::sleep(pause).await;
            }
        };
        tokio::spawn(keep_schedule(Arc::downgrade(self)));
    }

    /// Gives the time until the next look.
    async fn back_up_if_due(&self) -> Duration {
        let live = self.live();
        let Some(plan) = &live.backup else { return LOOK_INTERVAL };
        match self.state.backups.run(plan, &live.mounts, Occasion::Schedule).await {
            Ok(None) => {}
            Ok(Some(done)) => {
                done.problems
                    .iter()
                    .for_each(|cause| tracing::error!(cause, "the backup is not whole"));
                done.warnings
                    .iter()
                    .for_each(|cause| tracing::warn!(cause, "the backup needs a look"));
                let uploaded = ByteSize(done.uploaded_bytes + done.uploaded_catalog_bytes);
                tracing::info!(number = done.number, %uploaded, "made a backup");
            }
            Err(error) => {
                tracing::error!(cause = format!("{error:#}"), "the backup failed");
                return PAUSE_AFTER_ERROR.min(plan.config.every);
            }
        }
        LOOK_INTERVAL
    }

    pub(super) async fn metrics_response(&self) -> Response {
        let live = self.live();
        let backups = backups::gauges(&self.state.backups, live.backup.as_ref(), &live.mounts);
        self.metrics.response(&live.mounts, backups).await
    }
}
