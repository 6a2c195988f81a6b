use std::time::Duration;

/// How much history is kept. History goes as soon as any one limit is exceeded, unless a snapshot
/// holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct Retention {
    /// For how long after it was replaced or removed something is kept, in whole seconds. Zero
    /// turns history off.
    pub age: Option<Duration>,
    /// How many earlier versions one file keeps.
    pub versions: Option<u64>,
    /// How many bytes history holds, before deduplication.
    pub bytes: Option<u64>,
    /// How often a snapshot is taken, where the storage has snapshots.
    pub snapshot_interval: Option<Duration>,
    /// How many of the scheduled snapshots are kept; at least one.
    pub snapshots_kept: u64,
}

impl Retention {
    /// No history but what snapshots hold.
    pub const OFF: Self = Self { age: Some(Duration::ZERO), ..Self::FOREVER };
    /// No limit.
    pub const FOREVER: Self = Self {
        age: None,
        versions: None,
        bytes: None,
        snapshot_interval: None,
        snapshots_kept: 30,
    };

    /// Whether anything that is replaced or removed is kept.
    pub fn keeps_history(&self) -> bool {
        self.age.is_none_or(|age| age.as_secs() > 0) && self.bytes != Some(0)
    }
}

/// Thirty days.
impl Default for Retention {
    fn default() -> Self {
        Self { age: Some(Duration::from_secs(30 * 24 * 3600)), ..Self::FOREVER }
    }
}
