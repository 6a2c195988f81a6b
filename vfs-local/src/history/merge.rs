//! Turns the lists of several archives into one stream of pages.

use std::iter::Peekable;
use std::time::SystemTime;

use vfs_core::Result;
use vfs_core::history::Pages;

use crate::read::listing::in_pages;

const PAGE_ITEMS: usize = 256;

/// A list that is read as it is needed. Blocks.
pub(super) type List<T> = Box<dyn Iterator<Item = Result<T>> + Send>;

/// The list of what `next` gives until it gives none.
pub(super) fn list_of<T>(mut next: impl FnMut() -> Result<Option<T>> + Send + 'static) -> List<T> {
    Box::new(std::iter::from_fn(move || next().transpose()))
}

/// Merges lists that each have the newest first.
pub(super) fn newest_first<T: Send + 'static>(
    lists: Vec<List<T>>,
    time: fn(&T) -> SystemTime,
) -> List<T> {
    let mut lists: Vec<Peekable<List<T>>> = lists.into_iter().map(Iterator::peekable).collect();
    Box::new(std::iter::from_fn(move || {
        let heads = lists.iter_mut().enumerate().filter_map(|(index, list)| {
            let head = list.peek()?.as_ref();
            Some((head.is_err(), head.ok().map(time), index))
        });
        let (.., newest) = heads.max()?;
        lists[newest].next()
    }))
}

/// Reads a list in pages of so many items, or by default of a few hundred.
pub(super) fn pages<T: Send + 'static>(list: List<T>, items: Option<usize>) -> Result<Pages<T>> {
    in_pages((list, items.unwrap_or(PAGE_ITEMS)), |(mut list, items)| {
        let page = list.by_ref().take(items).collect::<Result<Vec<_>>>()?;
        let rest = (page.len() == items).then_some((list, items));
        Ok((page, rest))
    })
}
