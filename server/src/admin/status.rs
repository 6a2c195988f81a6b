//! How the server is doing: health with its causes, and backups.

use serde::{Deserialize, Serialize};
use vfs_core::VfsPath;

use super::Storage;
use super::backups::{self, Backups, Scheduled};
use super::health::{Problems, find_problems};

/// All that an administrator should know at a glance.
#[derive(Serialize, Deserialize)]
pub(crate) struct Status {
    #[serde(rename = "healthy")]
    pub is_healthy: bool,
    /// Of the server that was asked.
    pub version: String,
    pub checks: Vec<Check>,
    pub backups: Vec<MountBackups>,
    /// None unless the configuration has `[backup]`.
    pub scheduled_backup: Option<Scheduled>,
}

/// One thing that has to work.
#[derive(Serialize, Deserialize)]
pub(crate) struct Check {
    pub subject: String,
    /// None if it works.
    pub problem: Option<String>,
}

/// The backups of one mount.
#[derive(Serialize, Deserialize)]
pub(crate) struct MountBackups {
    pub path: VfsPath,
    pub store: String,
    /// False where `ourdav backup` cannot be used, as for a plain folder.
    #[serde(rename = "supported")]
    pub is_supported: bool,
    #[serde(flatten)]
    pub runs: Backups,
}

impl Storage<'_> {
    /// It never fails, since it is needed most when something does.
    pub async fn status(&self) -> Status {
        let Problems { mounts, state } = find_problems(self.mounts, self.state_check).await;
        let (mut checks, mut backups) = (Vec::new(), Vec::new());
        let mut check = |subject: String, problem| checks.push(Check { subject, problem });
        for (mount, problem) in self.mounts.iter().zip(mounts) {
            let (path, is_working) = (mount.path.clone(), problem.is_none());
            check(format!("Storage at {path}"), problem);
            // Storage that does not answer would hold up the page that says so.
            if !is_working {
                continue;
            }
            match backups::of(mount).await {
                Ok(runs) => {
                    let (is_supported, runs) = (runs.is_some(), runs.unwrap_or_default());
                    backups.push(MountBackups { path, store: mount.label(), is_supported, runs });
                }
                Err(error) => {
                    check(format!("Record of the backups of {path}"), Some(format!("{error:#}")));
                }
            }
        }
        let mut scheduled_backup = None;
        // Its record lies in the state, which must not hold up this page either.
        if let Some(plan) = self.backup.filter(|_| state.is_empty()) {
            let status = self.backup_runner.status(plan).await;
            let problem = match &status {
                Ok(status) => status.problem(plan),
                Err(error) => Some(format!("{error:#}")),
            };
            check("Scheduled backup".into(), problem);
            scheduled_backup = status.ok();
        }
        check(
            "Users, rights, links and locks".into(),
            (!state.is_empty()).then(|| state.join("; ")),
        );
        let failure = "it cannot be written; see the server's log";
        check("Audit trail".into(), self.people.audit.is_failing().then(|| failure.into()));
        checks.extend(self.vitals.checks());
        let is_healthy = checks.iter().all(|check| check.problem.is_none());
        Status {
            is_healthy,
            version: env!("CARGO_PKG_VERSION").into(),
            checks,
            backups,
            scheduled_backup,
        }
    }
}
