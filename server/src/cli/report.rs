//! What the commands on a store print, for people and as JSON.

use std::io::Write;

use bytesize::ByteSize;
use serde_json::{Value, json};
use vfs_core::history::{HistorySize, Purged, RestoreReport, RestoreStep, Retention};
use vfs_db::{BucketStatus, CheckReport, SnapshotInfo, Stats};

use super::{Ending, times};
use crate::config::StoreSpec;
use crate::stores::{FolderStats, Report};

const LISTED_FOLDERS: usize = 30;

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
        Report::Stats(found, size) => with_history(stats(found), size),
        Report::FolderStats(found, size) => with_history(folder_stats(found), size),
        Report::Checked(found) => check(found),
        Report::Collected { freed_bytes, bucket } => {
            let line = format!("Freed {}.", ByteSize(*freed_bytes));
            with_bucket((vec![line], json!({"freed_bytes": freed_bytes})), bucket.as_ref())
        }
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
        Report::Purged { purged, is_dry_run, bucket } => {
            with_bucket(purge(purged, *is_dry_run), bucket.as_ref())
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
        Report::Restored(done) => done.left_alone > 0,
        Report::Collected { bucket, .. } | Report::Purged { bucket, .. } => {
            bucket.as_ref().is_some_and(|bucket| bucket.is_fenced)
        }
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

pub(super) fn retention(rules: Retention) -> String {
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

fn folder_stats(stats: &FolderStats) -> Printed {
    let FolderStats { files, folders, logical_bytes, history } = stats;
    let (bytes, since) = history.as_ref().map_or((0, None), |it| (it.bytes, it.since));
    let rules = retention(history.as_ref().map_or(Retention::OFF, |it| it.retention));
    let mut lines = vec![
        format!("files      {files} in {folders} folders"),
        format!("logical    {}", ByteSize(*logical_bytes)),
        format!(
            "history    {}",
            history.as_ref().map_or("none".into(), |_| ByteSize(bytes).to_string())
        ),
    ];
    if let Some(since) = since {
        lines.extend([format!("retention  {rules}"), format!("earliest   {}", times::show(since))]);
    }
    let value = json!({
        "files": files, "folders": folders, "logical_bytes": logical_bytes, "history_bytes": bytes,
        "history_since": since.map(times::exact), "retention": since.map(|_| rules),
    });
    (lines, value)
}

/// Adds how much history each folder has, the largest first.
fn with_history((mut lines, mut value): Printed, size: &HistorySize) -> Printed {
    let mut folders: Vec<_> = size.by_folder.iter().collect();
    folders.sort_by_key(|(_, bytes)| std::cmp::Reverse(**bytes));
    lines.extend((!folders.is_empty()).then(|| "history by folder".into()));
    let line =
        |(path, bytes): &(_, &u64)| format!("  {:>10}  {path}", ByteSize(**bytes).to_string());
    lines.extend(folders.iter().take(LISTED_FOLDERS).map(line));
    if let more @ 1.. = folders.len().saturating_sub(LISTED_FOLDERS) {
        lines.push(format!("  and {more} more, which --json lists"));
    }
    value["history_by_folder"] = json!(size.by_folder);
    (lines, value)
}

/// Adds what keeps erased content in the bucket.
fn with_bucket((mut lines, mut value): Printed, bucket: Option<&BucketStatus>) -> Printed {
    let Some(bucket) = bucket else { return (lines, value) };
    let (waiting, seconds) = (ByteSize(bucket.waiting_bytes), bucket.delete_after.as_secs());
    if bucket.is_fenced {
        lines.push(format!(
            "Nothing is deleted from the bucket, where {waiting} waits, because another copy of \
             this database has used it."
        ));
    } else if bucket.waiting_bytes > 0 {
        lines.push(format!(
            "{waiting} is still in the bucket. A node or `ourdav gc` deletes it once it has waited \
             for {:#}, which delete_after in the URL sets.",
            jiff::SignedDuration::from_secs(seconds as i64)
        ));
    }
    lines.extend(bucket.keeps_versions.then(|| {
        "The bucket keeps versions, so what is deleted stays there until a lifecycle rule of the \
         bucket expires earlier versions."
            .into()
    }));
    value["bucket"] = json!({
        "waiting_bytes": bucket.waiting_bytes, "delete_after_seconds": seconds,
        "fenced": bucket.is_fenced, "keeps_versions": bucket.keeps_versions,
    });
    (lines, value)
}

fn purge(purged: &Purged, is_dry_run: bool) -> Printed {
    let Purged { entries, bytes, paths, .. } = purged;
    // After a real purge, the names would only end up in a terminal's or a job's log.
    let listed = paths.iter().filter(|_| is_dry_run);
    let mut lines: Vec<_> = listed.map(|(path, count)| format!("{count:6}  {path}")).collect();
    let verb = if is_dry_run { "Would erase" } else { "Erased" };
    lines.push(format!("{verb} {entries} earlier states, with {}.", ByteSize(*bytes)));
    let mut value = json!({"dry_run": is_dry_run, "erased": entries, "bytes": bytes});
    if is_dry_run {
        value["paths"] = json!(paths);
    }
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
    for (step, why) in [
        (
            RestoreStep::Skip,
            "history does not hold the earlier state, or could not keep the present one",
        ),
        (RestoreStep::Unknown, "another program has changed it, which history does not record"),
        (RestoreStep::Refused, "it could not be changed"),
    ] {
        if report.steps.iter().any(|(_, it)| *it == step) {
            lines.push(format!("\"{}\" leaves a path as it is: {why}.", word(&step)));
        }
    }
    lines.push(match (report.changes(), report.undo) {
        (0, _) if report.left_alone > 0 => "Nothing else differs.".into(),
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
        json!({"dry_run": is_dry_run, "count": report.count, "left_alone": report.left_alone, "steps": steps, "undo": report.undo.map(times::exact)}),
    )
}
