//! A WebDAV file server over a pluggable virtual filesystem.
//!
//! ```
//! use std::sync::Arc;
//! use ourdav::{Server, vfs_core::MemoryFs};
//!
//! # #[tokio::main]
//! # async fn main() -> std::io::Result<()> {
//! let server = Server::builder(Arc::new(MemoryFs::new())).user("ann", "secret").build()?;
//! let running = server.spawn("127.0.0.1:0").await?;
//! println!("http://{}/", running.address());
//! running.stop().await;
//! # Ok(())
//! # }
//! ```

mod access;
#[cfg(feature = "dav-server")]
mod adapter;
mod admin;
mod app;
mod audit;
mod auth;
mod backup;
#[doc(hidden)]
pub mod cli;
mod cloud;
mod config;
mod dav;
mod http;
mod net;
mod server;
mod shares;
mod state;
mod stores;
mod thumbnails;
mod web;

pub use axum;
#[cfg(feature = "dav-server")]
pub use dav_server;
pub use vfs_core::{self, async_trait};
pub use {vfs_db, vfs_local, vfs_nested};

#[cfg(feature = "dav-server")]
pub use crate::adapter::DavAdapter;
pub use crate::auth::{Authenticator, Identity};
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use crate::dav::fuzzing;
pub use crate::server::{Builder, Handle, Server};
