//! The server's end of the control socket, through which commands reach a store that it has open.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use serde::Serialize;
use tokio::net::UnixListener;
use tokio::task::{JoinHandle, JoinSet};
use vfs_core::{ErrorKind, Listing, Reader, Result, Vfs, Writer};
use vfs_db::DbFs;

use super::Command;
use super::wire::{Request, Running, SOCKET, Wire, socket_path};

/// A listening control socket, which is removed when this is dropped.
pub(crate) struct Control {
    task: JoinHandle<()>,
    socket: (PathBuf, File),
    name: &'static str,
}

impl Control {
    /// The caller has the store open, so a socket that is there is left from a crash.
    pub(super) fn listen(folder: &Path, db: DbFs) -> io::Result<Self> {
        Self::serve(folder, SOCKET, move |wire| {
            Session { db: db.clone(), wire, listing: None, reader: None, writer: None }.run()
        })
    }

    /// Runs a `session` for each connection of root or of this process's user. It replaces any socket
    /// of this name.
    pub fn serve<F: Future<Output = io::Result<()>> + Send + 'static>(
        folder: &Path,
        name: &'static str,
        session: impl Fn(Wire) -> F + Send + 'static,
    ) -> io::Result<Self> {
        let socket = socket_path(folder, name)?;
        let _ = std::fs::remove_file(&socket.0);
        let listener = UnixListener::bind(&socket.0)?;
        std::fs::set_permissions(&socket.0, Permissions::from_mode(0o600))?;
        let task = tokio::spawn(async move {
            let (mut sessions, trusted) =
                (JoinSet::new(), [0, rustix::process::geteuid().as_raw()]);
            loop {
                match listener.accept().await {
                    Ok((stream, _))
                        if stream.peer_cred().is_ok_and(|peer| trusted.contains(&peer.uid())) =>
                    {
                        sessions.spawn(session(Wire::new(stream)));
                    }
                    _ => tokio::time::sleep(Duration::from_millis(200)).await,
                }
                while sessions.try_join_next().is_some() {}
            }
        });
        Ok(Self { task, socket, name })
    }

    /// Returns once the listening task has let go of the store.
    pub async fn stop(mut self) {
        self.task.abort();
        let _ = (&mut self.task).await;
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        // By way of the open folder, since its path may lead to another store by now.
        let _ = rustix::fs::unlinkat(&self.socket.1, self.name, rustix::fs::AtFlags::empty());
        self.task.abort();
    }
}

/// What one connection to the control socket has open.
struct Session {
    db: DbFs,
    wire: Wire,
    listing: Option<Listing>,
    reader: Option<Box<dyn Reader>>,
    writer: Option<Box<dyn Writer>>,
}

fn json(value: impl Serialize) -> Result<(String, Bytes)> {
    Ok((serde_json::to_string(&value).map_err(io::Error::from)?, Bytes::new()))
}

impl Session {
    async fn run(mut self) -> io::Result<()> {
        loop {
            let (request, bytes) = self.wire.receive().await?;
            let (answer, bytes) = match self.answer(request, bytes).await {
                Ok((value, bytes)) => (Ok(value), bytes),
                Err(error) => (Err(error), Bytes::new()),
            };
            self.wire.send(&answer, &bytes).await?;
        }
    }

    async fn answer(&mut self, request: Request, bytes: Bytes) -> Result<(String, Bytes)> {
        let (db, not_begun) = (&self.db, ErrorKind::Unsupported);
        match request {
            Request::Run(command) => self.run_command(command).await,
            Request::Resolve(path, links) => json(db.resolve(&path, links).await?),
            Request::Stat(path, links, detail) => json(db.stat(&path, links, detail).await?),
            Request::List(path, detail) => {
                json(db.list(&path, detail).await.map(|listing| self.listing = Some(listing))?)
            }
            Request::NextPage => json(self.listing.as_mut().ok_or(not_begun)?.try_next().await?),
            Request::Open(path) => json(self.reader.insert(db.open(&path).await?).entry()),
            Request::Read(offset, most) => {
                Ok((json(())?.0, self.reader.as_mut().ok_or(not_begun)?.read(offset, most).await?))
            }
            Request::BeginWrite(path, options) => {
                json(db.write(&path, options).await.map(|writer| self.writer = Some(writer))?)
            }
            Request::Write => json(self.writer.as_mut().ok_or(not_begun)?.write(bytes).await?),
            Request::Commit(precondition, time) => json(
                self.writer.take().ok_or(not_begun)?.commit(precondition, time.modified).await?,
            ),
            Request::CreateDir(path) => json(db.create_dir(&path).await?),
            Request::Symlink(path, target) => json(db.symlink(&path, &target).await?),
            Request::Update(path, update) => json(db.update(&path, update).await?),
            Request::Remove(path) => json(db.remove(&path).await?),
            Request::Rename(from, to, existing) => json(db.rename(&from, &to, existing).await?),
            Request::Copy(from, to, existing, extent) => {
                json(db.copy(&from, &to, existing, extent).await?)
            }
            Request::Space(path) => json(db.space(&path).await?),
        }
    }

    async fn run_command(&mut self, command: Command) -> Result<(String, Bytes)> {
        let done = Arc::new(AtomicU64::new(0));
        let counted = done.clone();
        let mut running = std::pin::pin!(
            command.run(&self.db, move |amount| _ = counted.fetch_add(amount, Relaxed))
        );
        loop {
            match tokio::time::timeout(Duration::from_millis(100), &mut running).await {
                Ok(report) => return json(Running::Done(report?.into())),
                Err(_) => {
                    self.wire
                        .send(
                            &json(Running::Progress(done.swap(0, Relaxed))).map(|(value, _)| value),
                            &[],
                        )
                        .await?
                }
            }
        }
    }
}
