//! When to order a certificate through ACME, and what the nodes share about that.
//!
//! One node at a time orders. Any node may be the one that the ACME server validates, so the
//! challenges lie in the state, beside the account's key and the certificate.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Context;
use rcgen::{CertificateParams, CustomExtension, KeyPair, PKCS_ECDSA_P256_SHA256};
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};
use vfs_core::async_trait;

use super::order::{self, ORDER_TIME};
use super::{DAY, Stored, authority, now, time_text};
use crate::app::ServerState;
use crate::config::AcmeConfig;
use crate::net::{Certified, Challenges};
use crate::state::Document;

/// The pause after a failed order doubles from the first to the longest.
const FIRST_PAUSE: i64 = 60;
const LONGEST_PAUSE: i64 = 4 * 3600;
/// Let's Encrypt allows five failed validations of a name at once, and one more every twelve minutes.
/// A server that is restarted again and again keeps to that too.
const TRIES_AT_ONCE: i64 = 5;
const TRY_COST: i64 = 12 * 60;
/// For how long other nodes leave an order to the one that has begun it.
const LEASE: i64 = ORDER_TIME.as_secs() as i64 + 30;

/// One node's part in getting certificates.
pub(super) struct Acme {
    config: AcmeConfig,
    document: Document<Record>,
    has_other_nodes: bool,
    /// After a start or reload the cause of a failure may be mended, so its pause is not waited out.
    is_eager: AtomicBool,
    stopgap: Stored,
}

/// The state document `acme`. Its times are in Unix seconds.
#[derive(Default, Serialize, Deserialize)]
struct Record {
    /// In PEM. The ACME server knows the account by it.
    account_key: String,
    issued: Option<Issued>,
    /// For each name that is being validated, the SHA-256 of its key authorization.
    challenges: BTreeMap<String, [u8; 32]>,
    leased_until: i64,
    paused_until: i64,
    /// How many orders have been begun since the last one that succeeded.
    tries: u32,
    /// When those tries no longer count against the limit. Each puts it off by [`TRY_COST`].
    in_debt_until: i64,
    failure: Option<String>,
}

impl Record {
    /// Before this time, not even a start or a reload brings another try.
    fn barred_until(&self) -> i64 {
        self.in_debt_until - (TRIES_AT_ONCE - 1) * TRY_COST
    }
}

/// Whether a wait still lasts. None is longer than a day, so one that ends much later was set by a
/// wrong clock, and would keep the certificate from being renewed.
fn lasts(until: i64) -> bool {
    (now() + 1..now() + 2 * DAY).contains(&until)
}

/// A certificate that was issued.
#[derive(Clone, Serialize, Deserialize)]
struct Issued {
    directory: String,
    names: Vec<String>,
    /// When two thirds of its life are over.
    renew_at: i64,
    /// No other is ordered for this many seconds, even if a wrong clock makes this one look old.
    rest: i64,
    chain: String,
    key: String,
}

impl Acme {
    pub async fn new(config: &AcmeConfig, state: &ServerState) -> anyhow::Result<Self> {
        Ok(Self {
            config: config.clone(),
            document: Document::new(state.documents.clone(), "acme"),
            has_other_nodes: state.is_shared,
            is_eager: true.into(),
            stopgap: authority::stopgap(state.documents.clone(), &config.names).await?,
        })
    }

    /// The last certificate that was issued, however old it is, or else the stopgap.
    pub async fn stored(&self) -> anyhow::Result<Stored> {
        let record = self.document.get().await?;
        let failure = record.failure.clone().filter(|_| self.is_due(&record));
        Ok(match record.issued.clone() {
            Some(Issued { chain, key, .. }) => Stored { chain, key, failure, ..Stored::default() },
            None => Stored { failure, ..self.stopgap.clone() },
        })
    }

    /// Why this start or reload brings no order, though one is due.
    pub async fn warning(&self) -> Option<String> {
        let record = self.document.get().await.ok()?;
        (self.is_due(&record) && lasts(record.barred_until())).then(|| {
            let time = time_text(record.barred_until());
            format!("too many orders of a certificate have failed, so none is placed before {time}")
        })
    }

    /// The last certificate, if it is what the configuration asks for.
    fn fitting<'a>(&self, record: &'a Record) -> Option<&'a Issued> {
        record.issued.as_ref().filter(|issued| {
            issued.directory == self.config.directory
                && self.config.names.iter().all(|name| issued.names.contains(name))
        })
    }

    fn is_due(&self, record: &Record) -> bool {
        self.fitting(record).is_none_or(|issued| now() >= issued.renew_at)
    }

    fn may_order(&self, record: &Record) -> bool {
        // The rest after a success holds, since Let's Encrypt issues the same names five times a week.
        let is_resting = record.tries == 0 && self.fitting(record).is_some();
        let skips_pause = self.is_eager.load(Relaxed) && !is_resting;
        let is_paused = lasts(record.paused_until) && !skips_pause;
        let is_leased = self.has_other_nodes && lasts(record.leased_until);
        self.is_due(record) && !is_paused && !is_leased && !lasts(record.barred_until())
    }

    /// Fails only if the state does. A failed order is recorded there.
    pub async fn renew_if_due(&self) -> anyhow::Result<()> {
        let Some(account_key) = self.take_turn().await? else { return Ok(()) };
        let AcmeConfig { names, directory, .. } = &self.config;
        let names = names.join(", ");
        tracing::info!("ordering a certificate for {names} from {directory}");
        let ordered = self.order(&account_key).await;
        let finish = |record: &mut Record| {
            record.challenges.clear();
            record.leased_until = 0;
            match &ordered {
                Ok(issued) => {
                    (record.issued, record.failure) = (Some(issued.clone()), None);
                    (record.tries, record.in_debt_until) = (0, 0);
                    record.paused_until = now() + issued.rest;
                }
                Err(error) => {
                    record.paused_until = now() + pause_after(record.tries);
                    let next = time_text(record.paused_until);
                    record.failure = Some(format!("{error:#}. The next try is at {next}"));
                }
            }
            Ok(())
        };
        self.document.update(finish).await?;
        if ordered.is_ok() {
            tracing::info!("got a certificate for {names}");
        }
        Ok(())
    }

    /// Gives the account's key if this node is to order now. The pause is stored first, so that it
    /// holds even if the outcome cannot be stored.
    async fn take_turn(&self) -> anyhow::Result<Option<String>> {
        let record = self.document.get().await?;
        if !self.is_due(&record) {
            self.is_eager.store(false, Relaxed);
        }
        if !self.may_order(&record) {
            return Ok(None);
        }
        let mut account_key = None;
        let take = |record: &mut Record| {
            account_key = None;
            if self.may_order(record) {
                if record.account_key.is_empty() {
                    record.account_key =
                        KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?.serialize_pem();
                }
                record.tries = record.tries.saturating_add(1);
                let debt = Some(record.in_debt_until).filter(|until| lasts(*until));
                record.in_debt_until = debt.unwrap_or_else(now) + TRY_COST;
                record.leased_until = now() + LEASE;
                record.paused_until = now() + pause_after(record.tries);
                account_key = Some(record.account_key.clone());
            }
            Ok(())
        };
        self.document.update(take).await?;
        self.is_eager.fetch_and(account_key.is_none(), Relaxed);
        Ok(account_key)
    }

    async fn order(&self, account_key: &str) -> anyhow::Result<Issued> {
        let (chain, key) = order::place(&self.config, account_key, self).await?;
        let certified = Certified::from_pem(&chain, &key);
        let validity = certified.context("the issued certificate cannot be used")?.validity;
        let third = (validity.end.as_second() - validity.start.as_second()) / 3;
        Ok(Issued {
            directory: self.config.directory.clone(),
            names: self.config.names.clone(),
            renew_at: validity.end.as_second() - third,
            rest: third.min(DAY),
            chain,
            key,
        })
    }

    /// Once this returns, every node answers the challenge.
    pub async fn share_challenge(&self, name: &str, digest: [u8; 32]) -> anyhow::Result<()> {
        let share = |record: &mut Record| {
            record.challenges.insert(name.to_owned(), digest);
            Ok(())
        };
        self.document.update(share).await
    }
}

fn pause_after(tries: u32) -> i64 {
    (FIRST_PAUSE << tries.saturating_sub(1).min(16)).min(LONGEST_PAUSE)
}

#[async_trait]
impl Challenges for Acme {
    async fn answer(&self, name: &str) -> Option<CertifiedKey> {
        let digest = *self.document.get().await.ok()?.challenges.get(name)?;
        let (mut parameters, key) =
            (CertificateParams::new([name.to_owned()]).ok()?, KeyPair::generate().ok()?);
        parameters.custom_extensions.push(CustomExtension::new_acme_identifier(&digest));
        let certificate = parameters.self_signed(&key).ok()?;
        let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
        let key = rustls::crypto::aws_lc_rs::sign::any_supported_type(&key).ok()?;
        // Not `from_der`, whose check refuses the critical extension.
        Some(CertifiedKey::new(vec![certificate.into()], key))
    }
}
