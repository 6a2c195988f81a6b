//! `ourdav serve`: the start, reloads and the stop.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::future::OptionFuture;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Semaphore;

use super::announce::Administrator;
use super::{Usage, announce, logging};
use crate::admin::Profile;
use crate::app::assemble::{self, Stores};
use crate::app::certificate::{Certificate, Keeper};
use crate::app::{App, HomesNote, LiveConfig, RestoredRules, ServerState, StateHome};
use crate::config::{Address, Config, Flags};
use crate::net::Listener;
use crate::stores::DiskRecords;

const MOUNT_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A server that has started, with what a reload needs.
struct Running {
    store: Option<String>,
    flags: Flags,
    /// As the server was started; some of it cannot change.
    first: Config,
    addresses: Vec<Address>,
    home: StateHome,
    disks: DiskRecords,
    /// Those that are mounted, and those that earlier requests still use.
    stores: Stores,
    store_buffers: Arc<Semaphore>,
    app: Arc<App>,
    keeper: Option<Keeper>,
    homes: HomesNote,
    restored: RestoredRules,
}

/// Runs on the main thread, where blocking holds up no request.
pub(super) async fn serve(store: Option<String>, flags: Flags) -> anyhow::Result<()> {
    let [mut hangup, mut terminate, mut interrupt] = [
        signal(SignalKind::hangup())?,
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    ];
    // Left alone, a file over the size limit of the process would end it.
    let _file_too_large = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
    let mut config = Config::load(store.as_deref(), &flags).map_err(Usage)?;
    let _log = logging::start(config.log_format, "info");
    let descriptors = getrlimit(Resource::Nofile);
    let _ = setrlimit(
        Resource::Nofile,
        rustix::process::Rlimit { current: descriptors.maximum, ..descriptors },
    );

    let disks = StateHome::check_disk(&config)?;
    let store_bytes = config.settings.memory.for_stores().min(Semaphore::MAX_PERMITS);
    let store_buffers = Arc::new(Semaphore::new(store_bytes));
    let stores = assemble::open_stores(&config, &Stores::new(), &disks, &store_buffers).await?;
    let home = StateHome::of(&config)?;
    let mut restored = RestoredRules::default();
    restored.apply(&mut config, &stores, &home).await.map_err(Usage)?;
    let state = home.occupy(config.durability, &stores)?;
    assemble::remember_disks(&config, &stores, &disks).await?;
    let live = assemble::live_config(&config, &stores, &state).map_err(Usage)?;
    let certificate = Certificate::load(&config, &state).await.map_err(Usage)?;
    let bind = |address| {
        Listener::bind(address, &config.listen)
            .with_context(|| format!("cannot listen on {address}"))
    };
    let listeners = config.listen.iter().map(bind).collect::<anyhow::Result<Vec<_>>>()?;
    assemble::store_retention(&config, &stores).await?;
    if config.users.is_empty() && config.htpasswd.is_none() {
        live.views.policy.set_first_rights().await?;
    }
    let addresses = listeners.iter().map(Listener::address).collect::<Result<Vec<_>, _>>()?;
    record_profile(&config, &addresses, &state).await;
    restored.record(&config, &stores, &home).await;
    // Last, so that no failure can come between storing the password and showing it.
    let password = match live.views.admits_anonymous {
        true => None,
        false => live.accounts.make_first_user().await?,
    };
    warn_of_idle_rules(&live).await;
    let app = App::new(live, state);
    let administrator = match password {
        Some(password) => Administrator::New(password),
        // State that cannot be read is reported below.
        None if app.has_administrator().await.unwrap_or(true) => Administrator::Known,
        None => Administrator::Nobody,
    };
    let jobs = home.folder().map(|folder| app.listen_for_jobs(folder)).transpose();
    let _jobs =
        jobs.inspect_err(|error| tracing::warn!(%error, "some commands cannot reach this server"));
    let to_trust = certificate.as_ref().and_then(Certificate::to_trust).map(String::from);
    let keeper = certificate.map(|it| Keeper::start(it, app.clone(), home.folder()));
    let keeper = OptionFuture::from(keeper).await;
    announce::announce((&config, &stores), &addresses, &home, to_trust.as_deref(), administrator);

    let tls = keeper.as_ref().map(Keeper::tls);
    for problem in app.state.check.problems().await {
        tracing::error!("{problem}");
    }
    let mut homes = HomesNote::new(&config);
    homes.renew(&app, &stores).await;
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let serving = tokio::spawn(
        app.clone().serve(listeners, tls, async { stopped.await.unwrap_or_default() }),
    );
    let mut running = Running {
        store,
        flags,
        first: config,
        addresses,
        home,
        disks,
        stores,
        store_buffers,
        app,
        keeper,
        homes,
        restored,
    };
    loop {
        tokio::select! {
            () = tokio::time::sleep(MOUNT_CHECK_INTERVAL) => {
                assemble::close_unused(&mut running.stores).await;
                running.notice_new_disks().await;
                running.homes.renew(&running.app, &running.stores).await;
            }
            _ = hangup.recv() => running.reload_and_report().await,
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    tracing::info!("stopping once the requests under way are done");
    drop(stop);
    tokio::select! { served = serving => Ok(served?), _ = terminate.recv() => Ok(()), _ = interrupt.recv() => Ok(()) }
}

/// Tells commands how this server runs. It can serve without that.
async fn record_profile(config: &Config, addresses: &[Address], state: &ServerState) {
    let profile = Profile::of(config, announce::url(config, addresses));
    if let Err(error) = profile.record(&*state.documents, &state.audit).await {
        tracing::warn!("commands may go by an earlier configuration: {error:#}");
    }
}

async fn warn_of_idle_rules(live: &LiveConfig) {
    live.idle_rules().await.iter().for_each(|warning| tracing::warn!("{warning}"));
}

impl Running {
    /// Records the disks that have been mounted inside a served folder since the start.
    async fn notice_new_disks(&self) {
        for (spec, store) in self.stores.iter().filter(|(_, store)| store.have_mounts_changed()) {
            if let Some(folder) = spec.folder()
                && store.is_in_place().await
                && let Err(error) = store.remember(folder, &self.disks).await
            {
                tracing::warn!("{error:#}");
            }
        }
    }

    async fn reload_and_report(&mut self) {
        let failure = self.reload().await.err().map(|error| format!("{error:#}"));
        self.app.vitals().set_reload_failure(failure.clone());
        match failure {
            None => tracing::info!("reloaded"),
            Some(cause) => tracing::error!(cause, "the reload failed; the old settings stay"),
        }
    }

    async fn reload(&mut self) -> anyhow::Result<()> {
        let mut config = Config::load(self.store.as_deref(), &self.flags)?;
        let (first, home) = (&self.first, &self.home);
        ensure!(
            config.tls.is_some() == first.tls.is_some(),
            "turning TLS on or off needs a restart"
        );
        let fixed = |c: &Config| {
            (
                c.listen.clone(),
                c.state.clone(),
                c.durability,
                c.log_format,
                c.settings.max_connections,
                c.settings.memory,
            )
        };
        if fixed(&config) != fixed(first) {
            tracing::warn!(
                "listen, state, no_sync, log_format, connections and memory change only with a restart"
            );
        }
        if StateHome::of(&config).is_ok_and(|new| new != *home) {
            tracing::warn!(
                "after a restart, stored users will be looked for elsewhere; set state = \"{home}\""
            );
        }
        config.durability = first.durability;
        config.state.clone_from(&first.state);
        config.listen.clone_from(&first.listen);
        if home.folder().is_some() {
            // A store must not be opened anew while the users and locks are those of the old one.
            self.app.state.documents.names().await?;
        }
        let stores =
            assemble::open_stores(&config, &self.stores, &self.disks, &self.store_buffers).await?;
        assemble::remember_disks(&config, &stores, &self.disks).await?;
        self.restored.apply(&mut config, &stores, home).await?;
        let live = assemble::live_config(&config, &stores, &self.app.state)?;
        let certificate = Certificate::load(&config, &self.app.state).await?;
        assemble::store_retention(&config, &stores).await?;

        warn_of_idle_rules(&live).await;
        self.app.reconfigure(live).await;
        record_profile(&config, &self.addresses, &self.app.state).await;
        self.restored.record(&config, &stores, home).await;
        self.stores.extend(stores);
        self.homes = HomesNote::new(&config);
        self.homes.renew(&self.app, &self.stores).await;
        assemble::close_unused(&mut self.stores).await;
        if let Some((keeper, certificate)) = self.keeper.as_mut().zip(certificate) {
            keeper.replace(certificate).await;
        }
        Ok(())
    }
}
