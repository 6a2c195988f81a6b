//! The tables, and their migrations. Callers hold the advisory lock for set-up.

use std::time::Duration;

use vfs_core::{Error, ErrorKind, Result};

use super::database::{Database, Use};
use super::session::{Failure, unavailable};

/// The scripts that make the tables, in order. A released script never changes; a change is a new
/// one.
pub(super) const MIGRATIONS: [&str; 2] = [
    include_str!("migrations/1.sql"),
    concat!(
        include_str!("migrations/2.sql"),
        // It locks the catalog before the next locks the packs, as running nodes do.
        include_str!("migrations/2_counts.sql"),
        include_str!("migrations/2_fence.sql")
    ),
];
const MIGRATION_TIME: Duration = Duration::from_secs(3600);

/// Brings the tables up to date, and tells where the content lies if that has been recorded.
pub(super) async fn migrate(database: &Database, may_create: bool) -> Result<Option<String>> {
    let session = database.session(Use::Writing).await?;
    // Not `to_regclass`, whose cache may not know yet what the previous holder of the lock made.
    let tables = "SELECT FROM pg_tables WHERE schemaname = 'ourdav' AND tablename = 'settings'";
    let (version, blobs): (i32, Option<String>) = match session.query(tables, &[]).await?.len() {
        0 => (0, None),
        _ => {
            let rows = session.query("SELECT version, blobs FROM ourdav.settings", &[]).await?;
            let row =
                rows.first().ok_or_else(|| crate::catalog::damaged("it lacks its settings"))?;
            (row.get(0), row.get(1))
        }
    };
    if blobs.is_none() && !may_create {
        return Err(Error::from(ErrorKind::NotFound).because("the database holds no store"));
    }
    let due = MIGRATIONS.get(version as usize..).ok_or_else(|| too_new(version))?;
    for (number, sql) in (version + 1..).zip(due) {
        let script = format!("{sql}\nUPDATE ourdav.settings SET version = {number}");
        let migrated = session.script(&script, MIGRATION_TIME).await;
        if session.failure() == Some(Failure::Busy) {
            return Err(unavailable(format!(
                "a long transaction keeps the tables from being upgraded to format {number}; \
                 stop the nodes and commands of the older release, and try again"
            )));
        }
        migrated?;
    }
    Ok(blobs)
}

fn too_new(version: i32) -> Error {
    let known = MIGRATIONS.len();
    Error::from(ErrorKind::Unsupported).because(format!(
        "the database has the newer format {version}, and this release reads {known}; upgrade ourdav"
    ))
}

/// Fails if the database is away, or a later release has upgraded it while this process ran.
pub(super) async fn check_version(database: &Database) -> Result<()> {
    let rows = database.query("SELECT version FROM ourdav.settings", &[]).await?;
    let newer = rows.iter().map(|row| row.get(0)).find(|&it: &i32| it as usize > MIGRATIONS.len());
    newer.map_or(Ok(()), |version| Err(too_new(version)))
}

/// SQL for the identity of this database, which differs in one that was restored from a dump.
macro_rules! home {
    () => {
        "(SELECT system_identifier || '/' || oid FROM pg_control_system(), pg_database WHERE datname = current_database())"
    };
}

pub(super) async fn bind(database: &Database, blobs: &str) -> Result<()> {
    database
        .query(concat!("UPDATE ourdav.settings SET blobs = $1, home = ", home!()), &[&blobs])
        .await
        .map(drop)
}

/// Refuses a database or a place for content other than the recorded ones. A copy of the database
/// would collect the original's content, and a copy of the content would take writes that the other
/// nodes never see.
pub(super) async fn check_binding(database: &Database, blobs: &str) -> Result<()> {
    let sql = concat!("SELECT blobs, home IS NOT DISTINCT FROM ", home!(), " FROM ourdav.settings");
    let row = database.query(sql, &[]).await?.remove(0);
    let cause = match (row.get::<_, &str>(0), row.get(1)) {
        (recorded, _) if recorded != blobs => format!("its content is at {recorded}. If that has moved, stop every node"),
        (_, false) => "the database is a copy, and would delete content that the original needs. If it replaces the original, stop that".into(),
        _ => return Ok(()),
    };
    Err(Error::from(ErrorKind::Conflict)
        .because(format!("{cause}, and run one command with take_over=true in the URL")))
}
