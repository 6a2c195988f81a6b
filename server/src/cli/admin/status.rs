//! `ourdav status`.

use super::{Server, text};
use crate::admin::{Job, Status};
use crate::cli::Ending;

pub(super) async fn run(server: &Server) -> anyhow::Result<Ending> {
    let status: Status = server.run(Job::Status).await?;
    let mut lines = Vec::new();
    for check in &status.checks {
        lines.push(format!("{}: {}", check.subject, check.problem.as_deref().unwrap_or("ok")));
    }
    if let Some(scheduled) = &status.scheduled_backup {
        let good = scheduled.runs.last_good.as_ref();
        let last = good.map_or("none yet".into(), |run| text::time(run.time));
        let running = if scheduled.running { "; one is under way" } else { "" };
        lines.push(format!("Last encrypted backup to {}: {last}{running}", scheduled.destination));
        lines.extend(good.iter().flat_map(|run| &run.warning).map(|it| format!("  warning: {it}")));
        lines.extend(scheduled.left_out.iter().map(|mount| format!("  it leaves out {mount}")));
    }
    for backups in &status.backups {
        let has_runs = backups.runs.last_good.is_some() || backups.runs.last_failed.is_some();
        if status.scheduled_backup.is_some() && !has_runs {
            continue;
        }
        let good = match &backups.runs.last_good {
            Some(run) => format!("{}, to {}", text::time(run.time), run.destination),
            None if backups.is_supported => "none is recorded".into(),
            None => "`ourdav backup` does not take a plain folder".into(),
        };
        lines.push(format!("Backup of {}: {good}", backups.path));
        lines.extend(backups.runs.last_failed.iter().map(|run| {
            let problem = run.problem.as_deref().unwrap_or_default();
            format!("  the run of {} has failed: {problem}", text::time(run.time))
        }));
    }
    server.print(&lines, &status)?;
    Ok(if status.is_healthy { Ending::Done } else { Ending::Flawed })
}
