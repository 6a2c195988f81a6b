//! Browsers' sessions. Each is one note, which is never rewritten, so that no request under way can
//! bring back a session that has ended.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use vfs_core::{Durability, VfsPath};

use super::stored::{LEASE, PasswordMark, StoredUsers};
use super::{Account, Accounts, Login, Proof, notes_of, random};
use crate::http::HttpResult;
use crate::state::{Note, Notes};

/// Beyond this, a user's oldest sessions end.
const PER_USER: usize = 50;
/// For how long signing in again counts as just now.
const CONFIRMATION_LIFE: Duration = Duration::from_secs(300);

/// What is known of a browser that signs in, and what it has asked for.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SignIn {
    pub address: Option<IpAddr>,
    /// Such as "Firefox on Linux".
    pub browser: String,
    /// The user has signed in again, to confirm who they are.
    pub is_again: bool,
    /// The session outlasts the browser's run.
    pub stays: bool,
}

/// One browser's session, as it is stored. It holds nothing from which the token could be made.
#[derive(Serialize, Deserialize)]
pub(crate) struct Session {
    /// Beneath the user's key, a hash of the token.
    key: VfsPath,
    user: Option<Arc<str>>,
    /// A hash of the token and the account's credential. Without the token, it is no help in
    /// guessing the password.
    seal: String,
    /// Tells without the token that the credential has changed.
    mark: PasswordMark,
    epoch: u32,
    pub began: SystemTime,
    pub expires: SystemTime,
    pub sign_in: SignIn,
}

impl Session {
    /// Names it in forms. It is no secret.
    pub fn id(&self) -> &str {
        self.key.name()
    }

    pub(super) fn is_confirmed(&self) -> bool {
        self.sign_in.is_again && SystemTime::now() < self.began + CONFIRMATION_LIFE
    }

    /// Whether its user has been disabled or removed since it began.
    pub fn has_ended_in(&self, stored: &StoredUsers) -> bool {
        self.epoch != stored.session_epoch(self.user.as_deref().unwrap_or_default())
    }

    fn belongs_to(&self, account: &Account) -> bool {
        self.epoch == account.epoch && self.mark == account.mark()
    }
}

impl Note for Session {
    const KIND: &str = "session";
    const FOLDER: &str = "sessions";

    fn name(&self) -> String {
        self.id().to_owned()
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

    fn set_expires(&mut self, time: SystemTime) {
        self.expires = time;
    }
}

/// A token is the name of its user's key, a dot, and 150 random bits.
fn key_of(token: &str) -> Option<VfsPath> {
    let (owner, _) = token.split_once('.')?;
    let mut key = VfsPath::root().join(owner).ok()?;
    key.push(&blake3::hash(token.as_bytes()).to_hex()[..32]).ok()?;
    Some(key)
}

fn seal_of(token: &str, account: &Account) -> blake3::Hash {
    let mut hasher = blake3::Hasher::new();
    hasher.update(token.as_bytes()).update(&[0]).update(account.credential().as_bytes()).finalize()
}

/// Every session, on all nodes.
pub(crate) struct Sessions {
    notes: Arc<dyn Notes<Session>>,
    /// Only where the notes are in a database. A session that was found there holds for a [`LEASE`]
    /// without another query, and whoever ends one waits as long before reporting success.
    leased: Option<Cache<String, Lease>>,
}

/// A session, and when the database was asked for it.
type Lease = (Arc<Session>, Instant);

impl Sessions {
    /// `are_shared` tells whether other nodes may use the same notes.
    pub fn new(notes: Arc<dyn Notes<Session>>, are_shared: bool) -> Self {
        Self { notes, leased: are_shared.then(|| Cache::new(4096)) }
    }

    /// Returns the token, which only the browser keeps.
    pub async fn begin(
        &self,
        account: &Account,
        sign_in: SignIn,
        life: Duration,
    ) -> HttpResult<String> {
        let (owner, began) = (notes_of(account.identity.name()), SystemTime::now());
        let token = format!("{}.{}", owner.name(), random::password(6));
        let session = Arc::new(Session {
            key: key_of(&token).expect("hashes are valid names"),
            user: Some(account.identity.name.clone()),
            seal: seal_of(&token, account).to_string(),
            mark: account.mark(),
            epoch: account.epoch,
            began,
            expires: began + life,
            sign_in,
        });
        // Counting also clears away everybody's expired sessions.
        self.notes.count_beside(&session, began).await?;
        self.notes.put(session.clone(), Durability::Synced).await?;
        let mut others = self.all_of(account.identity.name()).await?;
        others.retain(|other| other.key != session.key);
        self.end(others.into_iter().skip(PER_USER - 1).collect()).await?;
        Ok(token)
    }

    /// The unexpired session of a token, whatever has become of its account.
    pub async fn find(&self, token: &str) -> HttpResult<Option<Arc<Session>>> {
        let Some(key) = key_of(token) else { return Ok(None) };
        let lease = self.leased.as_ref().and_then(|leased| leased.get(key.name()));
        if let Some((session, asked)) = lease
            && asked.elapsed() < LEASE
            && SystemTime::now() < session.expires
        {
            return Ok(Some(session));
        }
        let asked = Instant::now();
        let found = self.notes.around(&key, false, SystemTime::now()).await?.pop();
        if let (Some(leased), Some(session)) = (&self.leased, &found) {
            leased.insert(session.id().to_owned(), (session.clone(), asked));
        }
        Ok(found)
    }

    /// The login that a token proves, unless its session has ended.
    pub async fn login(&self, accounts: &Accounts, token: &str) -> HttpResult<Option<Login>> {
        let Some(session) = self.find(token).await? else { return Ok(None) };
        let account = accounts.find(session.user.as_deref().unwrap_or_default()).await?;
        let holds = |account: &Account| {
            session.epoch == account.epoch && *seal_of(token, account).to_hex() == *session.seal
        };
        Ok(account.filter(holds).map(|account| account.proved_by(Proof::Session(session))))
    }

    /// Those of a name, the newest first.
    async fn all_of(&self, user: &str) -> HttpResult<Vec<Arc<Session>>> {
        let mut sessions = self.notes.around(&notes_of(user), true, SystemTime::now()).await?;
        sessions.sort_by_key(|session| std::cmp::Reverse(session.began));
        Ok(sessions)
    }

    /// The sessions of an account that have not ended, the newest first.
    pub async fn of(&self, account: &Account) -> HttpResult<Vec<Arc<Session>>> {
        let mut sessions = self.all_of(account.identity.name()).await?;
        sessions.retain(|session| session.belongs_to(account));
        Ok(sessions)
    }

    pub async fn end(&self, sessions: Vec<Arc<Session>>) -> HttpResult<()> {
        let may_be_leased = self.leased.is_some() && !sessions.is_empty();
        self.notes.remove(sessions, Durability::Synced).await?;
        if may_be_leased {
            tokio::time::sleep(LEASE).await;
        }
        Ok(())
    }

    /// Removes the sessions that began under another password than the one with this `mark`. They are
    /// refused already, but would hold again if that password came back.
    pub async fn end_outdated(&self, user: &str, mark: Option<PasswordMark>) -> HttpResult<()> {
        let mut sessions = self.all_of(user).await?;
        sessions.retain(|session| Some(session.mark) != mark);
        self.end(sessions).await
    }
}
