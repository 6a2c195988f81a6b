//! The exchanges with an OpenID provider.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use openidconnect::core::{
    CoreAuthDisplay, CoreAuthPrompt, CoreAuthenticationFlow, CoreClientAuthMethod,
    CoreErrorResponseType, CoreGenderClaim, CoreJsonWebKey, CoreJweContentEncryptionAlgorithm,
    CoreJwsSigningAlgorithm, CoreProviderMetadata, CoreRequestTokenError, CoreRevocableToken,
    CoreRevocationErrorResponse, CoreTokenIntrospectionResponse, CoreTokenType,
};
use openidconnect::{
    AuthType, AuthorizationCode, ClientId, ClientSecret, EmptyExtraTokenFields, EndpointMaybeSet,
    EndpointNotSet, EndpointSet, IdTokenClaims, IdTokenFields, IssuerUrl, Nonce, NonceVerifier,
    OAuth2TokenResponse, PkceCodeChallenge, RedirectUrl, RefreshToken, RequestTokenError, Scope,
    StandardErrorResponse, StandardTokenResponse, SubjectIdentifier, UserInfoClaims,
};

use super::claims::Claims;
use super::flow::Flow;
use super::transport::{NoAnswer, Transport};
use crate::config::{OpenIdConfig, is_confidential};

/// Long enough to spare the provider a flood of requests. So short that new keys and an outage need
/// no handling of their own.
const DISCOVERY_LIFE: Duration = Duration::from_secs(2);
const OFFLINE_ACCESS: &str = "offline_access";

/// The answer of the token endpoint.
pub(super) type Tokens = StandardTokenResponse<
    IdTokenFields<
        Claims,
        EmptyExtraTokenFields,
        CoreGenderClaim,
        CoreJweContentEncryptionAlgorithm,
        CoreJwsSigningAlgorithm,
    >,
    CoreTokenType,
>;

/// openidconnect's `CoreClient`, but with any claims.
type Client = openidconnect::Client<
    Claims,
    CoreAuthDisplay,
    CoreGenderClaim,
    CoreJweContentEncryptionAlgorithm,
    CoreJsonWebKey,
    CoreAuthPrompt,
    StandardErrorResponse<CoreErrorResponseType>,
    Tokens,
    CoreTokenIntrospectionResponse,
    CoreRevocableToken,
    CoreRevocationErrorResponse,
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

/// The outcome of a discovery, with the time of its end.
type Discovery = (Instant, Result<Arc<Provider>, String>);

/// An OpenID provider as it is configured. Its endpoints and keys are yet to be discovered.
pub(super) struct Issuer {
    pub config: Arc<OpenIdConfig>,
    transport: Arc<Transport>,
    discovery: tokio::sync::Mutex<Option<Discovery>>,
}

/// An OpenID provider whose endpoints and keys are known.
pub(super) struct Provider {
    config: Arc<OpenIdConfig>,
    transport: Arc<Transport>,
    client: Client,
    scopes: Vec<String>,
}

impl Issuer {
    pub fn new(config: OpenIdConfig) -> anyhow::Result<Self> {
        let transport = Transport::new(&config)?.into();
        Ok(Self { config: config.into(), transport, discovery: Default::default() })
    }

    /// Callers that come together share one request, and its failure.
    pub async fn provider(&self) -> anyhow::Result<Arc<Provider>> {
        let (asked, mut last) = (Instant::now(), self.discovery.lock().await);
        let outcome = match &*last {
            Some((ended, outcome)) if asked < *ended + DISCOVERY_LIFE => outcome.clone(),
            _ => {
                let found = Box::pin(self.discover()).await;
                let outcome = found.map(Arc::new).map_err(|error| format!("{error:#}"));
                *last = Some((Instant::now(), outcome.clone()));
                outcome
            }
        };
        outcome.map_err(|cause| anyhow!("cannot discover {}: {cause}", self.config.issuer))
    }

    async fn discover(&self) -> anyhow::Result<Provider> {
        let (config, transport) = (self.config.clone(), self.transport.clone());
        let issuer = IssuerUrl::new(config.issuer.clone())?;
        let metadata = CoreProviderMetadata::discover_async(issuer, &*transport).await?;
        let page = metadata.authorization_endpoint().url();
        ensure!(is_confidential(page), "{page} is not an https:// address");
        let scopes = config.scopes.clone().unwrap_or_else(|| usual_scopes(&config, &metadata));
        let takes_basic = metadata
            .token_endpoint_auth_methods_supported()
            .is_none_or(|methods| methods.contains(&CoreClientAuthMethod::ClientSecretBasic));
        let (id, secret) = (ClientId::new(config.client_id.clone()), config.client_secret.clone());
        let client = Client::from_provider_metadata(metadata, id, secret.map(ClientSecret::new))
            .set_auth_type(if takes_basic { AuthType::BasicAuth } else { AuthType::RequestBody });
        Ok(Provider { config, transport, client, scopes })
    }
}

/// Some providers refuse a sign-in that asks for a scope which they do not offer.
fn usual_scopes(config: &OpenIdConfig, metadata: &CoreProviderMetadata) -> Vec<String> {
    let is_offered = |scope: &&str| match metadata.scopes_supported() {
        Some(offered) => offered.iter().any(|it| it.as_str() == *scope),
        None => *scope != "groups",
    };
    let of_name = if config.name_claim == "email" { "email" } else { "profile" };
    [of_name, "groups", OFFLINE_ACCESS].into_iter().filter(is_offered).map(String::from).collect()
}

/// None if the provider refuses the code or refresh token itself. Any other error, such as a wrong
/// client secret, says nothing about the person.
fn unless_refused(
    answer: Result<Tokens, CoreRequestTokenError<NoAnswer>>,
) -> anyhow::Result<Option<Tokens>> {
    match answer {
        Err(RequestTokenError::ServerResponse(refusal))
            if *refusal.error() == CoreErrorResponseType::InvalidGrant =>
        {
            Ok(None)
        }
        answer => Ok(Some(answer.context("the token endpoint fails")?)),
    }
}

impl Provider {
    /// The address of the provider's page for this sign-in. With `asks_again`, the person must prove
    /// who they are, even if the provider remembers them.
    pub fn page_for(&self, flow: &Flow, asks_again: bool) -> anyhow::Result<String> {
        let (state, nonce) = (flow.state(), flow.nonce());
        let scopes = self.scopes.iter().filter(|scope| *scope != "openid").cloned();
        let mut request = self
            .client
            .authorize_url(CoreAuthenticationFlow::AuthorizationCode, || state, || nonce)
            .set_redirect_uri(Cow::Owned(RedirectUrl::new(flow.redirect_url.clone())?))
            .set_pkce_challenge(PkceCodeChallenge::from_code_verifier_sha256(&flow.verifier()))
            .add_scopes(scopes.map(Scope::new));
        // Without this, a provider ignores the scope (OpenID Connect Core §11).
        if self.scopes.iter().any(|scope| scope == OFFLINE_ACCESS) {
            request = request.add_prompt(CoreAuthPrompt::Consent);
        }
        if asks_again {
            request = request.add_prompt(CoreAuthPrompt::Login).set_max_age(Duration::ZERO);
        }
        Ok(request.url().0.into())
    }

    pub async fn redeem(&self, flow: &Flow, code: &str) -> anyhow::Result<Option<Tokens>> {
        let request = self
            .client
            .exchange_code(AuthorizationCode::new(code.to_owned()))?
            .set_redirect_uri(Cow::Owned(RedirectUrl::new(flow.redirect_url.clone())?))
            .set_pkce_verifier(flow.verifier());
        unless_refused(request.request_async(&*self.transport).await)
    }

    pub async fn refresh(&self, token: &RefreshToken) -> anyhow::Result<Option<Tokens>> {
        let request = self.client.exchange_refresh_token(token)?;
        unless_refused(request.request_async(&*self.transport).await)
    }

    /// The subject who has signed in by this flow, and their claims.
    pub async fn signed_in(
        &self,
        tokens: &Tokens,
        flow: &Flow,
    ) -> anyhow::Result<(String, Claims)> {
        let token = self.verified(tokens, &flow.nonce())?.context("it gives no ID token")?;
        let subject = token.subject().as_str();
        let claims = self.claims(tokens, Some(token), subject).await?;
        Ok((subject.to_owned(), claims.unwrap_or_default()))
    }

    /// The subject's claims after a refresh. None if the provider gives none then.
    pub async fn refreshed(
        &self,
        tokens: &Tokens,
        subject: &str,
    ) -> anyhow::Result<Option<Claims>> {
        let token = self.verified(tokens, |_: Option<&Nonce>| -> Result<(), String> { Ok(()) })?;
        let is_same = token.is_none_or(|token| token.subject().as_str() == subject);
        ensure!(is_same, "it answers a refresh with another subject");
        self.claims(tokens, token, subject).await
    }

    fn verified<'a>(
        &self,
        tokens: &'a Tokens,
        nonce: impl NonceVerifier,
    ) -> anyhow::Result<Option<&'a IdTokenClaims<Claims, CoreGenderClaim>>> {
        let Some(token) = tokens.extra_fields().id_token() else { return Ok(None) };
        let verifier = self.client.id_token_verifier().set_other_audience_verifier_fn(|_| true);
        let claims = token.claims(&verifier, nonce).context("its ID token is not valid")?;
        let is_for_us = match claims.authorized_party() {
            Some(party) => party.as_str() == self.config.client_id,
            None => claims.audiences().len() == 1,
        };
        ensure!(is_for_us, "its ID token was issued to another client");
        Ok(Some(claims))
    }

    /// The claims of the ID token, and of the userinfo endpoint if the name or groups are not there.
    async fn claims(
        &self,
        tokens: &Tokens,
        token: Option<&IdTokenClaims<Claims, CoreGenderClaim>>,
        subject: &str,
    ) -> anyhow::Result<Option<Claims>> {
        let mut claims = Claims::default();
        token.map(|token| claims.add(token)).transpose()?;
        let is_whole = claims.name(&self.config.name_claim).is_some()
            && claims.get(&self.config.groups_claim).is_some();
        if is_whole || self.client.user_info_url().is_none() {
            return Ok(token.map(|_| claims));
        }
        let subject = Some(SubjectIdentifier::new(subject.to_owned()));
        let request = self.client.user_info(tokens.access_token().clone(), subject)?;
        let info: UserInfoClaims<Claims, CoreGenderClaim> =
            request.request_async(&*self.transport).await.context("the userinfo endpoint fails")?;
        claims.add(info)?;
        Ok(Some(claims))
    }
}
