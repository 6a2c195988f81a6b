//! The differences between two texts, line by line.

use std::time::Duration;

use axum::http::StatusCode;
use serde_json::{Value, json};
use similar::TextDiff;
use vfs_core::VfsPath;

use super::{admit, json_response, path_parameter, without_view_path};
use crate::dav::{DavRequest, read_whole};
use crate::http::{HttpError, HttpResult};

const MAX_BYTES: u64 = 1_000_000;
const MAX_LINES: usize = 20_000;
/// After this, the rest is reported as replaced whole: still right, but longer than need be.
const SEARCH_TIME: Duration = Duration::from_secs(2);
const SHOWN_LINES: usize = 5000;
const CONTEXT_LINES: usize = 3;
/// For both texts, their tables of lines, and the answer.
const RESERVED_BYTES: usize = 5 << 20;

/// `GET compare?old=PATH&new=PATH`
pub(crate) async fn compare(request: DavRequest) -> HttpResult {
    admit(&request).await?;
    let (old, new) = (path_parameter(&request, "old")?, path_parameter(&request, "new")?);
    request.memory.reserve(RESERVED_BYTES).await?;
    let old = text_at(&request, &old).await.map_err(|error| without_view_path(&old, error))?;
    let new = text_at(&request, &new).await.map_err(|error| without_view_path(&new, error))?;
    // The reservation also bounds how many run at once, so it must outlive a client that hangs up.
    let memory = request.memory.clone();
    let compared = tokio::task::spawn_blocking(move || (differences(&old, &new), memory));
    Ok(json_response(&compared.await.map_err(HttpError::internal)?.0))
}

async fn text_at(request: &DavRequest, path: &VfsPath) -> HttpResult<String> {
    let too_long = || {
        HttpError::too_large(format!("only texts of up to 1 MB and {MAX_LINES} lines are compared"))
    };
    let mut reader = request.fs.open(path).await?;
    if reader.entry().size > MAX_BYTES {
        return Err(too_long());
    }
    let bytes = read_whole(&mut *reader).await?;
    let text =
        String::from_utf8(bytes).ok().filter(|text| !text.contains('\0')).ok_or_else(|| {
            HttpError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "only UTF-8 texts are compared")
        })?;
    // A carriage return alone ends a line too.
    let lines = text.matches(['\n', '\r']).count() - text.matches("\r\n").count();
    if lines > MAX_LINES { Err(too_long()) } else { Ok(text) }
}

/// Blocks.
fn differences(old: &str, new: &str) -> Value {
    let diff = TextDiff::configure().timeout(SEARCH_TIME).diff_lines(old, new);
    let (mut hunks, mut room, mut is_cut) = (Vec::new(), SHOWN_LINES, false);
    for group in diff.grouped_ops(CONTEXT_LINES) {
        let mut changes = group.iter().flat_map(|op| diff.iter_changes(op));
        let line = |change: similar::Change<&str>| {
            let [old, new] = [change.old_index(), change.new_index()].map(|at| Some(at? + 1));
            json!([old, new, change.value()])
        };
        let lines: Vec<_> = changes.by_ref().take(room).map(line).collect();
        room -= lines.len();
        hunks.extend((!lines.is_empty()).then_some(lines));
        is_cut = changes.next().is_some();
        if is_cut {
            break;
        }
    }
    json!({"hunks": hunks, "is_cut": is_cut})
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_changed_lines_and_their_context_are_given() {
        let hunk =
            json!([[2, 2, "b\n"], [3, 3, "c\n"], [4, 4, "d\n"], [5, null, "e\n"], [null, 5, "é"]]);
        let expected = json!({"hunks": [hunk], "is_cut": false});
        assert_eq!(differences("a\nb\nc\nd\ne\n", "a\nb\nc\nd\né"), expected);
        assert_eq!(differences("a", "a"), json!({"hunks": [], "is_cut": false}));
    }

    #[test]
    fn a_long_difference_says_that_it_is_cut() {
        for (lines, is_cut) in [(SHOWN_LINES, false), (SHOWN_LINES + 1, true)] {
            let found = differences("", &"a\n".repeat(lines));
            assert_eq!(found["hunks"][0].as_array().unwrap().len(), SHOWN_LINES);
            assert_eq!(found["is_cut"], is_cut);
        }
    }
}
