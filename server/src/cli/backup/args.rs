//! The arguments of `ourdav backup`.

use std::path::PathBuf;

use anyhow::anyhow;
use clap::{Args, Subcommand, ValueHint};

use crate::cli::Usage;
use crate::cli::admin::Scope;
use crate::cli::args::{Output, Target};
use crate::config::{BackupPlace, Config, Flags, Place};

// With a store and a folder, it makes a plain copy. The subcommands are for encrypted backups.
#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub(in crate::cli) struct Backup {
    #[command(subcommand)]
    pub(super) command: Option<Command>,
    /// db:DIR or postgres://…; a server may have it open
    #[arg(required = true, value_hint = ValueHint::DirPath)]
    pub(super) store: Option<String>,
    /// The folder of the copy, which is not encrypted, and can be served as db:DIR
    #[arg(required = true, value_name = "DIR")]
    pub(super) folder: Option<PathBuf>,
    #[command(flatten)]
    pub(super) output: Output,
}

// The subcommands of `backup`.
#[derive(Subcommand)]
pub(super) enum Command {
    /// Make the key with which backups are encrypted
    Key {
        /// The file to write; it must not exist
        file: PathBuf,
    },
    /// Make the configuration's encrypted backup now
    Run {
        /// Read all that it relies on through, and store again what is damaged
        #[arg(long)]
        reread: bool,
        #[command(flatten)]
        scope: Scope,
    },
    /// List the encrypted backups
    List(Reading),
    /// Read all encrypted backups through
    Verify(Reading),
    /// Restore an encrypted backup into empty stores, with users, rights and shares
    ///
    /// The stores go where `serve` would look for them, given the same --config, --store, --mount
    /// and --state. If the file that --config names does not exist, it is restored first.
    Restore(Restore),
    /// Let a restored store be served without the rules that it had
    ForgetRules(Target),
}

// Where backups lie, for a machine that has no configuration yet.
#[derive(Args)]
pub(super) struct Source {
    /// The folder or s3://BUCKET/PREFIX [default: as in the configuration]
    #[arg(long, value_name = "PLACE", requires = "key")]
    from: Option<String>,
    /// The file with their key
    #[arg(long, value_name = "FILE", requires = "from")]
    key: Option<PathBuf>,
    /// Take the AWS_* variables from this file
    #[arg(long, value_name = "FILE", requires = "from")]
    credentials: Option<PathBuf>,
}

// The arguments of the commands that only read backups.
#[derive(Args)]
pub(super) struct Reading {
    #[command(flatten)]
    pub source: Source,
    /// Take the place and the key from this file
    #[arg(long, env = "OURDAV_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}

// The arguments of `backup restore`.
#[derive(Args)]
pub(super) struct Restore {
    #[command(flatten)]
    pub source: Source,
    /// The backup with this number [default: the newest]
    #[arg(long, value_name = "N")]
    pub number: Option<u64>,
    /// Where the store of / goes [default: db:ourdav-data]
    #[arg(long, env = "OURDAV_STORE", hide_env_values = true)]
    pub store: Option<String>,
    #[command(flatten)]
    pub place: Place,
    /// Where a store for PostgreSQL is put together first
    #[arg(long, value_name = "DIR", default_value = ".", value_hint = ValueHint::DirPath)]
    pub scratch: PathBuf,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}

impl Source {
    /// As the flags give it, or else the configuration.
    pub fn place(&self, config: Option<PathBuf>) -> Result<BackupPlace, Usage> {
        if let (Some(from), Some(key_file)) = (&self.from, self.key.clone()) {
            let (destination, credentials_file) =
                (from.parse().map_err(Usage)?, self.credentials.clone());
            return Ok(BackupPlace { destination, key_file, credentials_file });
        }
        let config = config.filter(|file| file.exists());
        let flags = Flags { place: Place { config, ..Place::default() }, ..Flags::default() };
        let backup = Config::load(None, &flags).map_err(Usage)?.backup;
        let cause = "give --from and --key, or a --config that has [backup]";
        backup.map(|backup| backup.place).ok_or_else(|| Usage(anyhow!(cause)))
    }
}
