//! A client that hangs up must not stop a change half way.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

use crate::http::{HttpError, HttpResult};

/// A future that runs within its caller, and goes on in a task of its own if the caller is dropped.
pub(crate) struct Unstoppable(Option<BoxFuture<'static, HttpResult>>);

impl Unstoppable {
    pub fn new(change: BoxFuture<'static, HttpResult>) -> Self {
        Self(Some(change))
    }
}

impl Future for Unstoppable {
    type Output = HttpResult;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<HttpResult> {
        let Some(mut change) = self.0.take() else { return Poll::Pending };
        let polled = catch_unwind(AssertUnwindSafe(|| change.as_mut().poll(cx)))
            .unwrap_or_else(|_| Poll::Ready(Err(HttpError::internal("the change panicked"))));
        self.0 = polled.is_pending().then_some(change);
        polled
    }
}

impl Drop for Unstoppable {
    fn drop(&mut self) {
        if let Some(change) = self.0.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(change);
        }
    }
}

#[cfg(test)]
mod tests {
    use axum::http::StatusCode;
    use futures_util::FutureExt;
    use tokio::sync::oneshot;

    use super::*;
    use crate::http::empty;

    #[tokio::test]
    async fn a_change_outlives_its_caller() {
        let ((go_on, halfway), (finish, finished)) = (oneshot::channel(), oneshot::channel());
        let change = async move {
            halfway.await.map(|()| finish.send(())).unwrap().unwrap();
            Ok(empty(StatusCode::OK))
        };
        assert!(Unstoppable::new(change.boxed()).now_or_never().is_none());
        go_on.send(()).unwrap();
        finished.await.unwrap();
    }

    #[tokio::test]
    async fn a_panic_is_an_error() {
        let error = Unstoppable::new(async { panic!("meant") }.boxed()).await.unwrap_err();
        assert_eq!(error.status, StatusCode::INTERNAL_SERVER_ERROR);
    }
}
