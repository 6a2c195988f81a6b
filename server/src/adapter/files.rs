//! dav-server reads and writes through one kind of handle, and calls `flush` at an upload's end.

use std::io::SeekFrom;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use dav_server::fs::{DavFile, DavMetaData, FsFuture, OpenOptions};
use parking_lot::Mutex;
use vfs_core::{
    Entry, ErrorKind, Links, Position, Precondition, Reader, Result, Vfs, VfsExt, VfsPath,
    WriteOptions, Writer,
};

use super::entries::Metadata;
use super::run;

/// An open file as dav-server's handle. The mutex is never locked; dav-server only requires the
/// handle to be `Sync`.
struct File(Mutex<State>);

/// What a [`File`] is open for.
enum State {
    Reading { reader: Box<dyn Reader>, offset: u64 },
    Writing(Box<Upload>),
    Written(Box<Entry>),
}

/// A write that is committed only when it is whole.
struct Upload {
    fs: Arc<dyn Vfs>,
    path: VfsPath,
    options: WriteOptions,
    precondition: Precondition,
    /// None until the position is known, which for a partial write is after a seek.
    writer: Option<Box<dyn Writer>>,
    received: u64,
}

pub(super) async fn open(
    fs: &Arc<dyn Vfs>,
    path: VfsPath,
    wanted: OpenOptions,
) -> Result<Box<dyn DavFile>> {
    if !wanted.write {
        let reader = fs.open(&path).await?;
        return Ok(Box::new(File(State::Reading { reader, offset: 0 }.into())));
    }
    let exists = fs.find(&path, Links::Follow).await?.is_some();
    match exists {
        true if wanted.create_new => return Err(ErrorKind::AlreadyExists.into()),
        false if !wanted.create => return Err(ErrorKind::NotFound.into()),
        _ => {}
    }
    let mut options = WriteOptions::from(match (wanted.truncate, wanted.append) {
        (true, _) => Position::Whole,
        (_, true) => Position::Append,
        _ => Position::At(0),
    });
    options.length = wanted.size;
    let precondition = if wanted.create_new { Precondition::Absent } else { Precondition::Any };
    let mut upload =
        Upload { fs: fs.clone(), path, options, precondition, writer: None, received: 0 };
    if wanted.truncate {
        upload.writer().await?;
    } else if !exists && !wanted.append && wanted.size.is_none() {
        // LOCK makes its empty file by opening it, and never flushes.
        fs.write(&upload.path, WriteOptions::default())
            .await?
            .commit(Precondition::Absent, None)
            .await?;
        upload.precondition = Precondition::Any;
    }
    Ok(Box::new(File(State::Writing(upload.into()).into())))
}

impl Upload {
    async fn writer(&mut self) -> Result<&mut Box<dyn Writer>> {
        let writer = match self.writer.take() {
            Some(writer) => writer,
            None => self.fs.write(&self.path, self.options.clone()).await?,
        };
        Ok(self.writer.insert(writer))
    }

    /// The handler flushes before it compares the length with the one announced.
    async fn commit(&mut self) -> Result<Entry> {
        if self.options.length.is_some_and(|length| length != self.received) {
            return Err(ErrorKind::Conflict.into());
        }
        self.writer().await?;
        let writer = self.writer.take().ok_or(ErrorKind::Io)?;
        Ok(writer.commit(self.precondition, None).await?.entry)
    }
}

impl std::fmt::Debug for File {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("File")
    }
}

impl DavFile for File {
    fn metadata(&mut self) -> FsFuture<'_, Box<dyn DavMetaData>> {
        let entry = match self.0.get_mut() {
            State::Reading { reader, .. } => Ok(reader.entry().clone()),
            State::Written(entry) => Ok(Entry::clone(entry)),
            State::Writing(_) => Err(ErrorKind::Unsupported.into()),
        };
        run(std::future::ready(entry.map(Metadata::boxed)))
    }

    fn write_buf(&mut self, mut buffer: Box<dyn Buf + Send>) -> FsFuture<'_, ()> {
        self.write_bytes(buffer.copy_to_bytes(buffer.remaining()))
    }

    fn write_bytes(&mut self, bytes: Bytes) -> FsFuture<'_, ()> {
        run(async {
            let State::Writing(upload) = self.0.get_mut() else {
                return Err(ErrorKind::Forbidden.into());
            };
            upload.received += bytes.len() as u64;
            upload.writer().await?.write(bytes).await
        })
    }

    fn read_bytes(&mut self, count: usize) -> FsFuture<'_, Bytes> {
        run(async move {
            let State::Reading { reader, offset } = self.0.get_mut() else {
                return Err(ErrorKind::Forbidden.into());
            };
            reader.read(*offset, count).await.inspect(|piece| *offset += piece.len() as u64)
        })
    }

    fn seek(&mut self, to: SeekFrom) -> FsFuture<'_, u64> {
        run(async move {
            match (self.0.get_mut(), to) {
                (State::Reading { offset, .. }, SeekFrom::Start(start)) => *offset = start,
                (State::Writing(upload), SeekFrom::Start(start)) if upload.writer.is_none() => {
                    if upload.options.position != Position::Append {
                        upload.options.position = Position::At(start);
                    }
                    upload.writer().await?;
                }
                _ => return Err(ErrorKind::Unsupported.into()),
            }
            Ok(if let SeekFrom::Start(start) = to { start } else { 0 })
        })
    }

    fn flush(&mut self) -> FsFuture<'_, ()> {
        run(async {
            let state = self.0.get_mut();
            if let State::Writing(upload) = state {
                *state = State::Written(upload.commit().await?.into());
            }
            Ok(())
        })
    }
}
