//! The protocol on a store's control socket, between a command and a server of the same release.
//! A message is JSON followed by raw bytes, each behind its length.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufStream};
use tokio::net::UnixStream;
use vfs_core::{Detail, Existing, Extent, Links, Precondition, Update, VfsPath, WriteOptions};

use super::{Command, Report};

pub(super) const SOCKET: &str = "control.sock";
const MAX_PART_BYTES: u32 = 256 << 20;

/// A message from a command to the server. It is answered with a `Result` as JSON. A connection has
/// one listing, reader and writer at a time.
#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    Run(Command),
    Resolve(VfsPath, Links),
    Stat(VfsPath, Links, Detail),
    List(VfsPath, Detail),
    NextPage,
    Open(VfsPath),
    Read(u64, usize),
    BeginWrite(VfsPath, WriteOptions),
    Write,
    /// The update carries only the time.
    Commit(Precondition, Update),
    CreateDir(VfsPath),
    Symlink(VfsPath, String),
    Update(VfsPath, Update),
    Remove(VfsPath),
    Rename(VfsPath, VfsPath, Existing),
    Copy(VfsPath, VfsPath, Existing, Extent),
    Space(VfsPath),
}

/// The answers to [`Request::Run`].
#[derive(Serialize, Deserialize)]
pub(super) enum Running {
    Progress(u64),
    Done(Box<Report>),
}

/// The socket's path, by way of the open folder if it is too long for an address.
pub(super) fn socket_path(folder: &Path, name: &str) -> io::Result<(PathBuf, File)> {
    let (path, open) = (std::path::absolute(folder)?.join(name), File::open(folder)?);
    let short = || Path::new("/proc/self/fd").join(open.as_raw_fd().to_string()).join(name);
    Ok((if path.as_os_str().len() < 100 { path } else { short() }, open))
}

/// A connection to or from a control socket.
pub(crate) struct Wire(BufStream<UnixStream>);

impl Wire {
    pub fn new(stream: UnixStream) -> Self {
        Self(BufStream::new(stream))
    }

    /// Connects to the socket of this name in a folder.
    pub async fn connect(folder: &Path, name: &str) -> io::Result<Self> {
        let (path, _folder) = socket_path(folder, name)?;
        UnixStream::connect(path).await.map(Self::new)
    }

    pub async fn send(
        &mut self,
        message: &(impl Serialize + Sync),
        bytes: &[u8],
    ) -> io::Result<()> {
        for part in [&serde_json::to_vec(message)?, bytes] {
            self.0.write_u32(part.len() as u32).await?;
            self.0.write_all(part).await?;
        }
        self.0.flush().await
    }

    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<(T, Bytes)> {
        let (message, bytes) = (self.part().await?, self.part().await?);
        let mismatch = |error| {
            io::Error::other(format!(
                "the command and the server may be different releases: {error}"
            ))
        };
        Ok((serde_json::from_slice(&message).map_err(mismatch)?, bytes.into()))
    }

    async fn part(&mut self) -> io::Result<Vec<u8>> {
        let mut part = vec![0; self.0.read_u32().await?.min(MAX_PART_BYTES) as usize];
        self.0.read_exact(&mut part).await.map(|_| part)
    }
}
