//! Loads and saves records: in an extended attribute, or failing that in a sidecar file.

use std::fs::File;
use std::io::{self, Read, Write};

use rustix::fs::OFlags;
use rustix::io::Errno;
use twox_hash::XxHash3_128;
use vfs_core::{Kind, RESERVED_NAME};

use crate::meta::mark;
use crate::meta::record::{IN_SIDECAR, Record};
use crate::root::Root;
use crate::root::private_folder::{self, SIDECAR_SUFFIX};
use crate::sys::attributes::{self, RECORD};
use crate::sys::{Directory, Place, Status, TempName, fstat, os};

/// A file in a private folder, for a record that no attribute can hold. A directory's sidecar lies
/// inside it, and so travels with it; a file's lies beside it, under a hash of its name.
struct Sidecar {
    folder: Directory,
    name: String,
}

impl Sidecar {
    fn of(place: Place, kind: Kind) -> io::Result<Self> {
        Ok(match kind {
            Kind::Directory => {
                Self { folder: place.enter()?, name: format!("self{SIDECAR_SUFFIX}") }
            }
            _ => Self {
                folder: place.directory.clone(),
                name: format!(
                    "{:032x}{SIDECAR_SUFFIX}",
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
        // Written before the private folder is made, so that a full disk leaves nothing behind.
        let temp_name = TempName::new(&self.folder);
        let mut file = temp_name.create_file(0o600)?;
        file.write_all(&record.encode(0))?;
        root.sync(&file)?;
        let private = private_folder::ensure(root, &self.folder)?;
        temp_name.place().replace(private.at(&self.name))?;
        root.sync_directory(&private)
    }

    fn remove(&self) {
        if let Ok(private) = self.folder.at(RESERVED_NAME).enter() {
            let _ = private.at(&self.name).unlink();
        }
    }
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
        Err(os::NO_ATTRIBUTE) => {
            root.without_record.insert(status);
            Ok(Record::default())
        }
        Err(Errno::OPNOTSUPP) => Sidecar::of(place, status.kind())?.read(),
        Err(error) => Err(error.into()),
    }
}

/// Gives `file`, which is or will be at `place`, this record. The caller syncs `file`.
/// Returns whether it took a sidecar; if not, the caller drops any old one once it has committed.
pub(crate) fn save(root: &Root, place: Place, file: &File, record: &Record) -> io::Result<bool> {
    let set = |flags| os::xattr::set(file, RECORD, &record.encode(flags));
    if record.is_empty() {
        return match os::xattr::remove(file, RECORD) {
            Ok(()) | Err(os::NO_ATTRIBUTE | Errno::OPNOTSUPP) => Ok(false),
            Err(error) => Err(error.into()),
        };
    }
    match set(0) {
        Err(Errno::OPNOTSUPP | Errno::TOOBIG | Errno::NOSPC | Errno::RANGE) => {}
        inline => return Ok(inline.map(|()| false)?),
    }
    Sidecar::of(place, fstat(file)?.kind())?.write(root, record)?;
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

/// Like [`copy_sidecar`], for a file that goes to the archive, whose damaged sidecar must not keep it
/// from going. Gives the bytes that the copy takes.
pub(crate) fn keep_sidecar(root: &Root, from: Place, to: Place) -> io::Result<u64> {
    let record = Sidecar::of(from, Kind::File)?.read().unwrap_or_default();
    if !record.has_sidecar {
        return Ok(0);
    }
    Sidecar::of(to, Kind::File)?.write(root, &record).map(|()| record.encode(0).len() as u64)
}

/// Removes the sidecar of the file that is or was at `place`, and any mark beside it.
pub(crate) fn drop_sidecar(place: Place) {
    if let Ok(private) = place.directory.at(RESERVED_NAME).enter() {
        drop_sidecar_of(place, Kind::File);
        mark::remove(&private, place);
    }
}

pub(crate) fn drop_sidecar_of(place: Place, kind: Kind) {
    if let Ok(sidecar) = Sidecar::of(place, kind) {
        sidecar.remove();
    }
}
