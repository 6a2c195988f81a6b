//! The two halves of signing in at the provider.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use axum::http::StatusCode;
use openidconnect::OAuth2TokenResponse;

use super::grants::Grant;
use super::{Flow, OpenId};
use crate::auth::directory::{Directory, LastCheck, Person, Service};
use crate::auth::{Account, Accounts};
use crate::http::{HttpError, HttpResult};

impl OpenId {
    /// The subject whom a code stands for, and their grant.
    async fn redeem(
        &self,
        flow: &Flow,
        code: &str,
        must_be_new: bool,
    ) -> HttpResult<(String, Grant)> {
        let (config, label) = (&self.issuer.config, self.label());
        let provider = self.provider().await?;
        let busy = |_| self.failure(anyhow::anyhow!("too many sign-ins wait for its answer"));
        let _permit = self.redemptions.try_acquire().map_err(busy)?;
        let tokens = provider.redeem(flow, code).await.map_err(|error| self.failure(error))?;
        let tokens = tokens.ok_or_else(|| {
            HttpError::bad_request(format!("{label} does not accept this sign-in; begin again"))
        })?;
        let verified = provider.signed_in(&tokens, flow).await;
        let (subject, claims) = verified.map_err(|error| self.failure(error))?;
        // Whoever sits at the browser can take the request for a new sign-in out of the address.
        if must_be_new && !claims.tell_of_new_sign_in() {
            let cause = format!("{label} does not confirm that you have just signed in again");
            return Err(HttpError::forbidden(cause));
        }
        let Some(name) = claims.name(&config.name_claim) else {
            let claim = &config.name_claim;
            tracing::warn!(subject, "{label} gives no verified {claim}; see name_claim and scopes");
            let cause = format!("{label} gives no verified `{claim}` to name your account by");
            return Err(HttpError::forbidden(cause));
        };
        let groups = claims.groups(&config.groups_claim);
        let person = Person { name, groups, password_mark: String::new() };
        if !self.allows(&person) {
            tracing::warn!(user = person.name, groups = ?person.groups, "`allow` does not admit");
            let cause = format!("your account at {label} is not allowed to use this server");
            return Err(HttpError::forbidden(cause));
        }
        let refresh_token = tokens.refresh_token().cloned();
        if refresh_token.is_none() {
            tracing::warn!(
                user = person.name,
                "{label} gives no refresh token, so the account pauses after sign_in_lasts"
            );
        }
        Ok((subject, Grant { signed_in: SystemTime::now(), refresh_token, person }))
    }
}

impl Accounts {
    fn openid(&self) -> HttpResult<(&Arc<Directory>, &OpenId)> {
        let found = self.directories.iter().find_map(|directory| match &directory.service {
            Service::OpenId(openid) => Some((directory, &**openid)),
            Service::Ldap(_) => None,
        });
        found.ok_or_else(|| HttpError::new(StatusCode::NOT_FOUND, "this server has no provider"))
    }

    /// Gives what the browser must keep, and the provider's page to send it to. `callback` is where
    /// it is to come back, unless the configuration says otherwise.
    pub async fn begin_at_provider(
        &self,
        callback: String,
        asks_again: bool,
    ) -> HttpResult<(Flow, String)> {
        let (_, openid) = self.openid()?;
        let callback = openid.issuer.config.redirect_url.clone().unwrap_or(callback);
        let flow = Flow::new(callback);
        let page =
            openid.provider().await?.page_for(&flow, asks_again).map_err(HttpError::bad_request)?;
        Ok((flow, page))
    }

    /// The account of whoever has come back with this code. It is made if they have none.
    pub async fn finish_at_provider(
        &self,
        flow: &Flow,
        code: &str,
        must_be_new: bool,
    ) -> HttpResult<Account> {
        let (directory, openid) = self.openid()?;
        let asked = Instant::now();
        let (subject, grant) = openid.redeem(flow, code, must_be_new).await?;
        // At many providers, people choose their own names.
        let is_name_trusted = openid.allows_by_name(&grant.person);
        let name = directory.admit(self, &subject, &grant.person, is_name_trusted).await?;
        let locked = openid.lock_grant(&subject).await?;
        locked.write(&grant).await?;
        directory.note(&subject, Some(&grant.person)).await?;
        drop(locked);
        let check = LastCheck::new(Some((Ok(()), asked + directory.recheck)));
        directory.checks.insert(subject.clone(), check.into());
        let account = self.find_linked(directory, &name, &subject).await?;
        account.ok_or_else(|| HttpError::forbidden("your account on this server is disabled"))
    }
}
