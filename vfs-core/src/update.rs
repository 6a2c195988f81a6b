use std::time::SystemTime;

use crate::{AccessList, Entry, Error, ErrorKind, Properties, Result, VfsPath};

/// The most bytes of property names and values that one entry may have.
pub const MAX_PROPERTY_BYTES: usize = 1 << 20;

/// Changes to metadata. What is none or empty stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub struct Update {
    /// The creation time, where the backend can set it.
    #[cfg_attr(feature = "serde", serde(with = "crate::times::optional"))]
    pub created: Option<SystemTime>,
    /// The modification time.
    #[cfg_attr(feature = "serde", serde(with = "crate::times::optional"))]
    pub modified: Option<SystemTime>,
    /// The access time.
    #[cfg_attr(feature = "serde", serde(with = "crate::times::optional"))]
    pub accessed: Option<SystemTime>,
    /// Lets the change go ahead where the times may not be set, as suits a copy or an upload.
    /// [`Written::entry`](crate::Written::entry) tells which time a written file got.
    #[cfg_attr(feature = "serde", serde(default))]
    pub times_are_optional: bool,
    /// Unix permission bits.
    pub mode: Option<u32>,
    /// Unix user and group ids, where permitted.
    pub owner: Option<(u32, u32)>,
    /// Replaces the access control lists, after `mode` and `owner`. Storage without them ignores it.
    #[cfg_attr(feature = "serde", serde(default))]
    pub access_list: Option<AccessList>,
    /// Removes every property before `properties` apply.
    pub clear_properties: bool,
    /// Properties to set, or with none to remove, in order.
    pub properties: Vec<(String, Option<Vec<u8>>)>,
    /// Tells a backend with history that the entry is about to be moved to another mount, and to which
    /// path among the mounts. An update with this changes nothing else.
    #[cfg_attr(feature = "serde", serde(default))]
    #[doc(hidden)]
    pub leaves_for: Option<VfsPath>,
}

impl Update {
    /// Sets only the modification time.
    pub fn modified(time: SystemTime) -> Self {
        Self { modified: Some(time), ..Self::default() }
    }

    /// Sets or removes one property.
    pub fn property(name: &str, value: Option<&[u8]>) -> Self {
        Self { properties: vec![(name.to_owned(), value.map(Vec::from))], ..Self::default() }
    }

    /// Makes the metadata equal to that of `entry`, read with its properties.
    pub fn like(entry: &Entry) -> Self {
        Self {
            created: Some(entry.created),
            modified: Some(entry.modified),
            accessed: Some(entry.accessed),
            times_are_optional: true,
            mode: Some(entry.mode),
            owner: Some((entry.owner, entry.group)),
            access_list: None,
            clear_properties: true,
            properties: entry
                .properties
                .iter()
                .map(|(k, v)| (k.clone(), Some(v.clone())))
                .collect(),
            leaves_for: None,
        }
    }

    /// Whether any property may change.
    pub fn touches_properties(&self) -> bool {
        self.clear_properties || !self.properties.is_empty()
    }

    /// The properties that `current` become. Fails beyond [`MAX_PROPERTY_BYTES`].
    pub fn new_properties(&self, current: Properties) -> Result<Properties> {
        let mut properties = if self.clear_properties { Properties::new() } else { current };
        for (name, value) in &self.properties {
            match value {
                Some(value) => properties.insert(name.clone(), value.clone()),
                None => properties.remove(name),
            };
        }
        let total: usize = properties.iter().map(|(name, value)| name.len() + value.len()).sum();
        if total > MAX_PROPERTY_BYTES {
            return Err(Error::from(ErrorKind::NoSpace).because(format!(
                "an entry has at most {MAX_PROPERTY_BYTES} bytes of properties"
            )));
        }
        Ok(properties)
    }

    /// Applies every change to `entry`, or on failure none.
    pub fn apply(&self, entry: &mut Entry) -> Result<()> {
        if self.touches_properties() {
            entry.properties = self.new_properties(entry.properties.clone())?;
        }
        entry.created = self.created.unwrap_or(entry.created);
        entry.modified = self.modified.unwrap_or(entry.modified);
        entry.accessed = self.accessed.unwrap_or(entry.accessed);
        entry.mode = self.mode.unwrap_or(entry.mode);
        (entry.owner, entry.group) = self.owner.unwrap_or((entry.owner, entry.group));
        Ok(())
    }
}
