//! What is kept about an entry beyond its inode. `docs/storage.md` gives the layout.

use std::fs::File;
use std::io::{self, Read, Write};
use std::time::SystemTime;

use rustix::fs::{self, OFlags, XattrFlags};
use rustix::io::Errno;
use twox_hash::XxHash3_128;
use vfs_core::backend::{decode_properties, encode_properties, from_unix, to_unix};
use vfs_core::{ETag, Kind, Properties, RESERVED_NAME};

use crate::attributes::{self, RECORD};
use crate::directory::{Directory, Place};
use crate::root::Root;
use crate::scratch::Scratch;
use crate::status::Status;
use crate::sys;

/// The folder of staged uploads in a private folder.
pub(crate) const SPOOL: &str = "uploads";
const VERSION: u8 = 1;
const HAS_STAMP: u8 = 1;
const IN_SIDECAR: u8 = 2;

#[derive(Clone, Default)]
pub(crate) struct Record {
    pub stamp: Option<Stamp>,
    pub properties: Properties,
    /// Read from a filesystem that has no extended attributes, or too small ones.
    pub has_sidecar: bool,
}

/// Carries an ETag across a change of metadata, which moves the inode's change time.
#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    pub etag: ETag,
    pub content_hint: ETag,
    /// The stamp holds while the change time lies in this span. The span is over before the
    /// change is acknowledged, so any later write ends it.
    pub span: [SystemTime; 2],
}

impl Record {
    pub fn of(properties: Properties) -> Self {
        Self { properties, ..Self::default() }
    }

    pub fn etag(&self, status: &Status) -> ETag {
        let holds = |stamp: &Stamp| {
            stamp.content_hint == status.content_hint()
                && (stamp.span[0]..=stamp.span[1]).contains(&status.changed)
        };
        self.stamp.filter(holds).map_or_else(|| status.etag(), |stamp| stamp.etag)
    }

    fn is_empty(&self) -> bool {
        self.stamp.is_none() && self.properties.is_empty()
    }

    fn encode(&self, flags: u8) -> Vec<u8> {
        let mut bytes = vec![VERSION, flags | if self.stamp.is_some() { HAS_STAMP } else { 0 }];
        if let Some(stamp) = self.stamp {
            bytes.extend([stamp.etag, stamp.content_hint].iter().flat_map(|t| t.0.to_le_bytes()));
            for (seconds, nanos) in stamp.span.map(to_unix) {
                bytes.extend(seconds.to_le_bytes().into_iter().chain(nanos.to_le_bytes()));
            }
        }
        if flags & IN_SIDECAR == 0 {
            bytes.extend(encode_properties(&self.properties));
        }
        bytes
    }

    fn decode(mut bytes: &[u8]) -> io::Result<Self> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> io::Result<[u8; N]> {
            let field = bytes.split_off(..N).and_then(|field| field.try_into().ok());
            field.ok_or_else(unreadable)
        }
        fn time(bytes: &mut &[u8]) -> io::Result<SystemTime> {
            Ok(from_unix(i64::from_le_bytes(take(bytes)?), u32::from_le_bytes(take(bytes)?)))
        }
        let [VERSION, flags] = take(&mut bytes)? else { return Err(unreadable()) };
        let stamp = match flags & HAS_STAMP {
            0 => None,
            _ => Some(Stamp {
                etag: ETag(u128::from_le_bytes(take(&mut bytes)?)),
                content_hint: ETag(u128::from_le_bytes(take(&mut bytes)?)),
                span: [time(&mut bytes)?, time(&mut bytes)?],
            }),
        };
        let properties = decode_properties(bytes).map_err(|_| unreadable())?;
        Ok(Self { stamp, properties, has_sidecar: flags & IN_SIDECAR != 0 })
    }
}

fn unreadable() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "its properties are damaged or in a newer format")
}

/// Where a record goes that no attribute can hold. A directory's lies inside it, and so travels
/// with it; a file's lies beside it, under a hash of its name.
struct Sidecar {
    folder: Directory,
    name: String,
}

impl Sidecar {
    fn of(place: Place, kind: Kind) -> io::Result<Self> {
        Ok(match kind {
            Kind::Directory => Self { folder: place.enter()?, name: "self.props".into() },
            _ => Self {
                folder: place.directory.clone(),
                name: format!(
                    "{:032x}.props",
                    XxHash3_128::oneshot(place.on_disk().as_encoded_bytes())
                ),
            },
        })
    }

    fn read(&self) -> io::Result<Record> {
        let private = self.folder.at(RESERVED_NAME).enter();
        let mut bytes = Vec::new();
        match private.and_then(|private| private.at(&self.name).open(OFlags::RDONLY)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Record::default()),
            file => file?.take(4 * vfs_core::MAX_PROPERTY_BYTES as u64).read_to_end(&mut bytes)?,
        };
        Ok(Record { has_sidecar: true, ..Record::decode(&bytes)? })
    }

    fn write(&self, root: &Root, record: &Record) -> io::Result<()> {
        // Made first and outside, so that nothing is left half done if there is no room.
        let scratch = Scratch::new(&self.folder);
        let mut file = scratch.create_file(0o600)?;
        file.write_all(&record.encode(0))?;
        root.sync(&file)?;
        let private = private_folder(root, &self.folder)?;
        scratch.place().replace(private.at(&self.name))?;
        root.sync_directory(&private)
    }

    fn remove(&self) {
        if let Ok(private) = self.folder.at(RESERVED_NAME).enter() {
            let _ = private.at(&self.name).unlink();
        }
    }
}

/// The hidden `.ourdav` inside `folder`, made if need be.
pub(crate) fn private_folder(root: &Root, folder: &Directory) -> io::Result<Directory> {
    match folder.at(RESERVED_NAME).create_directory(0o777) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
        made => made.and_then(|()| root.sync_directory(folder))?,
    }
    folder.at(RESERVED_NAME).enter()
}

/// Whether this name in a private folder is one that ourdav gives.
pub(crate) fn is_private_name(name: &str) -> bool {
    name.ends_with(".props") || name.starts_with("append-") || name == SPOOL
}

/// The record of `file`, which is open at `place`.
pub(crate) fn load(root: &Root, place: Place, file: &File, status: &Status) -> io::Result<Record> {
    match attributes::read(file, RECORD.as_bytes()) {
        Ok(bytes) => match Record::decode(&bytes)? {
            record if !record.has_sidecar => Ok(record),
            record => {
                let properties = Sidecar::of(place, status.kind())?.read()?.properties;
                Ok(Record { properties, ..record })
            }
        },
        Err(sys::NO_ATTRIBUTE) => {
            root.bare.insert(status);
            Ok(Record::default())
        }
        Err(Errno::OPNOTSUPP) => Sidecar::of(place, status.kind())?.read(),
        Err(error) => Err(error.into()),
    }
}

/// Gives `file`, which is or will be at `place`, this record. The caller syncs `file`.
/// Returns whether it took a sidecar; if not, the caller drops any old one once it has committed.
pub(crate) fn save(root: &Root, place: Place, file: &File, record: &Record) -> io::Result<bool> {
    let set = |flags| fs::fsetxattr(file, RECORD, &record.encode(flags), XattrFlags::empty());
    if record.is_empty() {
        return match fs::fremovexattr(file, RECORD) {
            Ok(()) | Err(sys::NO_ATTRIBUTE | Errno::OPNOTSUPP) => Ok(false),
            Err(error) => Err(error.into()),
        };
    }
    match set(0) {
        Err(Errno::OPNOTSUPP | Errno::TOOBIG | Errno::NOSPC | Errno::RANGE) => {}
        inline => return Ok(inline.map(|()| false)?),
    }
    Sidecar::of(place, Status::of(file)?.kind())?.write(root, record)?;
    match set(IN_SIDECAR) {
        Ok(()) | Err(Errno::OPNOTSUPP) => Ok(true),
        Err(error) => Err(error.into()),
    }
}

/// Gives a file that is about to be renamed its sidecar under the new name too.
pub(crate) fn copy_sidecar(root: &Root, from: Place, to: Place) -> io::Result<bool> {
    let record = Sidecar::of(from, Kind::File)?.read()?;
    if record.has_sidecar {
        Sidecar::of(to, Kind::File)?.write(root, &record)?;
    }
    Ok(record.has_sidecar)
}

/// Removes the sidecar of the file that is or was at `place`.
pub(crate) fn drop_sidecar(place: Place) {
    drop_sidecar_of(place, Kind::File);
}

pub(crate) fn drop_sidecar_of(place: Place, kind: Kind) {
    if let Ok(sidecar) = Sidecar::of(place, kind) {
        sidecar.remove();
    }
}
