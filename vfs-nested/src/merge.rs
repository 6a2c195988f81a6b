//! Merges lists that are sorted by time, holding one page of each.

use std::collections::VecDeque;
use std::time::SystemTime;

use futures_util::{StreamExt, TryStreamExt, stream};
use vfs_core::history::Pages;

/// The records of all `lists`, each of which has its newest first.
pub(crate) fn newest_first<T: Send + 'static>(
    lists: Vec<Pages<T>>,
    time: fn(&T) -> SystemTime,
) -> Pages<T> {
    let sources: Vec<_> = lists.into_iter().map(|rest| (VecDeque::new(), rest)).collect();
    let next_page = move |sources: Vec<(VecDeque<T>, Pages<T>)>| async move {
        let mut filled = Vec::new();
        for (mut queue, mut rest) in sources {
            while queue.is_empty()
                && let Some(page) = rest.try_next().await?
            {
                queue = page.into();
            }
            filled.extend((!queue.is_empty()).then_some((queue, rest)));
        }
        // Once a queue is empty, its next page may hold the newest record.
        let mut page = Vec::new();
        while filled.iter().all(|(queue, _)| !queue.is_empty())
            && let Some((queue, _)) = filled.iter_mut().max_by_key(|it| it.0.front().map(time))
        {
            page.extend(queue.pop_front());
        }
        Ok((!page.is_empty()).then_some((page, filled)))
    };
    stream::try_unfold(sources, next_page).boxed()
}
