//! Accounts at an OpenID Connect provider.

mod claims;
mod flow;
mod grants;
mod provider;
mod sign_in;
mod transport;

use std::sync::Arc;

use openidconnect::OAuth2TokenResponse;
use tokio::sync::Semaphore;
use vfs_core::fold_name;

pub(crate) use self::flow::Flow;
use self::grants::LockedGrant;
pub(crate) use self::grants::{GrantNote, Grants};
use self::provider::{Issuer, Provider};
use super::{Person, unavailable};
use crate::auth::stored::StoredUsers;
use crate::config::OpenIdConfig;
use crate::http::{HttpError, HttpResult};
use crate::state::Document;

/// How many codes are redeemed at once. Anybody can bring one.
const REDEMPTIONS: usize = 16;

/// An OpenID provider, with the grants by which it is asked about people later.
pub(super) struct OpenId {
    issuer: Issuer,
    grants: Grants,
    redemptions: Semaphore,
}

impl OpenId {
    pub fn new(config: OpenIdConfig, grants: Grants) -> anyhow::Result<Self> {
        Ok(Self { issuer: Issuer::new(config)?, grants, redemptions: Semaphore::new(REDEMPTIONS) })
    }

    pub fn label(&self) -> &str {
        &self.issuer.config.label
    }

    fn failure(&self, error: anyhow::Error) -> HttpError {
        unavailable(self.label(), error)
    }

    async fn provider(&self) -> HttpResult<Arc<Provider>> {
        self.issuer.provider().await.map_err(|error| self.failure(error))
    }

    pub async fn probe(&self) -> HttpResult<()> {
        self.provider().await.map(drop)
    }

    pub async fn lock_grant(&self, subject: &str) -> HttpResult<LockedGrant> {
        self.grants.lock(&self.issuer.config.issuer, subject).await
    }

    pub async fn forget_removed(&self, users: &Document<StoredUsers>) -> HttpResult<()> {
        self.grants.forget_removed(users).await
    }

    fn allows_by_name(&self, person: &Person) -> bool {
        let name = fold_name(&person.name);
        !name.starts_with(['@', '*']) && self.issuer.config.allowed.iter().any(|who| *who == name)
    }

    fn allows(&self, person: &Person) -> bool {
        let is_in = |group: &str| person.groups.iter().any(|own| fold_name(own) == group);
        let is_meant = |who: &String| who == "*" || who.strip_prefix('@').is_some_and(is_in);
        self.issuer.config.allowed.iter().any(is_meant) || self.allows_by_name(person)
    }

    /// The person as the provider sees them now. None if it no longer vouches for them, or if they
    /// are no longer allowed.
    pub async fn person(&self, locked: &LockedGrant, subject: &str) -> HttpResult<Option<Person>> {
        let config = &self.issuer.config;
        let Some(mut grant) = locked.read().await? else { return Ok(None) };
        let Some(token) = &grant.refresh_token else {
            let lasts = grant.signed_in.elapsed().unwrap_or_default() < config.sign_in_lasts;
            return Ok(Some(grant.person).filter(|person| lasts && self.allows(person)));
        };
        let provider = self.provider().await?;
        let answer = provider.refresh(token).await.map_err(|error| self.failure(error))?;
        let Some(tokens) = answer else { return locked.remove().await.map(|()| None) };
        // Before anything else can fail, since the old token may be spent.
        if let Some(new) = tokens.refresh_token().filter(|new| new.secret() != token.secret()) {
            grant.refresh_token = Some(new.clone());
            locked.write(&grant).await?;
        }
        let claims = provider.refreshed(&tokens, subject).await;
        if let Some(claims) = claims.map_err(|error| self.failure(error))? {
            grant.person.name = claims.name(&config.name_claim).unwrap_or(grant.person.name);
            grant.person.groups = claims.groups(&config.groups_claim);
        }
        Ok(Some(grant.person).filter(|person| self.allows(person)))
    }
}
