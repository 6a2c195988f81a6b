//! The order of an upload's chunks, and whether any is missing.

use std::sync::Arc;

use super::records::Chunk;
use crate::http::{HttpError, HttpResult};

/// The first byte of a chunk that is named `FIRST-LAST`.
pub(super) fn offset_in(name: &str) -> Option<u64> {
    let (first, last) = name.split_once('-')?;
    let (first, last) = (first.parse().ok()?, last.parse::<u64>().ok()?);
    (first <= last).then_some(first)
}

/// A name with its numbers padded, so that 9 comes before 10.
fn sort_key(name: &str) -> Vec<u8> {
    let mut key = Vec::new();
    for run in name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
        if run[0].is_ascii_digit() {
            key.resize(key.len() + 20_usize.saturating_sub(run.len()), b'0');
        }
        key.extend(run);
    }
    key
}

pub(super) fn sort(chunks: &mut [Arc<Chunk>]) {
    chunks.sort_by_cached_key(|chunk| (chunk.offset, sort_key(&chunk.name)));
}

/// Checks sorted chunks against all that the client has told of them, and gives the file's length.
pub(super) fn check(chunks: &[Arc<Chunk>], total: Option<u64>) -> HttpResult<u64> {
    let refusal = |cause| Err(HttpError::bad_request(format!("the upload is not whole: {cause}")));
    let mut starts = Vec::with_capacity(chunks.len());
    let mut length = 0_u64;
    for chunk in chunks {
        if let Some(offset) = chunk.offset.filter(|&offset| offset != length) {
            let name = &chunk.name;
            return refusal(format!(
                "{name} begins at {offset}, but {length} bytes come before it"
            ));
        }
        starts.push(length);
        length = length.saturating_add(chunk.size);
    }
    match total {
        Some(total) if total == length => return Ok(length),
        Some(total) => return refusal(format!("it has {length} of {total} bytes")),
        None if chunks.is_empty() => return refusal("it has no chunks".into()),
        None => {}
    }
    // Without a total, only their names can tell a gap: they count the chunks, or the bytes before them.
    let numbers: Option<Vec<u64>> = chunks.iter().map(|chunk| chunk.name.parse().ok()).collect();
    let counts_from = |first: u64| Vec::from_iter(first..first + chunks.len() as u64);
    match numbers {
        Some(numbers) if ![starts, counts_from(0), counts_from(1)].contains(&numbers) => refusal(
            "the numbers of its chunks have a gap; if that is meant, send OC-Total-Length".into(),
        ),
        _ => Ok(length),
    }
}
