//! One order at an ACME server, validated by TLS-ALPN-01, which needs no port but that of HTTPS.

use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use instant_acme::{
    Account, AuthorizationStatus, ChallengeType, Error, Identifier, Key, NewOrder, Order,
    OrderStatus, RetryPolicy,
};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;
use tokio::task::spawn_blocking;

use super::acme::Acme;
use crate::config::AcmeConfig;

/// The longest that a whole order may take.
pub(super) const ORDER_TIME: Duration = Duration::from_secs(120);
const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(ORDER_TIME);

/// Gives the chain and its new key, in PEM.
pub(super) async fn place(
    config: &AcmeConfig,
    account_key: &str,
    nodes: &Acme,
) -> anyhow::Result<(String, String)> {
    let steps = async {
        let account = log_in(config, account_key).await;
        let account = account.with_context(|| format!("cannot use {}", config.directory))?;
        let names: Vec<_> = config.names.iter().cloned().map(Identifier::Dns).collect();
        let order = account.new_order(&NewOrder::new(&names)).await;
        let mut order = order.context("the order was refused")?;
        validate(&mut order, nodes).await.with_context(|| {
            let names = config.names.join(", ");
            format!("cannot prove that port 443 of {names} leads here, with no proxy that ends TLS")
        })?;
        let key = order.finalize().await?;
        Ok((order.poll_certificate(&POLLING).await?, key))
    };
    let late = |_| Err(anyhow!("{} has not answered in time", config.directory));
    tokio::time::timeout(ORDER_TIME, steps).await.unwrap_or_else(late)
}

/// Finds the account of this key, or makes it, and so agrees to the terms of service.
async fn log_in(config: &AcmeConfig, key: &str) -> anyhow::Result<Account> {
    let ca_file = config.ca_file.clone();
    let build = move || ca_file.map_or_else(Account::builder, Account::builder_with_root);
    let builder = spawn_blocking(build).await??;
    let der = PrivatePkcs8KeyDer::from_pem_slice(key.as_bytes())?;
    let key = (Key::from_pkcs8_der(der.clone_key())?, der.into());
    Ok(builder.create_from_key(key, config.directory.clone()).await?.0)
}

async fn validate(order: &mut Order, nodes: &Acme) -> anyhow::Result<()> {
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        if authorization.status == AuthorizationStatus::Valid {
            continue;
        }
        let challenge = authorization.challenge(ChallengeType::TlsAlpn01);
        let mut challenge = challenge.context("the ACME server does not offer TLS-ALPN-01")?;
        let name = challenge.identifier().to_string();
        let digest: [u8; 32] = challenge.key_authorization().digest().as_ref().try_into()?;
        nodes.share_challenge(&name, digest).await?;
        challenge.set_ready().await?;
    }
    if order.poll_ready(&POLLING).await? == OrderStatus::Ready {
        return Ok(());
    }
    // An order need not say why it is invalid; the challenge that has failed does.
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        if let Some(problem) = authorization?.challenges.iter().find_map(|it| it.error.clone()) {
            return Err(Error::Api(problem).into());
        }
    }
    bail!("the ACME server gives no cause")
}
