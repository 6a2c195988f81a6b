//! One browser's way to the provider and back.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use constant_time_eq::constant_time_eq;
use openidconnect::{CsrfToken, Nonce, PkceCodeVerifier};
use serde::{Deserialize, Serialize};

use crate::auth::random;

/// A sign-in that is under way. Only the browser keeps it, in a cookie, so any node can finish it,
/// and anonymous callers cannot fill the server's state.
#[derive(Serialize, Deserialize)]
pub(crate) struct Flow {
    /// The state, the nonce and the PKCE verifier are derived from it.
    secret: String,
    pub(super) redirect_url: String,
}

impl Flow {
    pub(super) fn new(redirect_url: String) -> Self {
        Self { secret: BASE64_URL_SAFE_NO_PAD.encode(random::bytes::<32>()), redirect_url }
    }

    /// 43 characters, which is what PKCE asks for at least.
    fn derived(&self, purpose: &str) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(blake3::derive_key(purpose, self.secret.as_bytes()))
    }

    pub(super) fn state(&self) -> CsrfToken {
        CsrfToken::new(self.derived("ourdav openid state"))
    }

    pub fn has_state(&self, state: &str) -> bool {
        constant_time_eq(self.state().secret().as_bytes(), state.as_bytes())
    }

    pub(super) fn nonce(&self) -> Nonce {
        Nonce::new(self.derived("ourdav openid nonce"))
    }

    pub(super) fn verifier(&self) -> PkceCodeVerifier {
        PkceCodeVerifier::new(self.derived("ourdav openid verifier"))
    }
}
