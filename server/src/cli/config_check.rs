//! `ourdav config check`: goes through the steps of a start, on a copy of the state.

use std::io::{ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow};
use rustix::fs::{Access, access};
use vfs_core::MemoryFs;

use super::{Usage, announce, logging};
use crate::admin::Profile;
use crate::app::assemble::{self, Stores};
use crate::app::certificate::Certificate;
use crate::app::{RestoredRules, ServerState, StateHome, jobs};
use crate::config::{Address, Config, Flags, LogFormat, StoreSpec};
use crate::net::Listener;
use crate::state::{Documents, SingleNode, StateFolder};
use crate::stores::{DiskRecords, OpenStore, StoreClient, Trial, check_writable};

/// A check under way, with what it has found so far.
#[derive(Default)]
struct Check {
    /// Each of these would stop a start or a reload.
    problems: Vec<String>,
    warnings: Vec<String>,
    /// The folders of the stores that some server has open.
    served: Vec<PathBuf>,
}

/// Whether a server runs with the state that is being checked.
enum Running {
    No,
    /// With how it was configured, unless it is of an earlier release.
    Yes(Option<Box<Profile>>),
    /// The state is in a database, whose nodes may be anywhere.
    Unknown,
}

pub(super) async fn run(store: Option<String>, flags: Flags) -> anyhow::Result<()> {
    let _log = logging::start(LogFormat::Text, "warn");
    let config = Config::load(store.as_deref(), &flags).map_err(Usage)?;
    let mut check = Check::default();
    check.all(config).await?;
    let mut out = std::io::stdout();
    for (word, lines) in [("warning", &check.warnings), ("problem", &check.problems)] {
        // The exit status must tell the result, even if nobody reads on.
        lines.iter().for_each(|line| drop(writeln!(out, "{word}: {line}")));
    }
    match check.problems.len() {
        0 => Ok(writeln!(out, "The configuration is good.")?),
        1 => Err(Usage(anyhow!("1 problem would stop a start or a reload")).into()),
        count => Err(Usage(anyhow!("{count} problems would stop a start or a reload")).into()),
    }
}

impl Check {
    /// Notes a step's failure, once, and lets the check go on.
    fn step<T>(&mut self, result: anyhow::Result<T>) -> Option<T> {
        let problem = result.as_ref().err().map(|error| format!("{error:#}"));
        self.problems.extend(problem.filter(|problem| !self.problems.contains(problem)));
        result.ok()
    }

    async fn all(&mut self, mut config: Config) -> anyhow::Result<()> {
        let disks = self.step(StateHome::check_disk(&config)).unwrap_or_else(DiskRecords::of_user);
        let (stores, is_whole) = self.stores(&config, &disks).await;
        let state = ServerState::of(SingleNode::default())?;
        let mut running = Running::No;
        // Its place may follow from a folder that has just been reported as missing.
        let home = StateHome::of(&config);
        if let Some(home) = if is_whole { self.step(home) } else { home.ok() } {
            self.step(RestoredRules::default().apply(&mut config, &stores, &home).await);
            let copied = copy_state(&home, &stores, &*state.documents).await;
            self.step(copied.with_context(|| format!("cannot use the state in {home}")));
            self.warnings.extend(state.check.problems().await);
            self.warnings.extend(announce::risks(&config, &config.listen, &home));
            self.warnings.extend(hides_permissions(&home));
            running = match home.folder() {
                Some(folder) if jobs::is_listening(folder).await => {
                    let profile = Profile::read(&*state.documents).await.ok().flatten();
                    Running::Yes(profile.map(Box::new))
                }
                Some(_) => Running::No,
                None => Running::Unknown,
            };
        }
        if let Some(live) = self.step(assemble::live_config(&config, &stores, &state)) {
            if config.users.is_empty() && config.htpasswd.is_none() {
                self.step(live.views.policy.set_first_rights().await.map_err(Into::into));
            }
            if !live.views.admits_anonymous {
                self.step(live.accounts.make_first_user().await);
            }
            if is_whole {
                self.warnings.extend(live.idle_rules().await);
            }
        }
        if let Some(certificate) = self.step(Certificate::load(&config, &state).await).flatten() {
            self.warnings.extend(certificate.warnings().await);
            let health = certificate.health();
            let problem = health.problem.filter(|_| health.expires.is_some());
            self.warnings.extend(problem.map(|it| format!("the HTTPS certificate: {it}")));
        }
        self.warnings.extend(backup_obstacle(&config));
        self.beside(&config, &running);
        config.listen.iter().for_each(|address| self.listener(address, &running));
        Ok(())
    }

    /// An empty filesystem stands in for each store that is not open. Also tells whether the tree is
    /// as a server would find it.
    async fn stores(&mut self, config: &Config, disks: &DiskRecords) -> (Stores, bool) {
        let (mut stores, mut is_whole) = (Stores::new(), true);
        for store in config.mounts.iter().map(|mount| &mount.store) {
            if stores.contains_key(store) {
                continue;
            }
            let trial = match store.folder().map_or(Ok(()), |folder| disks.check(folder)) {
                Ok(()) => store.try_out().await,
                Err(absent) => Err(absent),
            };
            let mut open = OpenStore::unwatched(Arc::new(MemoryFs::new()), None);
            match self.step(trial) {
                Some(Trial::Open(client)) => {
                    let folder =
                        store.folder().filter(|_| matches!(client, StoreClient::Remote(_)));
                    self.served.extend(folder.and_then(|folder| folder.canonicalize().ok()));
                    open = client.into_open();
                }
                Some(Trial::New) => {
                    self.warnings
                        .push(format!("{store} holds no store yet; a start makes an empty one"));
                }
                Some(Trial::Older) => {
                    is_whole = false;
                    self.warnings
                        .push(format!("a start upgrades {store}, so it was not looked into"));
                }
                None => is_whole = false,
            }
            stores.insert(store.clone(), open.into());
        }
        (stores, is_whole)
    }

    /// Finds what a running server could not take over, or has to give up first.
    fn beside(&mut self, config: &Config, running: &Running) {
        let own = match running {
            Running::Yes(Some(profile)) => {
                if profile.has_tls != config.tls.is_some() {
                    self.problems
                        .push("turning TLS on or off needs a restart, not a reload".into());
                }
                profile.mounts.iter().filter_map(|(_, folder)| folder.as_ref()).collect()
            }
            Running::No => Vec::new(),
            Running::Yes(None) | Running::Unknown => return,
        };
        let foreign = self.served.iter().filter(|folder| !own.contains(folder));
        self.problems
            .extend(foreign.map(|it| format!("another server has db:{} open", it.display())));
    }

    fn listener(&mut self, address: &Address, running: &Running) {
        let Err(error) = Listener::check(address) else { return };
        let text = format!("cannot listen on {address}: {error}");
        let is_same = |own: &String| match (own.parse::<Address>(), address) {
            (Ok(Address::Tcp(own)), Address::Tcp(address)) => own.port() == address.port(),
            (own, _) => own.as_ref() == Ok(address),
        };
        match (error.kind(), running, address) {
            (
                ErrorKind::AddrInUse | ErrorKind::PermissionDenied,
                Running::Yes(Some(profile)),
                _,
            ) if profile.listen.iter().any(is_same) => {}
            (ErrorKind::AddrInUse, Running::Yes(None) | Running::Unknown, _) => {
                self.warnings.push(format!("{address} is in use, perhaps by this server"));
            }
            (ErrorKind::PermissionDenied, _, Address::Tcp(_)) => self.warnings.push(format!(
                "{text}; the server needs CAP_NET_BIND_SERVICE, which the systemd unit gives it"
            )),
            _ => self.problems.push(text),
        }
    }
}

/// Copies the documents, if there are any yet.
async fn copy_state(home: &StateHome, stores: &Stores, to: &dyn Documents) -> anyhow::Result<()> {
    let from: Arc<dyn Documents> = match home {
        StateHome::Folder(folder) => {
            check_writable(folder)?;
            if !folder.exists() {
                return Ok(());
            }
            check_members(folder)?;
            Arc::new(StateFolder::at(folder)?)
        }
        StateHome::Database(address) => {
            let db = stores[&StoreSpec::Postgres(address.clone())].db.as_ref();
            let Some(state) = db.and_then(|db| db.cluster_state()) else { return Ok(()) };
            Arc::new(state)
        }
    };
    for name in from.names().await? {
        let read = from.read(&name).await.with_context(|| format!("cannot read {name}.json"))?;
        if let Some(content) = read {
            to.update(&name, &mut |_| Ok(content.clone())).await?;
        }
    }
    Ok(())
}

/// Finds what another user has left in a state folder, and a server could not open.
fn check_members(folder: &Path) -> anyhow::Result<()> {
    for member in folder.read_dir()? {
        let path = member?.path();
        if path.is_dir() || path.extension().is_some_and(|ending| ending == "lock") {
            access(&path, Access::READ_OK | Access::WRITE_OK)
                .with_context(|| format!("cannot open {}", path.display()))?;
        }
    }
    Ok(())
}

/// A server starts all the same, since the disk may come later.
fn backup_obstacle(config: &Config) -> Option<String> {
    let folder = config.backup.as_ref()?.place.destination.folder()?;
    let cause = match folder.parent().filter(|parent| !parent.is_dir()) {
        Some(parent) => format!("there is no folder {}; is its disk mounted?", parent.display()),
        None => format!("{:#}", check_writable(folder).err()?),
    };
    Some(format!("backups will fail: {cause}"))
}

/// Root may read all that the server's own user may not.
fn hides_permissions(home: &StateHome) -> Option<String> {
    let owner = home.folder()?.metadata().ok()?.uid();
    (rustix::process::geteuid().is_root() && owner != 0).then(|| {
        format!(
            "as root, no lack of permission shows; run this as the owner of {home}, user {owner}"
        )
    })
}
