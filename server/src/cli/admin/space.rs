//! `ourdav space`.

use super::{Server, text};
use crate::admin::{Job, Sizes, Space};

fn cells(sizes: &Sizes) -> [String; 3] {
    let files = sizes.problem.clone().unwrap_or_else(|| text::size(Some(sizes.file_bytes)));
    [files, text::size(sizes.history_bytes), text::size(sizes.quota_bytes)]
}

pub(super) async fn run(server: &Server) -> anyhow::Result<()> {
    let space: Space = server.run(Job::Space).await?;
    let mounts = space.mounts.iter().map(|it| {
        let [files, history, quota] = cells(&it.sizes);
        [it.path.to_string(), files, history, quota, text::size(it.free_bytes), it.store.clone()]
    });
    let homes = space.homes.iter().map(|it| {
        let [files, history, quota] = cells(&it.sizes);
        let note = if it.is_of_removed_user { " (removed)" } else { "" };
        [format!("{}{note}", it.user), files, history, quota]
    });
    let mut lines = text::table(["MOUNT", "FILES", "HISTORY", "QUOTA", "FREE", "STORE"], mounts);
    lines.extend((!space.homes.is_empty()).then(String::new));
    lines.extend(text::table(["HOME", "FILES", "HISTORY", "QUOTA"], homes));
    server.print(&lines, &space)
}
