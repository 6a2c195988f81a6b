//! `ourdav backup` and its subcommands.

mod args;
mod configuration;
mod plain;
mod restore;

use std::path::Path;

use anyhow::Context;
use bytesize::ByteSize;
use serde_json::json;

pub(super) use self::args::Backup;
use self::args::{Command, Reading};
use super::manage::{parse_store, progress_bar};
use super::{Ending, admin, report, times};
use crate::admin::Job;
use crate::admin::backups::{Occasion, Served};
use crate::app::StateHome;
use crate::backup::{self, Key, Outcome, Repository, number_of};

pub(super) async fn run(
    Backup { command, store, folder, output }: Backup,
) -> anyhow::Result<Ending> {
    match command {
        None => {
            let store = parse_store(&store.unwrap_or_default(), &output)?;
            plain::back_up(&store, folder.unwrap_or_default(), output.json).await
        }
        Some(Command::Key { file }) => make_key(&file),
        Some(Command::Run { reread, scope }) => {
            let occasion = if reread { Occasion::Rereading } else { Occasion::Command };
            let bar = progress_bar(None)?;
            let done = admin::run_job(&scope, Job::Backup(occasion)).await?;
            drop(bar);
            print_outcome(&done, scope.json)
        }
        Some(Command::List(reading)) => list(reading).await,
        Some(Command::Verify(reading)) => verify(reading).await,
        Some(Command::Restore(arguments)) => restore::run(arguments).await,
        Some(Command::ForgetRules(target)) => {
            let store = parse_store(&target.store, &target.output)?;
            let home = StateHome::inside(&store).filter(|it| it.folder().is_none_or(Path::is_dir));
            let home =
                home.with_context(|| format!("{store} is not a store that carries rules"))?;
            Served::forget(&*home.documents().await?).await?;
            let line = format!(
                "{store} is now served under whatever rules the configuration has, or none."
            );
            report::write(&[line], &json!({"forgotten": true}), target.output.json)?;
            Ok(Ending::Done)
        }
    }
}

fn make_key(file: &Path) -> anyhow::Result<Ending> {
    let shown = file.display();
    let key =
        Key::generate(file).with_context(|| format!("cannot write a new key into {shown}"))?;
    println!(
        "Wrote the key {} into {shown}.\n\n\
         Copy that file to a place away from this machine now, such as a password manager or a sheet\n\
         of paper. Without it, nobody can restore the backups. With it, anybody who gets them can read them.\n\
         Only its owner may read the file, and that must be the user who runs the server.",
        key.fingerprint()
    );
    Ok(Ending::Done)
}

fn labelled<'a>(label: &'a str, all: &'a [String]) -> impl Iterator<Item = String> + 'a {
    all.iter().map(move |text| format!("{label}: {text}"))
}

fn ending(is_flawed: bool) -> Ending {
    if is_flawed { Ending::Flawed } else { Ending::Done }
}

fn print_outcome(done: &Outcome, as_json: bool) -> anyhow::Result<Ending> {
    let mut lines = vec![format!(
        "Made backup {}. Stored {} of content and {} of the catalog; {} was there already.",
        done.number,
        ByteSize(done.uploaded_bytes),
        ByteSize(done.uploaded_catalog_bytes),
        ByteSize(done.reused_bytes),
    )];
    lines.extend((done.expired > 0).then(|| format!("{} old backups have expired.", done.expired)));
    lines.extend(labelled("not in the backup", &done.left_out));
    lines.extend(labelled("problem", &done.problems).chain(labelled("warning", &done.warnings)));
    report::write(&lines, &json!(done), as_json)?;
    Ok(ending(!done.problems.is_empty() || !done.warnings.is_empty()))
}

async fn list(Reading { source, config, json }: Reading) -> anyhow::Result<Ending> {
    let place = source.place(config)?;
    let (lines, values, is_flawed) = backup::detached(move |stop| {
        let (repository, mut lines, mut values) = (Repository::open(&place, stop)?, vec![], vec![]);
        let mut is_flawed = false;
        for name in repository.names()? {
            let number = number_of(&name).unwrap_or_default();
            let Some(manifest) = repository.manifest_if_whole(&name)? else {
                lines.push(format!("{number:6}  {name} is damaged"));
                values.push(json!({"number": number, "problems": [format!("{name} is damaged")]}));
                is_flawed = true;
                continue;
            };
            let bytes: u64 = manifest.stores.iter().map(|store| store.bytes).sum();
            let mounts = manifest.stores.iter().flat_map(|store| &store.mounts);
            let mounts: Vec<_> = mounts.map(|path| path.as_str()).collect();
            let time = times::show(manifest.time.try_into()?);
            lines.push(format!("{number:6}  {time}  {} at {}", ByteSize(bytes), mounts.join(", ")));
            lines.extend(labelled("        problem", &manifest.problems));
            values.push(json!({
                "number": number, "time": manifest.time.to_string(), "bytes": bytes, "mounts": mounts,
                "left_out": manifest.left_out, "problems": manifest.problems,
            }));
        }
        Ok((lines, values, is_flawed))
    })
    .await?;
    report::write(&lines, &json!(values), json)?;
    Ok(ending(is_flawed))
}

async fn verify(Reading { source, config, json }: Reading) -> anyhow::Result<Ending> {
    let (place, bar) = (source.place(config)?, progress_bar(None)?);
    let verify = move |stop| Repository::open(&place, stop)?.verify(&|bytes| bar.inc(bytes));
    let (findings, mut lines, mut values) = (backup::detached(verify).await?, vec![], vec![]);
    for (name, problems) in &findings {
        let number = number_of(name).unwrap_or_default();
        lines.push(format!(
            "Backup {number} is {}.",
            if problems.is_empty() { "whole" } else { "damaged" }
        ));
        lines.extend(labelled("  problem", problems));
        values.push(json!({"number": number, "problems": problems}));
    }
    if findings.last().is_some_and(|(_, problems)| !problems.is_empty()) {
        lines.push(
            "If the store is still there, `ourdav backup run --reread` makes a whole one.".into(),
        );
    }
    report::write(&lines, &json!(values), json)?;
    Ok(ending(findings.iter().any(|(_, problems)| !problems.is_empty())))
}
