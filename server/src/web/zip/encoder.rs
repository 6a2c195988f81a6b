//! The zip crate's streaming writer, kept off the async runtime.

use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use vfs_core::{Entry, ErrorKind, Result};
use zip::result::{ZipError, ZipResult};
use zip::write::{FullFileOptions, StreamWriter};
use zip::{CompressionMethod, DateTime, ZipWriter};

use crate::http::dates;

/// The central directory stays in memory until the end, and may take about this much.
const DIRECTORY_BYTES: usize = 256 << 20;
/// What a member takes of that, beside its name: in the writer, and again as output.
const MEMBER_BYTES: usize = 480;

/// The zip crate's writer, which never seeks.
type Writer = ZipWriter<StreamWriter<Output>>;

/// What has been encoded and not yet sent.
#[derive(Clone, Default)]
struct Output(Arc<Mutex<Vec<u8>>>);

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// An encoder of members into the bytes of a zip file.
pub(super) struct Encoder {
    /// None while a blocking thread has it.
    writer: Option<Box<Writer>>,
    output: Output,
    directory_bytes: usize,
}

impl Encoder {
    pub fn new() -> Self {
        let output = Output::default();
        // A file just under 4 GiB may grow beyond that when it is deflated.
        let writer = ZipWriter::new_stream(output.clone()).set_auto_large_file();
        Self { writer: Some(writer.into()), output, directory_bytes: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.directory_bytes == 0
    }

    /// About how much memory the central directory takes.
    pub fn directory_bytes(&self) -> usize {
        self.directory_bytes
    }

    pub fn is_full(&self) -> bool {
        self.directory_bytes >= DIRECTORY_BYTES
    }

    pub fn take_output(&self) -> Bytes {
        std::mem::take(&mut *self.output.0.lock()).into()
    }

    /// Adds a folder, or a file with its `first` bytes. Fails with `AlreadyExists`, and can go on,
    /// if the name is taken.
    pub async fn begin(&mut self, name: String, entry: &Entry, first: Bytes) -> Result<()> {
        self.directory_bytes += MEMBER_BYTES + 2 * name.len();
        let (options, is_dir) = (options(entry).map_err(io::Error::from)?, entry.is_dir());
        let begin = move |writer: &mut Writer| match is_dir {
            true => writer.add_directory(name, options),
            false => writer.start_file(name, options).and_then(|()| Ok(writer.write_all(&first)?)),
        };
        match self.run(begin).await? {
            Err(ZipError::InvalidArchive(_)) => Err(ErrorKind::AlreadyExists.into()),
            begun => Ok(begun.map_err(io::Error::from)?),
        }
    }

    /// Adds bytes to the last file.
    pub async fn write(&mut self, piece: Bytes) -> Result<()> {
        Ok(self.run(move |writer| writer.write_all(&piece)).await??)
    }

    /// Leaves a member out of the central directory.
    pub async fn withdraw(&mut self, name: String) -> Result<()> {
        Ok(self.run(move |writer| writer.hide_file(&name)).await?.map_err(io::Error::from)?)
    }

    /// The rest of the output.
    pub async fn finish(mut self) -> Result<Bytes> {
        let writer = self.writer.take().ok_or(ErrorKind::Io)?;
        let finished = tokio::task::spawn_blocking(|| writer.finish()).await;
        finished.map_err(io::Error::other)?.map_err(io::Error::from)?;
        Ok(self.take_output())
    }

    async fn run<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Writer) -> T + Send + 'static,
    ) -> Result<T> {
        let mut writer = self.writer.take().ok_or(ErrorKind::Io)?;
        let worked = tokio::task::spawn_blocking(|| (work(&mut writer), writer)).await;
        let (result, writer) = worked.map_err(io::Error::other)?;
        self.writer = Some(writer);
        Ok(result)
    }
}

/// Files are deflated, at the quickest level: a reader that streams, like Java's `ZipInputStream`,
/// cannot find the end of a stored file whose size follows it.
fn options(entry: &Entry) -> ZipResult<FullFileOptions<'static, 'static>> {
    let time = dates::timestamp(entry.modified);
    let local = jiff::tz::TimeZone::system().to_datetime(time);
    let [month, day, hour, minute, second] =
        [local.month(), local.day(), local.hour(), local.minute(), local.second()].map(|n| n as u8);
    let dos_time =
        DateTime::from_date_and_time(local.year() as u16, month, day, hour, minute, second);
    let options = FullFileOptions::default().last_modified_time(dos_time.unwrap_or_default());
    let options = match entry.is_dir() {
        true => options.unix_permissions(0o755),
        false => options
            .unix_permissions(0o644 | entry.mode & 0o111)
            .large_file(entry.size >= zip::ZIP64_BYTES_THR)
            .compression_method(CompressionMethod::Deflated)
            .compression_level(Some(1)),
    };
    // The exact time is a signed field. Beyond 2038 the DOS time is left to tell.
    match i32::try_from(time.as_second()) {
        Ok(seconds) => options.with_extended_timestamp(Some(seconds as u32), None, None),
        Err(_) => Ok(options),
    }
}
