use std::io::{BufWriter, Write};

use serde_json::json;
use vfs_core::{Detail, VfsPath, Walk};

use super::{Ending, times};
use crate::config::StoreSpec;

/// Streamed in the store's own order, so that a tree of any size can be printed.
pub(super) async fn print(
    store: StoreSpec,
    top: &VfsPath,
    as_json: bool,
) -> anyhow::Result<Ending> {
    let fs = store.reach(false).await?.into_fs();
    let (mut walk, mut out, mut separator) =
        (Walk::new(&*fs, top, Detail::Basic), BufWriter::new(std::io::stdout()), "[");
    while let Some((path, entry)) = walk.next().await? {
        if as_json {
            let (kind, modified) =
                (format!("{:?}", entry.kind).to_lowercase(), times::exact(entry.modified));
            let value = json!({"path": path, "kind": kind, "size": entry.size, "modified": modified, "target": entry.target});
            writeln!(out, "{}{value}", std::mem::replace(&mut separator, ","))?;
        } else {
            writeln!(out, "{:indent$}{entry}", "", indent = 2 * (path.depth() - top.depth()))?;
        }
    }
    out.write_all(if as_json { b"]\n" } else { b"" })?;
    out.flush()?;
    Ok(Ending::Done)
}
