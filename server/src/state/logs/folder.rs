//! Logs in the state folder. Each is a folder of segments, and a segment is a file that is named
//! for the position of its first line.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use tokio::task::spawn_blocking;
use vfs_core::{Durability, async_trait};

use super::{Line, Log, Logs};
use crate::http::dates;
use crate::state::folder::naming;
use crate::state::{StateFolder, pass_to_owner_of_parent};

/// The subfolder of the state folder.
const FOLDER: &str = "audit";
/// A segment is read whole, so it takes no more lines once it has this size.
const SEGMENT_BYTES: u64 = 256 << 10;
const DAY_SECONDS: i64 = 86_400;

/// The folder of one log. Its methods block.
struct Segments(PathBuf);

impl Segments {
    fn of(state: &StateFolder, log: Log) -> io::Result<Self> {
        Ok(Self(state.path()?.join(FOLDER).join(log.name)))
    }

    fn path(&self, start: u64) -> PathBuf {
        self.0.join(format!("{start:016}.jsonl"))
    }

    /// Where each segment starts, oldest first.
    fn starts(&self) -> io::Result<Vec<u64>> {
        let members = match self.0.read_dir() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            members => members.map_err(naming(&self.0))?,
        };
        let mut starts = Vec::new();
        for member in members {
            let name = member?.file_name();
            let number = name.to_str().and_then(|name| name.strip_suffix(".jsonl"));
            starts.extend(number.and_then(|number| number.parse::<u64>().ok()));
        }
        starts.sort_unstable();
        Ok(starts)
    }

    /// Makes the folder if need be, and keeps other writers waiting while the result lives.
    fn lock(&self) -> io::Result<File> {
        for folder in self.0.parent().into_iter().chain([&*self.0]) {
            match DirBuilder::new().mode(0o700).create(folder) {
                Ok(()) => pass_to_owner_of_parent(folder),
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                Err(error) => return Err(naming(folder)(error)),
            }
        }
        File::open(&self.0)
            .and_then(|folder| folder.lock().map(|()| folder))
            .map_err(naming(&self.0))
    }

    /// The start of the segment that takes the next lines. One holds a single day's, so that it can
    /// expire as a whole.
    fn current(&self, starts: &[u64]) -> io::Result<u64> {
        let Some(&last) = starts.last() else { return Ok(0) };
        let (file, day) = (self.path(last).metadata()?, |time| dates::seconds(time) / DAY_SECONDS);
        let is_open = file.len() < SEGMENT_BYTES && day(file.modified()?) == day(SystemTime::now());
        Ok(if is_open { last } else { last + file.len() })
    }

    /// Appends to one segment, and returns the end of the log.
    fn write(&self, start: u64, lines: &[Vec<u8>], durability: Durability) -> io::Result<u64> {
        let path = self.path(start);
        let mut file = File::options()
            .read(true)
            .append(true)
            .create(true)
            .mode(0o600)
            .open(&path)
            .map_err(naming(&path))?;
        let (length, mut last_byte) = (file.metadata()?.len(), [b'\n']);
        match length.checked_sub(1) {
            Some(last) => file.read_exact_at(&mut last_byte, last)?,
            None => pass_to_owner_of_parent(&path),
        }
        // A line that a crash or a full disk has cut short must not spoil the next one.
        let mut bytes = Vec::from_iter((last_byte != [b'\n']).then_some(b'\n'));
        bytes.extend(lines.iter().flat_map(|line| line.iter().chain(b"\n")));
        file.write_all(&bytes)?;
        if durability == Durability::Synced {
            file.sync_all()?;
        }
        Ok(start + length + bytes.len() as u64)
    }

    fn append(&self, log: Log, lines: &[Vec<u8>]) -> io::Result<()> {
        let (folder, mut starts, mut end) = (self.lock()?, self.starts()?, 0);
        for lines in lines.chunks(256) {
            let start = self.current(&starts)?;
            end = self.write(start, lines, log.durability)?;
            if starts.last() != Some(&start) {
                starts.push(start);
            }
        }
        let mut surplus = starts.iter().take_while(|&&start| start + log.most_bytes < end);
        surplus.try_for_each(|&start| fs::remove_file(self.path(start)))?;
        if log.durability == Durability::Synced { folder.sync_all() } else { Ok(()) }
    }

    fn before(&self, position: u64) -> io::Result<Vec<Line>> {
        for start in self.starts()?.into_iter().rev().filter(|&start| start < position) {
            let bytes = match fs::read(self.path(start)) {
                // It has been dropped meanwhile, and so have all before it.
                Err(error) if error.kind() == io::ErrorKind::NotFound => break,
                bytes => bytes.map_err(naming(&self.path(start)))?,
            };
            let (mut lines, mut at) = (Vec::new(), start);
            for line in bytes.split(|&byte| byte == b'\n') {
                if at < position && !line.is_empty() {
                    lines.push((at, line.to_vec()));
                }
                at += line.len() as u64 + 1;
            }
            if !lines.is_empty() {
                lines.reverse();
                return Ok(lines);
            }
        }
        Ok(Vec::new())
    }

    fn expire(&self, age: Duration) -> io::Result<()> {
        if !self.0.exists() {
            return Ok(());
        }
        let _folder = self.lock()?;
        for path in self.starts()?.into_iter().map(|start| self.path(start)) {
            if path.metadata()?.modified()?.elapsed().is_ok_and(|elapsed| elapsed > age) {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }
}

#[async_trait]
impl Logs for StateFolder {
    async fn append(&self, log: Log, lines: Vec<Vec<u8>>) -> anyhow::Result<()> {
        let state = self.clone();
        Ok(spawn_blocking(move || Segments::of(&state, log)?.append(log, &lines)).await??)
    }

    async fn before(&self, log: Log, position: u64) -> anyhow::Result<Vec<Line>> {
        let state = self.clone();
        Ok(spawn_blocking(move || Segments::of(&state, log)?.before(position)).await??)
    }

    async fn expire(&self, log: Log, age: Duration) -> anyhow::Result<()> {
        let state = self.clone();
        Ok(spawn_blocking(move || Segments::of(&state, log)?.expire(age)).await??)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOG: Log = Log { name: "test", most_bytes: 1 << 20, durability: Durability::Unsynced };

    fn all_of(segments: &Segments) -> Vec<Vec<u8>> {
        let (mut all, mut position) = (Vec::new(), u64::MAX);
        while let lines @ [.., (earliest, _)] = &segments.before(position).unwrap()[..] {
            position = *earliest;
            all.extend(lines.iter().map(|(_, line)| line.clone()));
        }
        all.reverse();
        all
    }

    #[test]
    fn a_log_keeps_its_newest_lines_within_its_size() {
        let home = tempfile::tempdir().unwrap();
        let segments = Segments(home.path().join("audit/test"));
        let lines: Vec<_> = (0..30_000).map(|n| format!("{n:099}").into_bytes()).collect();
        lines.chunks(7000).for_each(|lines| segments.append(LOG, lines).unwrap());
        let kept = all_of(&segments);
        assert!(lines.ends_with(&kept));
        assert!((700_000..=LOG.most_bytes).contains(&(kept.len() as u64 * 100)), "{}", kept.len());
    }

    #[test]
    fn a_torn_line_spoils_no_other_and_old_days_expire() {
        let home = tempfile::tempdir().unwrap();
        let segments = Segments(home.path().join("audit/test"));
        segments.append(LOG, &[b"first".into()]).unwrap();
        let mut file = File::options().append(true).open(segments.path(0)).unwrap();
        file.write_all(b"to").unwrap();
        segments.append(LOG, &[b"second".into()]).unwrap();
        let day = Duration::from_secs(DAY_SECONDS as u64);
        file.set_modified(SystemTime::now() - 3 * day).unwrap();
        segments.append(LOG, &[b"third".into()]).unwrap();
        assert_eq!(all_of(&segments), [&b"first"[..], b"to", b"second", b"third"]);
        segments.expire(2 * day).unwrap();
        assert_eq!(all_of(&segments).last().unwrap(), b"third");
        assert!(!all_of(&segments).contains(&b"first".to_vec()));
    }
}
