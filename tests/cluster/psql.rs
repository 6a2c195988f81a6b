//! A session in PostgreSQL that stays open, to hold locks as a slow transaction would.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Stdio};

use super::services::Services;
use crate::support::{Running, eventually};

/// A running psql. Dropping it rolls its transaction back.
pub struct Psql {
    process: Running,
    output: BufReader<ChildStdout>,
}

impl Psql {
    /// Begins a transaction with these statements, which must succeed.
    pub fn holding(services: &Services, statements: &str) -> Self {
        let mut process =
            Running::start(services.psql().stdin(Stdio::piped()).stdout(Stdio::piped()));
        let mut psql = Self { output: BufReader::new(process.0.stdout.take().unwrap()), process };
        assert_eq!(psql.error_of(&format!("\\set ON_ERROR_STOP 0\nBEGIN; {statements}")), None);
        psql
    }

    pub fn holding_chunk(services: &Services, content: &[u8]) -> Self {
        let key = format!("'\\x04{}'", blake3::hash(content));
        Self::holding(services, &format!("SELECT FROM ourdav.catalog WHERE key = {key} FOR UPDATE"))
    }

    /// Runs statements, and gives the message if the last has failed.
    pub fn error_of(&mut self, statements: &str) -> Option<String> {
        let mut input = self.process.0.stdin.as_ref().unwrap();
        writeln!(input, "{statements};\n\\echo failed: :ERROR :LAST_ERROR_MESSAGE").unwrap();
        let mut lines = (&mut self.output).lines().map(Result::unwrap);
        let verdict = lines.find(|line| line.starts_with("failed: ")).unwrap();
        verdict.strip_prefix("failed: true ").map(String::from)
    }
}

/// Returns once so many statements that contain `text` wait for a lock.
#[track_caller]
pub fn await_waiting(services: &Services, count: usize, text: &str) {
    let sql = format!(
        "SELECT count(*) >= {count} FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query LIKE '%{text}%'"
    );
    eventually("the wait for a lock", || services.sql(&sql) == "t");
}
