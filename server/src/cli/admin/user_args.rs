//! The arguments of `ourdav user`.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use crate::admin::Fate;
use crate::config::Period;

// The subcommands of `user`.
#[derive(Subcommand)]
pub(in crate::cli) enum User {
    /// Add a user with a password
    Add(NewPassword),
    /// Add a user, and print the link with which they choose a password
    Invite(NewLink),
    /// Change a user's password
    Passwd(NewPassword),
    /// Print a link with which a user chooses a new password
    Reset {
        #[command(flatten)]
        link: NewLink,
        /// End the present password, device passwords and sessions now
        #[arg(long)]
        lock_out: bool,
    },
    /// Shut a user out, with their devices and share links, until they are enabled
    Disable(Name),
    /// Let a disabled user in again
    Enable(Name),
    /// Make a user an administrator
    Promote(Name),
    /// Make an administrator an ordinary user
    Demote(Name),
    /// Remove a user, with their device passwords and share links; by default their files stay
    Remove(Leaver),
    /// Hand over or delete the home that a removed user has left
    #[command(mut_group("HomeFate", |group| group.required(true)))]
    Home(Leaver),
    /// Give a new user the home, groups and rules of a removed one of the same name
    Inherit {
        /// The user's name
        name: String,
        /// Give an empty home, and erase the history of the old one, which must be gone
        #[arg(long)]
        afresh: bool,
    },
    /// List stored users and device passwords
    List {
        /// Also the users of the flags, the configuration and the htpasswd file
        #[arg(long)]
        all: bool,
    },
    /// Show which folders a user, or "anonymous", can reach, and why
    Reach(Name),
    /// Add or revoke a password for one device
    #[command(subcommand)]
    Device(Device),
}

impl User {
    /// Whether it is of use before the server has ever started.
    pub(super) fn may_come_first(&self) -> bool {
        matches!(self, Self::Add(_) | Self::Invite(_) | Self::List { .. } | Self::Device(_))
    }

    pub(super) fn sets_password(&self) -> bool {
        matches!(self, Self::Add(_) | Self::Passwd(_) | Self::Invite(_) | Self::Reset { .. })
    }
}

// The one argument of many subcommands.
#[derive(Args)]
pub(in crate::cli) struct Name {
    /// The user's name
    pub name: String,
}

// The flags that say where a new password comes from.
#[derive(Args)]
pub(in crate::cli) struct NewPassword {
    /// The user's name
    pub name: String,
    /// Read the password from this file, not from the terminal or standard input
    #[arg(long, value_name = "FILE")]
    pub password_file: Option<PathBuf>,
    /// Make up a password, and print it
    #[arg(long, conflicts_with = "password_file")]
    pub generate: bool,
    /// Store it although the name is defined elsewhere; it counts once the name is removed there
    #[arg(long)]
    pub take_over: bool,
}

// The flags for a link that sets a password.
#[derive(Args)]
pub(in crate::cli) struct NewLink {
    /// The user's name
    pub name: String,
    /// The server's address as the user reaches it [default: where it listens]
    #[arg(long, env = "OURDAV_URL", value_name = "URL")]
    pub url: Option<String>,
    /// How long the link works [default: 7d for an invitation, 24h for a reset]
    #[arg(long, value_name = "TIME")]
    pub valid_for: Option<Period>,
}

// A user who goes or has gone, and what becomes of their home.
#[derive(Args)]
pub(in crate::cli) struct Leaver {
    /// The user's name
    pub name: String,
    #[command(flatten)]
    pub home: HomeFate,
}

// What becomes of a home.
#[derive(Args)]
#[group(multiple = false)]
pub(in crate::cli) struct HomeFate {
    /// Move their home into this user's
    #[arg(long, value_name = "NAME")]
    hand_over: Option<String>,
    /// Delete their home
    #[arg(long)]
    delete_home: bool,
}

impl From<HomeFate> for Fate {
    fn from(HomeFate { hand_over, delete_home }: HomeFate) -> Self {
        hand_over.map_or(if delete_home { Self::Delete } else { Self::Keep }, Self::HandOver)
    }
}

// A user, and the label of one of their devices.
#[derive(Args)]
pub(in crate::cli) struct DeviceName {
    /// The user's name
    pub user: String,
    /// A label for the device
    pub device: String,
}

// The subcommands of `user device`.
#[derive(Subcommand)]
pub(in crate::cli) enum Device {
    /// Make up a password for a device, and print it
    Add {
        #[command(flatten)]
        name: DeviceName,
        /// Let the device read only
        #[arg(long)]
        read_only: bool,
    },
    /// Revoke a device's password
    Remove(DeviceName),
}
