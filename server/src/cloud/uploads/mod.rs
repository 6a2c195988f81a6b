//! Uploads in chunks: Nextcloud's chunking v1 and v2, and ownCloud's NG, which differ only in headers
//! and in the names of the chunks.
//!
//! A client makes a folder beneath `uploads/USER`, puts chunks into it in any order, and moves the
//! folder's `.file` to the destination. Each chunk is a staged upload, so it is out of sight, survives a
//! restart, may go to any node, and counts against a quota.

mod assembly;
mod listing;
mod order;
mod place;
mod records;

use std::collections::HashSet;
use std::sync::Arc;

use axum::http::StatusCode;
use axum::http::header::ALLOW;
use futures_util::FutureExt;
use vfs_core::{StageId, Vfs, VfsPath};

pub(super) use self::records::Records;
pub(crate) use self::records::{Chunk, Upload};
use super::User;
use crate::auth::random;
use crate::dav::{self, DavRequest, Unstoppable};
use crate::http::{HttpError, HttpResult, RequestBody, empty};

/// The name that stands for all chunks of an upload together.
const WHOLE: &str = ".file";

/// Whether any storage can hold chunks. An application's own may not.
pub(super) async fn are_possible(user: &User) -> bool {
    for mount in &user.mounts {
        if mount.store.backend().is_some()
            || place::takes_chunks(&*mount.store.fs, &VfsPath::root()).await
        {
            return true;
        }
    }
    false
}

pub(super) async fn answer(user: User, request: DavRequest, body: RequestBody) -> HttpResult {
    if request.head.method == "PROPFIND" {
        return listing::answer(&user, request, body).await;
    }
    if !user.view.may_write_somewhere {
        return Err(HttpError::forbidden("you may not write anywhere"));
    }
    Unstoppable::new(change(user, request, body).boxed()).await
}

async fn change(user: User, request: DavRequest, body: RequestBody) -> HttpResult {
    let (method, path) = (request.head.method.clone(), request.path.clone());
    let (segments, records) = (Vec::from_iter(path.segments()), &user.cloud.uploads);
    match (method.as_str(), &segments[..]) {
        ("MKCOL", [name]) => {
            let total = total_length(&request)?;
            let target = place::for_chunks(&user, &request, total).await?;
            records.begin(&user, name, (target, total), request.settings.upload_expiry).await?;
            Ok(empty(StatusCode::CREATED))
        }
        ("PUT", [name, chunk]) if *chunk != WHOLE => {
            add(records, &*records.find(&user, name).await?, chunk, request, body).await
        }
        ("MOVE", [name, WHOLE]) => {
            assembly::answer(&user, records.find(&user, name).await?, request).await
        }
        ("DELETE", [name]) => {
            let upload = records.find(&user, name).await?;
            let held = records.hold(&upload).await?;
            let chunks = held.chunks().await?;
            held.end(chunks.clone()).await?;
            discard(&*request.fs, &upload, &chunks).await;
            Ok(empty(StatusCode::NO_CONTENT))
        }
        ("DELETE", [name, chunk]) => {
            let upload = records.find(&user, name).await?;
            let removed = records.hold(&upload).await?.remove(chunk).await?;
            discard(&*request.fs, &upload, &[removed.ok_or_else(no_such_chunk)?]).await;
            Ok(empty(StatusCode::NO_CONTENT))
        }
        _ => {
            let cause = "an upload is begun with MKCOL, filled with PUT, and ended with DELETE or \
                         a MOVE of its .file";
            Err(HttpError::new(StatusCode::METHOD_NOT_ALLOWED, cause)
                .with_header(ALLOW, "PROPFIND, MKCOL, PUT, MOVE, DELETE"))
        }
    }
}

fn no_such_chunk() -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, "the upload has no such chunk")
}

fn number(request: &DavRequest, header: &str) -> HttpResult<Option<u64>> {
    request.parsed(header, "a number of bytes", |text| text.parse().ok())
}

/// The length of the whole file, if the request tells it.
fn total_length(request: &DavRequest) -> HttpResult<Option<u64>> {
    let total = number(request, "OC-Total-Length")?;
    dav::check_file_size(request, total.unwrap_or(0)).map(|()| total)
}

async fn add(
    records: &Records,
    upload: &Upload,
    name: &str,
    mut request: DavRequest,
    body: RequestBody,
) -> HttpResult {
    let (total, offset) = (total_length(&request)?, number(&request, "OC-Chunk-Offset")?);
    let stage = StageId(u64::from_le_bytes(random::bytes()));
    let mut chunk = upload.chunk(name, stage, offset.or_else(|| order::offset_in(name)));
    records.check_room_for(&chunk).await?;
    request.path = upload.target.clone().pinned();
    chunk.size = dav::stage_chunk(&request, body, stage).await?;
    let life = request.settings.upload_expiry;
    let added = async { records.hold(upload).await?.add(chunk.clone(), total, life).await }.await;
    let unused = added.clone().unwrap_or_else(|_| Some(chunk.into()));
    discard(&*request.fs, upload, unused.as_slice()).await;
    Ok(empty(if added?.is_some() { StatusCode::NO_CONTENT } else { StatusCode::CREATED }))
}

/// Frees the room of chunks that are no longer on record. If that fails, their stages expire.
async fn discard(fs: &dyn Vfs, upload: &Upload, chunks: &[Arc<Chunk>]) {
    for chunk in chunks {
        let _ = fs.discard_stage(&upload.target, chunk.stage).await;
    }
}

/// Those of an upload's chunks whose content the storage still holds.
async fn intact(
    fs: &dyn Vfs,
    upload: &Upload,
    chunks: &[Arc<Chunk>],
) -> HttpResult<Vec<Arc<Chunk>>> {
    let stages = fs.stages(&upload.target).await?;
    let held: HashSet<_> = stages.iter().map(|stage| (stage.id, stage.size)).collect();
    let is_held =
        |chunk: &&Arc<Chunk>| chunk.size == 0 || held.contains(&(chunk.stage, chunk.size));
    Ok(chunks.iter().filter(is_held).cloned().collect())
}
