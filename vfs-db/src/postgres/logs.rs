//! Append-only logs that the servers of one store share.

use std::time::Duration;

use vfs_core::Result;

use super::ClusterState;

/// The row of a log's end makes its writers take turns, so positions rise in the order of commits.
const APPEND: &str = "
    WITH grown AS (
        INSERT INTO ourdav.log_ends VALUES ($1, $2) ON CONFLICT (log)
        DO UPDATE SET bytes = log_ends.bytes + excluded.bytes RETURNING bytes
    ), trimmed AS (
        DELETE FROM ourdav.log_lines WHERE log = $1 AND start < (SELECT bytes FROM grown) - $3
    )
    INSERT INTO ourdav.log_lines
    SELECT $1, (SELECT bytes FROM grown) - $2 + new.start, now(), new.content
    FROM unnest($4::bigint[], $5::bytea[]) AS new (start, content)";
const READ_BEFORE: &str = "
    SELECT start, content FROM ourdav.log_lines WHERE log = $1 AND start < $2
    ORDER BY start DESC LIMIT 1000";
const EXPIRE: &str = "
    DELETE FROM ourdav.log_lines WHERE ctid = ANY(ARRAY(
        SELECT ctid FROM ourdav.log_lines
        WHERE log = $1 AND written < now() - make_interval(secs => $2) FOR UPDATE SKIP LOCKED))";

fn as_bigint(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

impl ClusterState {
    /// Appends lines to a log durably, and drops its oldest ones beyond `most_bytes`.
    pub async fn append_lines(
        &self,
        log: &'static str,
        lines: Vec<Vec<u8>>,
        most_bytes: u64,
    ) -> Result<()> {
        let (mut starts, mut bytes) = (Vec::new(), 0_i64);
        for line in &lines {
            starts.push(bytes);
            bytes += line.len() as i64 + 1;
        }
        let most_bytes = as_bigint(most_bytes);
        let appended = self.0.detach(|database| async move {
            database.query(APPEND, &[&log, &bytes, &most_bytes, &starts, &lines]).await
        });
        appended.await.map(drop)
    }

    /// Some of the lines of a log that start before `position`, newest first, each with its own
    /// position. There are none only if the log has no earlier line.
    pub async fn lines_before(
        &self,
        log: &'static str,
        position: u64,
    ) -> Result<Vec<(u64, Vec<u8>)>> {
        let position = as_bigint(position);
        let rows = self.0.detach(|database| async move {
            database.query(READ_BEFORE, &[&log, &position]).await
        });
        Ok(rows.await?.iter().map(|row| (row.get::<_, i64>(0) as u64, row.get(1))).collect())
    }

    /// Drops the lines of a log that are older than `age` by the database's clock.
    pub async fn expire_lines(&self, log: &'static str, age: Duration) -> Result<()> {
        let seconds = age.as_secs_f64();
        let expired = self
            .0
            .detach(|database| async move { database.query(EXPIRE, &[&log, &seconds]).await });
        expired.await.map(drop)
    }
}
