//! Runs a blocking call on Tokio's thread pool.

use tokio::task::{JoinHandle, spawn_blocking};

use crate::{Error, ErrorKind, Result};

/// Runs `work` on a thread of its own. A panic becomes an error.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    finished(spawn_blocking(work)).await
}

/// Waits for the result of a task. A panic becomes an error.
pub async fn finished<T>(task: JoinHandle<Result<T>>) -> Result<T> {
    task.await.map_err(|error| Error::from(ErrorKind::Io).because(error.to_string()))?
}
