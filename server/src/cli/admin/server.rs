//! How a command gets at a server's state and stores, whether or not that server runs.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::Scope;
use crate::access::Policy;
use crate::admin::{Job, People, Profile};
use crate::app::assemble::{self, Stores};
use crate::app::{App, StateHome, jobs};
use crate::audit::Actor;
use crate::auth::stored::StoredUsers;
use crate::auth::{Htpasswd, roster};
use crate::cli::{Usage, report};
use crate::config::{Config, Flags, Place};
use crate::shares::Shares;
use crate::stores::check_outside_stores;

/// The server that a command is for.
pub(super) struct Server {
    pub home: StateHome,
    pub people: People,
    pub profile: Option<Profile>,
    pub prints_json: bool,
    /// With the rules that the server last ran with.
    config: Config,
    /// A node of the command's own, if there is no server to ask.
    stand_in: OnceCell<Arc<App>>,
}

/// Refuses a state folder that is not there, unless the command `may_make` it in a place that is.
fn check_state_folder(home: &StateHome, config: &Config, may_make: bool) -> anyhow::Result<()> {
    let Some(folder) = home.folder() else { return Ok(()) };
    ensure!(
        may_make || folder.is_dir(),
        "no server has its state in {home}; give the same --config, --store or --state as to the server"
    );
    if let Some(store) = folder.parent().filter(|_| home.is_in(config)) {
        ensure!(
            std::path::absolute(store)?.parent().is_none_or(Path::is_dir),
            "the folder that would hold db:{} does not exist; is its disk mounted?",
            store.display()
        );
        check_outside_stores(store)?;
    }
    Ok(())
}

/// Refuses to begin the default store, since the server that is meant usually runs somewhere else.
fn check_store_meant(scope: &Scope, home: &StateHome) -> anyhow::Result<()> {
    let Place { config, mount, state, .. } = &scope.place;
    let is_named =
        config.is_some() || state.is_some() || scope.store.is_some() || !mount.is_empty();
    ensure!(
        is_named || home.folder().and_then(Path::parent).is_none_or(Path::exists),
        "there is no ourdav-data here; give the same --config, --store or --state as to the server, \
         or --store db:ourdav-data to begin a new store"
    );
    Ok(())
}

impl Server {
    /// Only a command that `may_come_first`, before any start of the server, makes a state folder.
    /// Only one that `sets_password` needs the htpasswd file, which might overrule that password.
    pub async fn open(
        scope: &Scope,
        may_come_first: bool,
        sets_password: bool,
    ) -> anyhow::Result<Self> {
        let flags = Flags { place: scope.place.clone(), ..Flags::default() };
        let mut config = Config::load(scope.store.as_deref(), &flags).map_err(Usage)?;
        StateHome::check_disk(&config)?;
        let home = StateHome::of(&config)?;
        if may_come_first {
            check_store_meant(scope, &home).map_err(Usage)?;
        }
        check_state_folder(&home, &config, may_come_first)?;
        let (documents, audit) = home.open_shared().await?;
        let profile = Profile::read(&*documents).await.unwrap_or_else(|error| {
            tracing::warn!(
                "going by the given configuration, since server.json is damaged: {error:#}"
            );
            None
        });
        if let Some(Profile { rights, audit_keep, .. }) = &profile {
            (config.settings.rules, config.settings.audit_keep) =
                (rights.rules.clone(), *audit_keep);
            (config.home_quota, config.user_quotas) =
                (rights.home_quota, rights.user_quotas.clone());
        }
        let htpasswd = match config.htpasswd.as_deref().map(Htpasswd::open).transpose() {
            Err(error) if !sets_password => {
                eprintln!(
                    "The htpasswd file cannot be read, so it may define more users than the server \
                     has recorded: {error:#}"
                );
                None
            }
            opened => opened?,
        };
        let people = People {
            actor: Actor::command(),
            stored: StoredUsers::document(documents.clone()).into(),
            external: roster::externals(&config.users, "the configuration file", htpasswd.as_ref())
                .await,
            policy: Policy::open(documents.clone(), &config),
            shares: Shares::new(documents).into(),
            audit,
            audit_keep: config.settings.audit_keep,
        };
        Ok(Self {
            home,
            people,
            profile,
            prints_json: scope.json,
            config,
            stand_in: OnceCell::new(),
        })
    }

    /// Has the server that holds the state folder run a job. With none, and in a cluster, the command
    /// runs it as a node of its own.
    pub async fn run<T: DeserializeOwned>(&self, job: Job) -> anyhow::Result<T> {
        let answer = match self.home.folder() {
            Some(folder) => jobs::send(folder, &job).await?,
            None => None,
        };
        let value: Value = match answer {
            Some(answer) => answer?,
            None => self.stand_in.get_or_try_init(|| self.stand_in()).await?.run_job(job).await?,
        };
        serde_json::from_value(value)
            .context("the command and the server may be different releases")
    }

    async fn stand_in(&self) -> anyhow::Result<Arc<App>> {
        let mounts = Profile::of(&self.config, None).mounts;
        if self.profile.as_ref().is_some_and(|profile| profile.mounts != mounts) {
            let cause = "the server last ran with other stores; give the same --config, --store and --mount";
            return Err(Usage(anyhow!(cause)).into());
        }
        let state = self.home.join().await?;
        let mut stores = Stores::new();
        for mount in &self.config.mounts {
            if !stores.contains_key(&mount.store) {
                stores.insert(
                    mount.store.clone(),
                    mount.store.reach(false).await?.into_open().into(),
                );
            }
        }
        Ok(App::new(assemble::live_config(&self.config, &stores, &state)?, state))
    }

    /// Prints a result, as lines or as JSON.
    pub fn print(&self, lines: &[String], value: &impl Serialize) -> anyhow::Result<()> {
        Ok(report::write(lines, &json!(value), self.prints_json)?)
    }
}
