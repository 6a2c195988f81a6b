//! The socket in the state folder, through which commands have a running server do their jobs.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use axum::http::StatusCode;
use serde_json::Value;

use super::App;
use crate::admin::Job;
use crate::audit::Actor;
use crate::http::{HttpError, HttpResult};
use crate::stores::{Control, Wire};

const SOCKET: &str = "admin.sock";

/// A job's result, or the status and cause of its refusal.
type Answer = Result<Value, (u16, String)>;

impl App {
    pub async fn run_job(&self, job: Job) -> HttpResult<Value> {
        let live = self.live();
        job.run(&self.storage(&live, Actor::command()).await).await
    }

    /// Takes jobs from root and from the server's own user, for as long as the result lives. The
    /// caller has occupied the state `folder`.
    pub fn listen_for_jobs(self: &Arc<Self>, folder: &Path) -> io::Result<Control> {
        let app = self.clone();
        Control::serve(folder, SOCKET, move |wire| app.clone().answer(wire))
    }

    async fn answer(self: Arc<Self>, mut wire: Wire) -> io::Result<()> {
        let (job, _) = wire.receive().await?;
        self.start().await;
        let answer: Answer = self.run_job(job).await.map_err(|it| (it.status.as_u16(), it.cause));
        wire.send(&answer, &[]).await
    }
}

/// Whether a server occupies a state folder, as far as this user can tell.
pub(crate) async fn is_listening(folder: &Path) -> bool {
    Wire::connect(folder, SOCKET).await.is_ok()
}

/// Has the server that occupies a state folder run a job. None if no server listens there.
pub(crate) async fn send(folder: &Path, job: &Job) -> anyhow::Result<Option<HttpResult<Value>>> {
    use io::ErrorKind::{ConnectionRefused, NotFound};
    let exchange = async {
        let mut wire = match Wire::connect(folder, SOCKET).await {
            Err(error) if matches!(error.kind(), NotFound | ConnectionRefused) => return Ok(None),
            wire => wire?,
        };
        wire.send(job, &[]).await?;
        wire.receive::<Answer>().await.map(|(answer, _)| Some(answer))
    };
    let answer =
        exchange.await.context("no answer from the server; run this as its user, or as root")?;
    let refusal = |(status, cause)| {
        HttpError::new(StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY), cause)
    };
    Ok(answer.map(|answer| answer.map_err(refusal)))
}
