//! A store that a server has open, reached through its control socket.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use futures_util::{StreamExt, stream};
use serde::de::DeserializeOwned;
use tokio::net::UnixStream;
use vfs_core::{
    Bytes, Detail, Entry, Existing, Extent, Links, Listing, Outcome, Precondition, Reader, Result,
    Space, Update, Vfs, VfsPath, WriteOptions, Writer, Written, async_trait,
};

use super::wire::{Request, Running, SOCKET, Wire, socket_path};
use super::{Command, Report};

/// A [`Vfs`] whose calls go to the server that has the store open.
pub(crate) struct Remote {
    socket: (PathBuf, File),
}

impl Wire {
    async fn answer<T: DeserializeOwned>(&mut self) -> Result<(T, Bytes)> {
        let (answer, bytes): (Result<String>, _) = self.receive().await?;
        Ok((serde_json::from_str(&answer?).map_err(io::Error::other)?, bytes))
    }

    async fn ask<T: DeserializeOwned>(
        &mut self,
        request: Request,
        bytes: &[u8],
    ) -> Result<(T, Bytes)> {
        self.send(&request, bytes).await?;
        self.answer().await
    }
}

impl Remote {
    pub(super) async fn connect(folder: &Path) -> io::Result<Self> {
        let remote = Self { socket: socket_path(folder, SOCKET)? };
        UnixStream::connect(&remote.socket.0).await.map(|_| remote)
    }

    /// Sends a request on a new connection. Gives the answer, and the connection for further ones.
    async fn begin<T: DeserializeOwned>(&self, request: Request) -> Result<(T, Wire)> {
        let mut wire = Wire::new(UnixStream::connect(&self.socket.0).await?);
        Ok((wire.ask(request, &[]).await?.0, wire))
    }

    async fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        Ok(self.begin(request).await?.0)
    }

    pub(super) async fn run(&self, command: Command, progress: impl Fn(u64)) -> Result<Report> {
        let (mut running, mut wire) = self.begin(Request::Run(command)).await?;
        loop {
            match running {
                Running::Progress(amount) => progress(amount),
                Running::Done(report) => return Ok(*report),
            }
            running = wire.answer().await?.0;
        }
    }
}

#[async_trait]
impl Vfs for Remote {
    async fn resolve(&self, path: &VfsPath, links: Links) -> Result<VfsPath> {
        self.ask(Request::Resolve(path.clone(), links)).await
    }

    async fn stat(&self, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry> {
        self.ask(Request::Stat(path.clone(), links, detail)).await
    }

    async fn list(&self, path: &VfsPath, detail: Detail) -> Result<Listing> {
        let ((), wire) = self.begin(Request::List(path.clone(), detail)).await?;
        let next = async |mut wire: Wire| {
            Ok(wire
                .ask::<Option<Vec<Entry>>>(Request::NextPage, &[])
                .await?
                .0
                .map(|page| (page, wire)))
        };
        Ok(stream::try_unfold(wire, next).boxed())
    }

    async fn open(&self, path: &VfsPath) -> Result<Box<dyn Reader>> {
        let (entry, wire) = self.begin(Request::Open(path.clone())).await?;
        Ok(Box::new(RemoteReader(entry, wire)))
    }

    async fn write(&self, path: &VfsPath, options: WriteOptions) -> Result<Box<dyn Writer>> {
        let ((), wire) = self.begin(Request::BeginWrite(path.clone(), options)).await?;
        Ok(Box::new(wire))
    }

    async fn create_dir(&self, path: &VfsPath) -> Result<()> {
        self.ask(Request::CreateDir(path.clone())).await
    }

    async fn symlink(&self, path: &VfsPath, target: &str) -> Result<()> {
        self.ask(Request::Symlink(path.clone(), target.to_owned())).await
    }

    async fn update(&self, path: &VfsPath, update: Update) -> Result<()> {
        self.ask(Request::Update(path.clone(), update)).await
    }

    async fn remove(&self, path: &VfsPath) -> Result<()> {
        self.ask(Request::Remove(path.clone())).await
    }

    async fn rename(&self, from: &VfsPath, to: &VfsPath, existing: Existing) -> Result<Outcome> {
        self.ask(Request::Rename(from.clone(), to.clone(), existing)).await
    }

    async fn copy(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        existing: Existing,
        extent: Extent,
    ) -> Result<Outcome> {
        self.ask(Request::Copy(from.clone(), to.clone(), existing, extent)).await
    }

    async fn space(&self, path: &VfsPath) -> Result<Space> {
        self.ask(Request::Space(path.clone())).await
    }
}

/// An open file of a [`Remote`] store, with the connection that holds it open.
struct RemoteReader(Entry, Wire);

#[async_trait]
impl Reader for RemoteReader {
    fn entry(&self) -> &Entry {
        &self.0
    }

    async fn read(&mut self, offset: u64, most: usize) -> Result<Bytes> {
        Ok(self.1.ask::<()>(Request::Read(offset, most), &[]).await?.1)
    }
}

#[async_trait]
impl Writer for Wire {
    async fn write(&mut self, data: Bytes) -> Result<()> {
        self.ask(Request::Write, &data).await.map(|((), _)| ())
    }

    async fn commit(
        mut self: Box<Self>,
        precondition: Precondition,
        modified: Option<SystemTime>,
    ) -> Result<Written> {
        let time = modified.map(Update::modified).unwrap_or_default();
        Ok(self.ask(Request::Commit(precondition, time), &[]).await?.0)
    }
}
