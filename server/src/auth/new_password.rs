//! The password that a user chooses in the browser.

use axum::http::StatusCode;

use super::comparison::MAX_PASSWORD_BYTES;
use super::stored::StoredUsers;
use super::{Account, Accounts, Verifier};
use crate::config::PasswordHash;
use crate::http::{HttpError, HttpResult};

const FEWEST_CHARACTERS: usize = 8;

/// Refuses a new password that is too short or too long, or that differs from its repetition.
pub(crate) fn check_new_password(password: &str, again: &str) -> HttpResult<()> {
    if password.chars().count() < FEWEST_CHARACTERS || password.len() > MAX_PASSWORD_BYTES {
        return Err(HttpError::bad_request(format!(
            "a password has at least {FEWEST_CHARACTERS} characters, and at most {MAX_PASSWORD_BYTES} bytes"
        )));
    }
    if password != again {
        return Err(HttpError::bad_request("the two new passwords differ"));
    }
    Ok(())
}

impl Accounts {
    /// Changes the password of a stored account, and gives the account as it is then. It fails if
    /// somebody has changed or reset the password since `account` was found.
    pub async fn change_password(
        &self,
        verifier: &Verifier,
        account: Account,
        password: &str,
    ) -> HttpResult<Account> {
        let password = password.to_owned();
        let hash = verifier.in_turn(move || PasswordHash::argon2id(&password)).await?;
        let hash = hash.map_err(HttpError::internal)?;
        let change = |stored: &mut StoredUsers| {
            let current = stored.users.get_mut(account.identity.name());
            let current = current.filter(|current| Some(&**current) == account.hash.as_ref());
            *current.ok_or("the password has just been changed by somebody else")? = hash.clone();
            Ok(())
        };
        self.change_stored(change).await?;
        Ok(Account { hash: Some(hash), ..account })
    }

    /// Changes the stored users. If `change` refuses, its words are the cause of a 409.
    pub async fn change_stored(
        &self,
        mut change: impl FnMut(&mut StoredUsers) -> Result<(), String> + Send,
    ) -> HttpResult<()> {
        let refusal = |cause| HttpError::new(StatusCode::CONFLICT, cause);
        let changed = self.stored.update(|stored| Ok(change(stored).map_err(refusal)?)).await;
        changed.map_err(|error| error.downcast().unwrap_or_else(HttpError::of_state))
    }
}
