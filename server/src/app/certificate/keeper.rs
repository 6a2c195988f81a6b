//! The task that renews the certificate, takes up what other nodes have stored, and warns in time.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::task::{JoinSet, spawn_blocking};

use super::{CERTIFICATE_FILE, Certificate, DAY, Source, now};
use crate::app::App;
use crate::net::Tls;

/// A look costs one question to the state.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// Keeps a server's certificate current for as long as it lives.
pub(crate) struct Keeper {
    outlets: Outlets,
    task: JoinSet<()>,
}

/// All the places where a certificate takes effect.
#[derive(Clone)]
struct Outlets {
    tls: Tls,
    app: Arc<App>,
    state_folder: Option<PathBuf>,
}

impl Keeper {
    pub async fn start(
        certificate: Certificate,
        app: Arc<App>,
        state_folder: Option<&Path>,
    ) -> Self {
        let (tls, state_folder) =
            (Tls::new(certificate.certified.clone()), state_folder.map(Path::to_owned));
        let mut keeper = Self { outlets: Outlets { tls, app, state_folder }, task: JoinSet::new() };
        keeper.replace(certificate).await;
        keeper
    }

    pub fn tls(&self) -> Tls {
        self.outlets.tls.clone()
    }

    /// Puts the certificate of a reloaded configuration in force.
    pub async fn replace(&mut self, certificate: Certificate) {
        self.task.shutdown().await;
        for warning in certificate.warnings().await {
            tracing::warn!("{warning}");
        }
        self.outlets.publish(&certificate).await;
        self.task.spawn(self.outlets.clone().keep(certificate));
    }
}

impl Outlets {
    async fn publish(&self, certificate: &Certificate) {
        self.tls.replace(certificate.certified.clone());
        self.app.vitals().set_certificate(certificate.health());
        let to_trust = certificate.to_trust().map(String::from);
        self.app.to_trust.write().clone_from(&to_trust);
        if let Some((folder, pem)) = self.state_folder.as_ref().zip(to_trust) {
            let path = folder.join(CERTIFICATE_FILE);
            let write = move || {
                std::fs::write(&path, pem).unwrap_or_else(
                    |error| tracing::warn!(%error, "cannot write {}", path.display()),
                );
            };
            let _ = spawn_blocking(write).await;
        }
    }

    async fn keep(self, mut certificate: Certificate) {
        let (mut warned, mut has_failed) = (None, false);
        loop {
            let looked = self.look(&mut certificate).await;
            if let Some(error) = looked.as_ref().err().filter(|_| !has_failed) {
                tracing::warn!("the certificate stays as it is for now: {error:#}");
            }
            has_failed = looked.is_err();

            let health = certificate.health();
            // A problem is logged when it arises, and then once a day.
            let warning = health.problem.clone().map(|problem| (problem, now() / DAY));
            if let Some((problem, _)) = warning.as_ref().filter(|_| warning != warned) {
                tracing::warn!("the HTTPS certificate needs attention: {problem}");
            }
            warned = warning;
            self.app.vitals().set_certificate(health);
            tokio::time::sleep(LOOK_INTERVAL).await;
        }
    }

    async fn look(&self, certificate: &mut Certificate) -> anyhow::Result<()> {
        if let Source::Acme(acme) = &certificate.source {
            acme.renew_if_due().await?;
        }
        let stored = certificate.source.stored().await?;
        if stored != certificate.stored {
            let certified = certificate.source.certify(&stored);
            certificate.certified = certified.context("the stored one cannot be used")?;
            certificate.stored = stored;
            self.publish(certificate).await;
        }
        Ok(())
    }
}
