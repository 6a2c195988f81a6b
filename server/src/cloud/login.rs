//! The way from a client that wants a password, through its user's browser, to a device password.
//!
//! Nothing is stored until a user has signed in and agreed, so anonymous callers cannot fill the server's
//! state. What is stored then holds no secret: the password is made when the client fetches it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::http::{HeaderMap, StatusCode};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use vfs_core::{Durability, VfsPath};

use super::address::agent;
use crate::auth::random;
use crate::http::{HttpError, HttpResult, dates};
use crate::state::{Cluster, Note, Notes, PathClaim, PathLocks};

/// How long a flow's link works, and how long an approval waits for its client.
const LIFE: Duration = Duration::from_secs(20 * 60);
const WAITING_PER_USER: usize = 20;

pub(super) fn secret() -> String {
    BASE64_URL_SAFE_NO_PAD.encode(random::bytes::<32>())
}

/// What an approval is filed under. Only the client that asked for it can derive this from its secret.
pub(crate) struct Ticket(VfsPath);

impl Ticket {
    pub(super) fn new(parts: &[&str]) -> Self {
        let hash = blake3::hash(serde_json::json!(parts).to_string().as_bytes()).to_hex();
        Self(VfsPath::root().join(&hash[..32]).expect("a hash is a valid name"))
    }
}

/// The public name of one run of Nextcloud's login flow v2: when it began, and a hash of the token
/// with which its client polls.
pub(crate) struct FlowId(pub String);

impl FlowId {
    /// A new token to poll with.
    pub fn new_token() -> String {
        format!("{}.{}", dates::seconds(SystemTime::now()), secret())
    }

    pub fn of_token(token: &str) -> Self {
        let hash = blake3::derive_key("ourdav login flow", token.as_bytes());
        let began = token.split('.').next().unwrap_or_default();
        Self(format!("{began}.{}", BASE64_URL_SAFE_NO_PAD.encode(hash)))
    }

    pub fn ticket(&self) -> Ticket {
        Ticket::new(&["flow", &self.0])
    }

    pub fn check_age(&self) -> HttpResult<()> {
        let began = self.0.split_once('.').and_then(|(began, _)| began.parse::<i64>().ok());
        match began.map(|began| began.abs_diff(dates::seconds(SystemTime::now()))) {
            Some(age) if age <= LIFE.as_secs() => Ok(()),
            _ => Err(HttpError::new(
                StatusCode::GONE,
                "this link has expired; log in again from the program that opened it",
            )),
        }
    }
}

/// What a client that begins a flow calls itself, such as "laptop (Desktop Client - Linux)".
pub(crate) fn device_name(headers: &HeaderMap) -> String {
    agent(headers).chars().take(100).collect()
}

/// A user's consent that one client gets a device password.
#[derive(Serialize, Deserialize)]
pub(crate) struct Approval {
    key: VfsPath,
    user: Option<Arc<str>>,
    pub consent: Consent,
    expires: SystemTime,
}

/// What a user has agreed to.
#[derive(Serialize, Deserialize)]
pub(crate) struct Consent {
    pub label: String,
    pub is_read_only: bool,
    /// That of the account's sessions. It differs once the account has been disabled or removed.
    pub epoch: u32,
}

impl Approval {
    pub fn user_name(&self) -> &str {
        self.user.as_deref().unwrap_or_default()
    }
}

impl Note for Approval {
    const KIND: &str = "approval";
    const FOLDER: &str = "approvals";

    fn name(&self) -> String {
        self.key.name().to_owned()
    }

    fn key(&self) -> &VfsPath {
        &self.key
    }

    fn user(&self) -> &Option<Arc<str>> {
        &self.user
    }

    fn expires(&self) -> Option<SystemTime> {
        Some(self.expires)
    }
}

/// The approvals that wait for their clients, on all nodes.
pub(crate) struct Approvals {
    notes: Arc<dyn Notes<Approval>>,
    locks: PathLocks,
}

impl Approvals {
    pub(super) fn new(cluster: &impl Cluster) -> Self {
        Self { notes: cluster.passing_notes(), locks: cluster.path_locks("approvals") }
    }

    pub async fn give(&self, ticket: Ticket, user: &str, consent: Consent) -> HttpResult<()> {
        let now = SystemTime::now();
        let approval =
            Approval { key: ticket.0, user: Some(user.into()), consent, expires: now + LIFE };
        if self.notes.count_beside(&approval, now).await?.of_user >= WAITING_PER_USER {
            let cause =
                "too many of your devices have yet to fetch their password; try again later";
            return Err(HttpError::new(StatusCode::TOO_MANY_REQUESTS, cause));
        }
        self.notes.put(approval.into(), Durability::Unsynced).await
    }

    async fn find(&self, ticket: &Ticket) -> HttpResult<Option<Arc<Approval>>> {
        Ok(self.notes.around(&ticket.0, false, SystemTime::now()).await?.pop())
    }

    /// Gives an approval to one caller only.
    pub async fn take(&self, ticket: &Ticket) -> HttpResult<Option<Arc<Approval>>> {
        // Most polls come too early, and need no lock.
        if self.find(ticket).await?.is_none() {
            return Ok(None);
        }
        let _alone = self.locks.lock(vec![PathClaim::tree(ticket.0.clone())]).await?;
        let approval = self.find(ticket).await?;
        self.notes.remove(Vec::from_iter(approval.clone()), Durability::Unsynced).await?;
        Ok(approval)
    }
}
