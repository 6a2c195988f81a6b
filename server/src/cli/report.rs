//! What the commands on a store print, for people and as JSON.

use std::io::Write;

use bytesize::ByteSize;
use serde_json::{Value, json};
use vfs_db::{CheckReport, RestoreReport, RestoreStep, Retention, SnapshotInfo, Stats};

use super::{Ending, times};
use crate::config::StoreSpec;
use crate::stores::Report;

/// The same result as lines and as JSON.
type Printed = (Vec<String>, Value);

/// `state_problems` are the state documents that a backup could not take.
pub(super) fn print(
    report: &Report,
    state_problems: &[String],
    store: &StoreSpec,
    as_json: bool,
) -> anyhow::Result<Ending> {
    let (lines, value) = match report {
        Report::Stats(found) => stats(found),
        Report::Checked(found) => check(found),
        Report::Collected { freed_bytes } => (
            vec![format!("Freed {}.", ByteSize(*freed_bytes))],
            json!({"freed_bytes": freed_bytes}),
        ),
        Report::Created(taken) => snapshot(taken),
        Report::Snapshots(all) => {
            let (lines, values): (Vec<_>, Vec<_>) = all.iter().map(snapshot).unzip();
            (lines.concat(), values.into())
        }
        Report::Deleted(name) => {
            (vec![format!("Deleted the snapshot {name}.")], json!({"deleted": name}))
        }
        Report::Restored(done) => restore(done, store, false),
        Report::Planned(planned) => restore(planned, store, true),
        Report::Purged { entries } => {
            (vec![format!("Erased {entries} earlier states.")], json!({"erased": entries}))
        }
        Report::BackedUp(done) => {
            let mut lines = vec![format!(
                "Copied {}; {} was there already.",
                ByteSize(done.copied_bytes),
                ByteSize(done.reused_bytes)
            )];
            lines.extend((done.mended_chunks > 0).then(|| {
                format!(
                    "{} chunks were damaged or lost in the backup, and were copied again.",
                    done.mended_chunks
                )
            }));
            lines.extend((done.damaged_chunks > 0).then(|| {
                format!(
                    "{} damaged chunks are missing; run `ourdav check {store}`.",
                    done.damaged_chunks
                )
            }));
            lines.extend(state_problems.iter().map(|problem| format!("problem: {problem}")));
            let mut value = json!(done);
            value["state_problems"] = json!(state_problems);
            (lines, value)
        }
    };
    write(&lines, &value, as_json)?;
    let is_flawed = match report {
        Report::Checked(found) => !found.is_clean(),
        Report::BackedUp(done) => done.damaged_chunks > 0,
        Report::Restored(done) => done.steps.iter().any(|(_, step)| *step == RestoreStep::Skip),
        _ => false,
    };
    Ok(if is_flawed || !state_problems.is_empty() { Ending::Flawed } else { Ending::Done })
}

/// Control characters are escaped, so that a file's name cannot drive the terminal.
pub(super) fn write(lines: &[String], value: &Value, as_json: bool) -> std::io::Result<()> {
    let mut out = std::io::stdout().lock();
    if as_json {
        return writeln!(out, "{value}");
    }
    let harmless =
        |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    lines
        .iter()
        .try_for_each(|line| writeln!(out, "{}", line.chars().map(harmless).collect::<String>()))
}

fn retention(rules: Retention) -> String {
    let length = |time: std::time::Duration| match time.as_secs() {
        seconds if seconds % 86_400 == 0 => format!("{}d", seconds / 86_400),
        seconds => format!("{:#}", jiff::SignedDuration::from_secs(seconds as i64)),
    };
    let age = rules
        .age
        .map_or("forever".into(), |age| if age.is_zero() { "off".into() } else { length(age) });
    let limits = [
        rules.versions.map(|count| format!(", at most {count} versions")),
        rules.bytes.map(|bytes| format!(", at most {}", ByteSize(bytes))),
        rules.snapshot_interval.map(|interval| {
            format!("; a snapshot every {}, {} kept", length(interval), rules.snapshots_kept)
        }),
    ];
    age + &limits.into_iter().flatten().collect::<String>()
}

fn stats(stats: &Stats) -> Printed {
    let held = stats.logical_bytes + stats.history_bytes;
    let saving = held.saturating_sub(stats.stored_bytes) as f64 / held.max(1) as f64;
    let lines = vec![
        format!("files      {} in {} folders", stats.files, stats.folders),
        format!("logical    {}", ByteSize(stats.logical_bytes)),
        format!(
            "history    {} in {} earlier states, of which {} only for snapshots",
            ByteSize(stats.history_bytes),
            stats.history_entries,
            ByteSize(stats.snapshot_bytes)
        ),
        format!("stored     {} for both, in {} chunks", ByteSize(stats.stored_bytes), stats.chunks),
        format!("saving     {:.1}%", 100.0 * saving),
        format!("on disk    {}", ByteSize(stats.disk_bytes)),
        format!("snapshots  {}", stats.snapshots),
        format!("retention  {}", retention(stats.retention)),
        format!("earliest   {}", times::show(stats.history_since)),
    ];
    let mut value = json!(stats);
    (value["saving"], value["history_since"], value["retention"]) = (
        json!(saving),
        json!(times::exact(stats.history_since)),
        json!(retention(stats.retention)),
    );
    (lines, value)
}

fn check(report: &CheckReport) -> Printed {
    let mut lines: Vec<_> =
        report.repaired.iter().map(|problem| format!("repaired: {problem}")).collect();
    lines.extend(report.problems.iter().map(|problem| format!("problem: {problem}")));
    lines.extend(report.affected.iter().map(|path| format!("damaged: {path}")));
    lines.extend(report.affected_history.iter().map(|path| format!("damaged in history: {path}")));
    let verdict = if report.is_clean() { "The store is clean." } else { "The store is damaged." };
    lines.push(format!("Read {} in {} chunks. {verdict}", ByteSize(report.bytes), report.chunks));
    let mut value = json!(report);
    value["clean"] = report.is_clean().into();
    (lines, value)
}

fn snapshot(SnapshotInfo { name, taken, is_scheduled, .. }: &SnapshotInfo) -> Printed {
    (
        vec![format!("{name}  {}", times::show(*taken))],
        json!({"name": name, "taken": times::exact(*taken), "scheduled": is_scheduled}),
    )
}

fn restore(report: &RestoreReport, store: &StoreSpec, is_dry_run: bool) -> Printed {
    let word = |step: &RestoreStep| format!("{step:?}").to_lowercase();
    let mut lines: Vec<_> =
        report.steps.iter().map(|(path, step)| format!("{:8} {path}", word(step))).collect();
    lines.push(match (report.count, report.undo) {
        (0, _) => "Nothing differs.".into(),
        (count, Some(undo)) => format!(
            "Made {count} changes in {store}. To undo them, restore the same path --at {}",
            times::exact(undo)
        ),
        (count, None) => format!("Would make {count} changes."),
    });
    let steps: Vec<_> = report
        .steps
        .iter()
        .map(|(path, step)| json!({"path": path, "action": word(step)}))
        .collect();
    (
        lines,
        json!({"dry_run": is_dry_run, "count": report.count, "steps": steps, "undo": report.undo.map(times::exact)}),
    )
}
