//! Device passwords: making and revoking them, and when each was last used.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use vfs_core::{Durability, VfsPath};

use super::stored::{Device, StoredUsers};
use super::{notes_of, random};
use crate::config::PasswordHash;
use crate::http::HttpResult;
use crate::state::{Note, Notes};

const PER_USER: usize = 100;
const LONGEST_LABEL: usize = 100;
/// A node notes the use of one device at most this often.
const USE_INTERVAL: Duration = Duration::from_secs(300);

/// A device password that is yet to be stored. This is the only time that it can be shown.
pub(crate) struct NewDevice {
    pub password: String,
    device: Device,
}

impl NewDevice {
    /// Blocks for tens of milliseconds.
    pub fn generate(is_read_only: bool) -> anyhow::Result<Self> {
        let password = random::password(5);
        let (id, hash) = (password[..5].to_owned(), PasswordHash::argon2id(&password)?);
        Ok(Self { password, device: Device { id, hash, is_read_only } })
    }
}

impl StoredUsers {
    /// The error is for whoever chose the label.
    pub fn add_device(&mut self, user: &str, label: &str, new: &NewDevice) -> Result<(), String> {
        self.check_new_device(user, label)?;
        let devices = self.devices.entry(user.to_owned()).or_default();
        devices.insert(label.to_owned(), new.device.clone());
        Ok(())
    }

    /// A label like `wanted` that none of the user's devices has.
    pub fn free_device_label(&self, user: &str, wanted: &str) -> String {
        let is_taken =
            |label: &str| self.devices.get(user).is_some_and(|it| it.contains_key(label));
        let start = |count| wanted.chars().filter(|c| !c.is_control()).take(count).collect();
        let (mut label, mut number): (String, _) = (start(LONGEST_LABEL), 1);
        while is_taken(&label) {
            number += 1;
            label = format!("{} ({number})", start(LONGEST_LABEL - " (100)".len()));
        }
        label
    }

    /// Why [`add_device`](Self::add_device) would refuse.
    pub fn check_new_device(&self, user: &str, label: &str) -> Result<(), String> {
        if !(1..=LONGEST_LABEL).contains(&label.chars().count()) || label.contains(char::is_control)
        {
            return Err(format!("a device's name is one line of 1 to {LONGEST_LABEL} characters"));
        }
        let Some(devices) = self.devices.get(user) else { return Ok(()) };
        if devices.contains_key(label) {
            return Err(format!("{user:?} has a device {label:?} already; remove it first"));
        }
        if devices.len() >= PER_USER {
            return Err(format!("a user has at most {PER_USER} devices; remove one first"));
        }
        Ok(())
    }

    pub fn remove_device(&mut self, user: &str, label: &str) -> Result<(), String> {
        let removed = self.devices.get_mut(user).and_then(|devices| devices.remove(label));
        removed.map(drop).ok_or_else(|| format!("{user:?} has no device {label:?}"))
    }
}

/// The last use of one device password. It is a note of its own, so that no request has to rewrite
/// the document of users.
#[derive(Serialize, Deserialize)]
pub(crate) struct DeviceUse {
    /// Beneath the user's key, the device's id.
    key: VfsPath,
    user: Option<Arc<str>>,
    pub time: SystemTime,
    pub address: Option<IpAddr>,
}

impl DeviceUse {
    pub fn is_of(&self, device: &Device) -> bool {
        self.key.name() == device.id
    }
}

impl Note for DeviceUse {
    const KIND: &str = "device use";
    const FOLDER: &str = "devices";

    fn name(&self) -> String {
        self.key.segments().collect::<Vec<_>>().join("-")
    }

    fn key(&self) -> &VfsPath {
        &self.key
    }

    fn user(&self) -> &Option<Arc<str>> {
        &self.user
    }
}

/// When each device password was last used, on any node.
pub(crate) struct DeviceUses {
    notes: Arc<dyn Notes<DeviceUse>>,
    /// When this node last wrote the note of a user's device.
    written: Cache<(Arc<str>, String), Instant>,
}

impl DeviceUses {
    pub fn new(notes: Arc<dyn Notes<DeviceUse>>) -> Self {
        Self { notes, written: Cache::new(16_384) }
    }

    /// Notes that a device is in use. Its request goes on if that fails.
    pub async fn note(&self, user: &Arc<str>, id: &str, address: Option<IpAddr>) {
        let device = (user.clone(), id.to_owned());
        if self.written.get(&device).is_some_and(|last| last.elapsed() < USE_INTERVAL) {
            return;
        }
        self.written.insert(device, Instant::now());
        let write = async {
            let (key, time) = (notes_of(user).join(id)?, SystemTime::now());
            let note = DeviceUse { key, user: Some(user.clone()), time, address };
            self.notes.put(note.into(), Durability::Unsynced).await
        };
        if let Err(error) = write.await {
            tracing::warn!(cause = ?error.cause, "cannot note the use of a device password");
        }
    }

    /// The uses of the devices that a user has in `stored`. Those of revoked ones are forgotten.
    pub async fn of(&self, user: &str, stored: &StoredUsers) -> HttpResult<Vec<Arc<DeviceUse>>> {
        let uses = self.notes.around(&notes_of(user), true, SystemTime::now()).await?;
        let devices = || stored.devices.get(user).into_iter().flat_map(|it| it.values());
        let (kept, revoked): (Vec<_>, Vec<_>) =
            uses.into_iter().partition(|used| devices().any(|device| used.is_of(device)));
        self.notes.remove(revoked, Durability::Unsynced).await?;
        Ok(kept)
    }
}
