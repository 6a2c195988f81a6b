//! The one definition from which help, the man page and completions come.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueHint};
use vfs_core::VfsPath;

use crate::config::Flags;

const AFTER_HELP: &str = "A STORE is a folder, db:DIR, or postgres://… with --blobs.
With no command, ourdav serves db:ourdav-data on 127.0.0.1:8080.
Flags beat OURDAV_* variables, which beat the file. RUST_LOG sets the log level.

Exit status: 0 done, 1 failed, 2 wrong usage or configuration, 3 damage found or something left out.";

/// A WebDAV file server that never loses an acknowledged write
#[derive(Parser)]
#[command(name = "ourdav", version, after_help = AFTER_HELP, args_conflicts_with_subcommands = true)]
pub(super) struct Arguments {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub flags: Flags,
}

// The store that a command works on.
#[derive(Args)]
pub(super) struct Target {
    /// db:DIR or postgres://…; a server may have it open
    #[arg(value_hint = ValueHint::DirPath)]
    pub store: String,
    #[command(flatten)]
    pub output: Output,
}

// The flags that all commands on a store share.
#[derive(Args)]
pub(super) struct Output {
    /// Where a postgres:// store keeps content
    #[arg(long, env = "OURDAV_BLOBS", value_name = "URL")]
    pub blobs: Option<String>,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}

// The subcommands.
#[derive(Subcommand)]
pub(super) enum Command {
    /// Serve a store over WebDAV
    Serve {
        /// What to serve at / [default: db:ourdav-data, unless something is mounted]
        #[arg(env = "OURDAV_STORE", hide_env_values = true, value_hint = ValueHint::DirPath)]
        store: Option<String>,
        #[command(flatten)]
        flags: Box<Flags>,
    },
    /// Check the configuration
    #[command(subcommand)]
    Config(Configuration),
    /// Verify every checksum and reference, and name the affected files
    Check {
        #[command(flatten)]
        target: Target,
        /// Rebuild what can be rebuilt; nothing readable is discarded
        #[arg(long)]
        repair: bool,
    },
    /// Expire history and give its space back now
    Gc(Target),
    /// Show what a store holds, and what that costs
    Stats {
        #[command(flatten)]
        target: Target,
        /// Break history down by the folders in this one
        #[arg(default_value = "/")]
        path: VfsPath,
    },
    /// List the files of any store
    Tree {
        #[command(flatten)]
        target: Target,
        /// Where to start
        #[arg(default_value = "/")]
        path: VfsPath,
    },
    /// Copy the live files of any store into another, with times, links and properties
    ///
    /// From db:DIR into an empty postgres:// store it copies everything: also history, snapshots,
    /// users, rights and share links. Stop the server first.
    Copy {
        /// The store to read
        from: String,
        /// The store to write; it is made if need be
        to: String,
        /// Copy into this folder of it, which is made if need be
        #[arg(long, value_name = "/PATH")]
        into: Option<VfsPath>,
        /// Replace files that differ, instead of leaving them out
        #[arg(long)]
        overwrite: bool,
        /// Copy only the live files, even from db:DIR into an empty postgres:// store
        #[arg(long)]
        files_only: bool,
        /// The server's state folder to bring into postgres://, if it is not in the store
        #[arg(long, value_name = "DIR", conflicts_with = "files_only")]
        state: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
    /// Copy a store with its history, or make and restore encrypted backups
    Backup(Box<super::backup::Backup>),
    /// Take, list or delete snapshots
    #[command(subcommand)]
    Snapshot(Snapshot),
    /// Return a path to an earlier state
    Restore {
        #[command(flatten)]
        target: Target,
        /// A file or folder inside the store
        path: VfsPath,
        /// Like "2026-01-31 09:30", 2026-01-31T09:30:00Z or "2h ago"
        #[arg(
            long,
            value_name = "TIME",
            required_unless_present = "snapshot",
            conflicts_with = "snapshot"
        )]
        at: Option<String>,
        /// The state in this snapshot
        #[arg(long, value_name = "NAME")]
        snapshot: Option<String>,
        /// Only show what would change
        #[arg(long)]
        dry_run: bool,
    },
    /// Erase a path's history for good, from snapshots too
    Purge {
        #[command(flatten)]
        target: Target,
        /// A file or folder inside the store; what is live there stays
        path: VfsPath,
        /// Only show what would be erased
        #[arg(long)]
        dry_run: bool,
    },
    /// Confirm that a folder or store now lies on another disk
    ConfirmMove {
        /// The folder or db:DIR, with its new disk mounted
        #[arg(value_hint = ValueHint::DirPath)]
        store: String,
        /// Also change the records in this folder, as the refusal names it; may be repeated
        #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
        records: Vec<PathBuf>,
    },
    #[command(flatten)]
    Admin(super::admin::Command),
    /// Ask a running server whether it is healthy
    Health(Box<Flags>),
    /// Print completions for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the man page, or write one for every command
    Man {
        /// The folder to write them into
        #[arg(value_name = "DIR")]
        folder: Option<PathBuf>,
    },
}

// The subcommands of `config`.
#[derive(Subcommand)]
pub(super) enum Configuration {
    /// Find all that would stop a start or a reload; it takes the arguments of `serve`
    Check {
        /// What to serve at / [default: db:ourdav-data, unless something is mounted]
        #[arg(env = "OURDAV_STORE", hide_env_values = true, value_hint = ValueHint::DirPath)]
        store: Option<String>,
        #[command(flatten)]
        flags: Box<Flags>,
    },
}

// The subcommands of `snapshot`.
#[derive(Subcommand)]
pub(super) enum Snapshot {
    /// Take one, in constant time
    Create {
        #[command(flatten)]
        target: Target,
        /// [default: the time]
        name: Option<String>,
    },
    /// List them, oldest first
    List(Target),
    /// Delete one
    Delete {
        #[command(flatten)]
        target: Target,
        /// Its name
        name: String,
    },
}
