//! Runs the backup that the configuration asks for, on one node at a time.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::rules::{RESTORED, Served, StoredRights};
use super::schedule::{self, Claim, Schedule};
use super::{Backups, Plan, documents_in, is_carried};
use crate::access::RightsStore;
use crate::admin::MountedStore;
use crate::admin::state_check::read_whole;
use crate::backup::{self, Contents, Outcome, Source, StateTexts};
use crate::state::{self, Cluster, Documents};

/// How often a run renews its claim.
const HEARTBEAT: Duration = Duration::from_secs(10);

/// Why a run is asked for.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Occasion {
    /// Only if one is due.
    Schedule,
    Command,
    /// It also reads all that it relies on through.
    Rereading,
}

/// How the scheduled backup is doing.
#[derive(Serialize, Deserialize)]
pub(crate) struct Scheduled {
    pub destination: String,
    pub running: bool,
    /// When the next run is due, in RFC 3339; none if now.
    pub next: Option<String>,
    pub left_out: Vec<String>,
    #[serde(flatten)]
    pub runs: Backups,
}

impl Scheduled {
    /// Why the last run failed, or that no good one has come for far too long, as when one hangs.
    pub fn problem(&self, plan: &Plan) -> Option<String> {
        if let Some(run) = &self.runs.last_failed {
            return run.problem.clone();
        }
        let seconds = Timestamp::now().as_second() - self.runs.last_good.as_ref()?.time.as_second();
        let (age, day) = (u64::try_from(seconds).ok()?, 86_400);
        (age > 2 * plan.config.every.as_secs() + day)
            .then(|| format!("the last good one began {} hours ago", age / 3600))
    }
}

/// One node's part in the scheduled backup.
pub(crate) struct Runner {
    documents: Arc<dyn Documents>,
    /// Whether other nodes may run it too.
    is_shared: bool,
    scratch: PathBuf,
    is_running: AtomicBool,
}

/// Clears [`Runner::is_running`].
struct Turn<'a>(&'a AtomicBool);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.store(false, SeqCst);
    }
}

/// A damaged one is begun anew.
fn parse(bytes: Option<Vec<u8>>) -> Schedule {
    bytes.and_then(|bytes| state::decode(&bytes).ok()).unwrap_or_default()
}

fn random_token() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

impl Runner {
    pub fn new(cluster: &impl Cluster, documents: Arc<dyn Documents>) -> Self {
        // The system's folder for temporary files is often in memory.
        let folder = cluster.folder().and_then(|folder| folder.path().ok());
        let scratch = folder.map_or_else(std::env::temp_dir, Into::into);
        Self {
            documents,
            is_shared: cluster.database().is_some(),
            scratch,
            is_running: false.into(),
        }
    }

    /// Whether a claim that is not this process's belongs to one that has gone.
    fn is_abandoned(&self, schedule: &Schedule) -> bool {
        schedule.claim.as_ref().is_some_and(|it| !self.is_shared || !it.is_fresh(Timestamp::now()))
    }

    fn is_due(schedule: &Schedule, plan: &Plan) -> bool {
        let now = Timestamp::now();
        schedule.next(&plan.config, now, &TimeZone::system()).is_none_or(|next| next <= now)
    }

    async fn change<T: Send>(
        &self,
        change: impl Fn(&mut Schedule) -> T + Sync,
    ) -> anyhow::Result<T> {
        let mut result = None;
        let mut update = |bytes| {
            let mut schedule = parse(bytes);
            result = Some(change(&mut schedule));
            Ok(state::encode(&schedule))
        };
        self.documents.update(schedule::DOCUMENT, &mut update).await?;
        result.ok_or_else(|| anyhow!("the schedule was not read"))
    }

    pub async fn status(&self, plan: &Plan) -> anyhow::Result<Scheduled> {
        let was_running = self.is_running.load(SeqCst);
        let mut schedule = parse(self.documents.read(schedule::DOCUMENT).await?);
        if !was_running && !self.is_running.load(SeqCst) && self.is_abandoned(&schedule) {
            schedule.end_interrupted();
        }
        let next = schedule.next(&plan.config, Timestamp::now(), &TimeZone::system());
        Ok(Scheduled {
            destination: plan.config.place.destination.to_string(),
            running: schedule.claim.is_some(),
            next: next.map(|time| time.to_string()),
            left_out: plan.left_out.clone(),
            runs: schedule.runs,
        })
    }

    /// Makes a backup, and records how that went. None if one is under way already, or none is due.
    pub async fn run(
        &self,
        plan: &Plan,
        mounts: &[MountedStore],
        occasion: Occasion,
    ) -> anyhow::Result<Option<Outcome>> {
        let is_wanted = |schedule: &Schedule| {
            schedule.claim.is_none()
                && (occasion != Occasion::Schedule || Self::is_due(schedule, plan))
        };
        let schedule = parse(self.documents.read(schedule::DOCUMENT).await?);
        if !(is_wanted(&schedule) || self.is_abandoned(&schedule))
            || self.is_running.swap(true, SeqCst)
        {
            return Ok(None);
        }
        let (_turn, token) = (Turn(&self.is_running), random_token());
        let destination = plan.config.place.destination.to_string();
        let claim = |schedule: &mut Schedule| {
            if self.is_abandoned(schedule) {
                schedule.end_interrupted();
            }
            if schedule.server.is_empty() {
                schedule.server = random_token();
            }
            let (time, token, destination) = (Timestamp::now(), token.clone(), destination.clone());
            is_wanted(schedule).then(|| {
                schedule.claim = Some(Claim { token, time, destination, seen: time.as_second() });
                schedule.server.clone()
            })
        };
        let Some(server) = self.change(claim).await? else { return Ok(None) };

        let done = tokio::select! {
            done = self.back_up(plan, mounts, server, occasion) => done,
            () = self.keep_claim(&token) => Err(anyhow!("another node has taken the backup over")),
        };
        let joined = |all: &[String]| (!all.is_empty()).then(|| all.join("; "));
        let (problem, warning) = match &done {
            Ok(outcome) => (joined(&outcome.problems), joined(&outcome.warnings)),
            Err(error) => (Some(format!("{error:#}")), None),
        };
        let end = |schedule: &mut Schedule| {
            if schedule.claim.as_ref().is_some_and(|claim| claim.token == token) {
                schedule.end(problem.clone(), warning.clone());
            }
        };
        if let Err(error) = self.change(end).await {
            tracing::warn!("the end of a backup cannot be recorded: {error:#}");
        }
        done.map(Some).map_err(|error| error.context(format!("cannot back up to {destination}")))
    }

    /// Ends only when the claim is no longer that of `token`.
    async fn keep_claim(&self, token: &str) {
        let renew = |schedule: &mut Schedule| {
            let own = schedule.claim.as_mut().filter(|claim| claim.token == token);
            own.map(|claim| claim.seen = Timestamp::now().as_second())
        };
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            if self.is_shared && matches!(self.change(renew).await, Ok(None)) {
                return;
            }
        }
    }

    async fn read_state(&self) -> anyhow::Result<StateTexts> {
        let mut documents = BTreeMap::new();
        for name in self.documents.names().await?.into_iter().filter(|name| is_carried(name)) {
            let read =
                read_whole(&*self.documents, &name).await.map_err(|error| format!("{error:#}"));
            let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned();
            documents.extend(read.transpose().map(|read| (name, read.map(text))));
        }
        Ok(documents)
    }

    async fn back_up(
        &self,
        plan: &Plan,
        mounts: &[MountedStore],
        server: String,
        occasion: Occasion,
    ) -> anyhow::Result<Outcome> {
        let names = self.documents.names().await?;
        let stored = match names.iter().any(|name| name == RightsStore::DOCUMENT) {
            true => StoredRights::Carried,
            false => StoredRights::None,
        };
        let mut sources = Vec::new();
        for (spec, served) in &plan.stores {
            let mount = mounts.iter().find(|mount| mount.spec.as_ref() == Some(spec));
            let db = match mount.map(|mount| &mount.store) {
                Some(store) if store.is_in_place().await => store.db.clone(),
                _ => None,
            };
            let Some(db) = db else { bail!("{spec} is unavailable") };
            if let Some(displaced) = &plan.displaced
                && let Some(documents) = documents_in(spec, Some(&db))?
                && documents.read(RESTORED).await?.is_some()
            {
                bail!(
                    "{spec} is a restored copy that a flag or variable has put in the place of \
                     {displaced}, so it is taken for a rehearsal; if it is none, name it in the configuration"
                );
            }
            let restored = Served { stored: stored.clone(), ..served.clone() }.encode();
            let restored = String::from_utf8(restored)?;
            sources.push(Source { db, mounts: served.mounts.clone(), restored });
        }
        let (scratch, left_out) = (self.scratch.clone(), plan.left_out.clone());
        let ((ask, asked), (answer, answered)) = (oneshot::channel(), oneshot::channel());
        let documents = Box::new(move || {
            let _ = ask.send(());
            answered.blocking_recv().context("the backup was stopped")?
        });
        let give_state = async {
            if asked.await.is_ok() {
                let _ = answer.send(self.read_state().await);
            }
        };
        let contents = Contents { server, scratch, sources, documents, left_out };
        let mut config = plan.config.clone();
        if occasion == Occasion::Rereading {
            config.reread = Duration::from_nanos(1);
        }
        let run = backup::detached(move |stop| backup::run(&config, contents, stop));
        tokio::join!(run, give_state).0
    }
}
