//! Accounts and passwords in an LDAP directory.

mod client;
mod entry;
mod login;

use std::sync::Arc;
use std::time::Instant;

use quick_cache::sync::Cache;

use self::client::Client;
use self::entry::Entry;
use super::{Person, unavailable};
use crate::config::LdapConfig;
use crate::http::{HttpError, HttpResult};

pub(super) const LABEL: &str = "the LDAP directory";

/// An LDAP directory, with its recent answers about typed names.
pub(super) struct Ldap {
    client: Client,
    /// By the name exactly as it was typed, since only the directory knows which spellings are one.
    entries: Cache<String, (Option<Arc<Entry>>, Instant)>,
}

fn failure(error: anyhow::Error) -> HttpError {
    unavailable(LABEL, error)
}

impl Ldap {
    pub fn new(config: LdapConfig) -> anyhow::Result<Self> {
        if config.sends_passwords_in_the_clear() {
            tracing::warn!("with starttls = false, passwords go to {} in the clear", config.url);
        }
        Ok(Self { client: Client::new(config)?, entries: Cache::new(16_384) })
    }

    pub async fn probe(&self) -> HttpResult<()> {
        self.client.probe().await.map_err(failure)
    }

    pub async fn person(&self, id: &str) -> HttpResult<Option<Person>> {
        self.client.person(id).await.map_err(failure)
    }

    /// Whether this name has led to an entry before.
    fn knows(&self, typed: &str) -> bool {
        self.entries.get(typed).is_some_and(|(entry, _)| entry.is_some())
    }

    async fn entry_named(&self, typed: &str) -> HttpResult<Option<Arc<Entry>>> {
        if let Some((entry, asked)) = self.entries.get(typed)
            && asked.elapsed() < self.client.config.recheck
        {
            return Ok(entry);
        }
        let asked = Instant::now();
        let entry = self.client.entry_named(typed).await.map_err(failure)?.map(Arc::new);
        self.entries.insert(typed.to_owned(), (entry.clone(), asked));
        Ok(entry)
    }
}
