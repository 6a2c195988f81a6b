//! Keeps slow destructors off the async runtime.

use std::ops::Deref;

/// A value that is dropped on a blocking thread if `is_slow`, such as a file whose last close frees it.
pub(crate) struct OffRuntime<T: Send + 'static> {
    value: Option<T>,
    is_slow: bool,
}

impl<T: Send + 'static> OffRuntime<T> {
    pub fn new(value: T, is_slow: bool) -> Self {
        Self { value: Some(value), is_slow }
    }

    pub fn into_inner(mut self) -> T {
        self.value.take().expect("present until dropped")
    }
}

impl<T: Send + 'static> Deref for OffRuntime<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.as_ref().expect("present until dropped")
    }
}

impl<T: Send + 'static> Drop for OffRuntime<T> {
    fn drop(&mut self) {
        if self.is_slow
            && let Some(value) = self.value.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn_blocking(move || drop(value));
        }
    }
}
