use std::sync::Arc;

use anyhow::{Context, ensure};
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use super::assemble::{self, QuotaTurns, Stores};
use super::state_home::StateHome;
use super::{Usage, announce, logging};
use crate::auth::PasswordHash;
use crate::config::{Config, Flags, TlsSource};
use crate::net::tls::Certified;
use crate::net::{self, Address, Listener, Tls};
use crate::random;
use crate::service::Service;
use crate::site::LiveConfig;
use crate::state::Documents;
use crate::stores::DiskRecords;

struct Running {
    store: Option<String>,
    flags: Flags,
    /// As the server was started; some of it cannot change.
    first: Config,
    home: StateHome,
    disks: DiskRecords,
    stores: Stores,
    documents: Arc<dyn Documents>,
    turns: QuotaTurns,
    service: Arc<Service>,
    tls: Option<Tls>,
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
    let config = Config::load(store.as_deref(), &flags).map_err(Usage)?;
    let _log = logging::start(config.log_format, "info");
    let descriptors = getrlimit(Resource::Nofile);
    let _ = setrlimit(
        Resource::Nofile,
        rustix::process::Rlimit { current: descriptors.maximum, ..descriptors },
    );

    let disks = StateHome::check_disk(&config)?;
    let stores = assemble::open_stores(&config, &Stores::new(), &disks).await?;
    let home = StateHome::of(&config)?;
    let state = home.occupy(config.durability, &stores)?;
    assemble::remember_disks(&config, &stores, &disks).await?;
    let turns = QuotaTurns::new(state.cluster_state.as_ref());
    let documents = state.documents.clone();
    let live = assemble::live(&config, &stores, documents.clone(), &turns).map_err(Usage)?;
    let certified = certify(&config, &documents, &home).await.map_err(Usage)?;
    let bind = |address| {
        Listener::bind(address, &config.listen)
            .with_context(|| format!("cannot listen on {address}"))
    };
    let listeners = config.listen.iter().map(bind).collect::<anyhow::Result<Vec<_>>>()?;
    assemble::store_retention(&config, &stores).await?;
    // Last, so that no failure can come between storing the password and showing it.
    let password = make_first_user(&live).await?;
    let addresses = listeners.iter().map(Listener::address).collect::<Result<Vec<_>, _>>()?;
    announce::announce(&config, &addresses, &home, certified.as_ref(), password);

    let (service, tls) = (Arc::new(Service::new(live, state)), certified.map(Tls::new));
    for problem in service.state_check.problems().await {
        tracing::error!("{problem}");
    }
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let serving = tokio::spawn(net::serve(listeners, service.clone(), tls.clone(), async {
        stopped.await.unwrap_or_default()
    }));
    let mut running = Running {
        store,
        flags,
        first: config,
        home,
        disks,
        stores,
        documents,
        turns,
        service,
        tls,
    };
    loop {
        tokio::select! {
            _ = hangup.recv() => match running.reload().await {
                Ok(()) => tracing::info!("reloaded"),
                Err(error) => tracing::error!(cause = format!("{error:#}"), "the reload failed; the old settings stay"),
            },
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    tracing::info!("stopping once the requests under way are done");
    drop(stop);
    tokio::select! { served = serving => Ok(served?), _ = terminate.recv() => Ok(()), _ = interrupt.recv() => Ok(()) }
}

impl Running {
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
                c.policy.max_connections,
            )
        };
        if fixed(&config) != fixed(first) {
            tracing::warn!(
                "listen, state, no_sync, log_format and connections change only with a restart"
            );
        }
        if StateHome::of(&config).is_ok_and(|new| new != *home) {
            tracing::warn!(
                "after a restart, stored users will be looked for elsewhere; set state = \"{home}\""
            );
        }
        config.durability = first.durability;
        config.state.clone_from(&first.state);
        if home.folder().is_some() {
            // A store must not be opened anew while the users and locks are those of the old one.
            self.documents.names().await?;
        }
        let stores = assemble::open_stores(&config, &self.stores, &self.disks).await?;
        assemble::remember_disks(&config, &stores, &self.disks).await?;
        let live = assemble::live(&config, &stores, self.documents.clone(), &self.turns)?;
        let certified = certify(&config, &self.documents, home).await?;
        assemble::store_retention(&config, &stores).await?;

        self.service.replace_site(live);
        self.stores = stores;
        if let Some((tls, certified)) = self.tls.as_ref().zip(certified) {
            tls.replace(certified);
        }
        Ok(())
    }
}

async fn certify(
    config: &Config,
    documents: &Arc<dyn Documents>,
    home: &StateHome,
) -> anyhow::Result<Option<Certified>> {
    let mut names = match &config.tls {
        None => return Ok(None),
        Some(TlsSource::Files { certificate, key }) => {
            return Certified::read(certificate, key).map(Some);
        }
        Some(TlsSource::SelfSigned { names }) => names.clone(),
    };
    if names.is_empty() {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        names.extend([format!("{host}.local"), host]);
    }
    names.extend(["localhost", "127.0.0.1", "::1"].map(String::from));
    names.extend(config.listen.iter().filter_map(|address| match address {
        Address::Tcp(address) if !address.ip().is_unspecified() && !address.ip().is_loopback() => {
            Some(address.ip().to_string())
        }
        _ => None,
    }));
    let (certified, pem) = Certified::self_signed(documents.clone(), &names).await?;
    if let Some(folder) = home.folder() {
        std::fs::write(folder.join(announce::CERTIFICATE_FILE), pem)?;
    }
    Ok(Some(certified))
}

/// With no way in at all, stores `admin` and returns the password.
async fn make_first_user(live: &LiveConfig) -> anyhow::Result<Option<String>> {
    let accounts = &live.accounts;
    if live.admits_anonymous
        || !accounts.configured.is_empty()
        || accounts.htpasswd.is_some()
        || !accounts.stored.get().await?.users.is_empty()
    {
        return Ok(None);
    }
    let (password, mut is_first) = (random::password(4), false);
    let hash = PasswordHash::argon2id(&password)?;
    let add = |stored: &mut crate::auth::stored::StoredUsers| {
        // Another node may have been faster.
        is_first = stored.users.is_empty();
        stored.users.extend(is_first.then(|| ("admin".to_owned(), hash.clone())));
        Ok(())
    };
    accounts.stored.update(add).await?;
    Ok(is_first.then_some(password))
}
