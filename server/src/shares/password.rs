//! A link's password, which a WebDAV client sends by Basic and a browser types into a form.

use std::net::IpAddr;

use axum::http::StatusCode;
use axum::http::header::WWW_AUTHENTICATE;

use super::GuestDesk;
use super::guest::gone;
use super::links::Share;
use crate::auth::{Credentials, Expected};
use crate::config::PasswordHash;
use crate::http::{ConnectionId, HttpError, HttpResult};

/// What a guest brings to a link, and from where.
pub(crate) struct Knock<'a> {
    pub credentials: Option<Credentials>,
    /// What the browser got for the password earlier.
    pub pass: Option<&'a str>,
    pub connection: Option<ConnectionId>,
    pub address: Option<IpAddr>,
}

/// The proof that a browser has given a link's password. Making it takes the stored hash, whose salt
/// no guest knows, so nothing has to be stored for a guest.
fn pass_for(token: &str, hash: &PasswordHash) -> blake3::Hash {
    let key = blake3::derive_key("ourdav link pass", hash.as_str().as_bytes());
    blake3::keyed_hash(&key, token.as_bytes())
}

impl GuestDesk<'_> {
    pub(super) async fn check_password(
        &self,
        knock: &Knock<'_>,
        token: &str,
        share: &Share,
    ) -> HttpResult<()> {
        let Some(hash) = &share.password else { return Ok(()) };
        // Hashes compare in constant time.
        let pass = knock.pass.and_then(|pass| blake3::Hash::from_hex(pass).ok());
        if pass.is_some_and(|pass| pass == pass_for(token, hash)) {
            return Ok(());
        }
        if let Some(given) = &knock.credentials {
            let name = format!("link {}", &blake3::hash(token.as_bytes()).to_hex()[..8]);
            let login = self.accounts.login_hash(given).await?;
            let is_ldap_login =
                self.accounts.is_ldap_login(self.verifier, given, knock.address).await?;
            let given = Credentials { name, password: given.password.clone() };
            let expected = Expected::Link { hash, login: login.as_ref(), is_ldap_login };
            if self.verifier.verify(&given, knock.connection, knock.address, expected).await? {
                return Ok(());
            }
        }
        let cause = "this link needs its password; any name will do";
        let challenge = "Basic realm=\"Shared link (any name)\", charset=\"UTF-8\"";
        Err(HttpError::new(StatusCode::UNAUTHORIZED, cause)
            .with_header(WWW_AUTHENTICATE, challenge))
    }

    /// Trades a link's password for a pass. There is none for a link that needs no password.
    pub async fn issue_pass(&self, token: &str, knock: &Knock<'_>) -> HttpResult<Option<String>> {
        let share = self.shares.find(token).await?.filter(|_| self.allows_shares);
        let share = share.ok_or_else(gone)?;
        self.check_password(knock, token, &share).await?;
        Ok(share.password.map(|hash| pass_for(token, &hash).to_string()))
    }
}
