//! Copies the trail from one storage to another.

use super::Category;
use crate::state::Logs;

/// Appends every event of `from` to `to`, in order.
pub(crate) async fn copy_trail(from: &dyn Logs, to: &dyn Logs) -> anyhow::Result<()> {
    for log in Category::ALL.map(Category::log) {
        // A log is read backwards, so a first pass finds where its pages end.
        let (mut ends, mut end) = (Vec::new(), u64::MAX);
        while let Some(&(start, _)) = from.before(log, end).await?.last() {
            ends.push(std::mem::replace(&mut end, start));
        }
        for end in ends.into_iter().rev() {
            let lines = from.before(log, end).await?.into_iter().rev().map(|(_, line)| line);
            to.append(log, lines.collect()).await?;
        }
    }
    Ok(())
}
