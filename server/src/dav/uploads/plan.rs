//! Tells an edit from a piece of a replacement, and takes each piece to its end.

use std::time::SystemTime;

use axum::http::StatusCode;
use axum::http::header::IF_MATCH;
use axum::response::Response;
use vfs_core::{
    Durability, Entry, ErrorKind, Kind, Links, Position, Precondition, StageId, StageOffset,
    VfsExt, VfsPath, WriteOptions, Writer, Written,
};

use super::attempt::{Attempt, Staging};
use super::request::label;
use super::stages::StageWriter;
use super::{UPLOAD_OFFSET, Upload, misplaced};
use crate::auth::random;
use crate::dav::DavRequest;
use crate::dav::preconditions::has_preconditions;
use crate::http::{HttpError, HttpResult, RequestBody, empty};
use crate::state::Note;

/// What a request's bytes are for.
pub(crate) enum Plan {
    /// They are all of the new content.
    Whole,
    /// They change the file in place, or make it grow.
    Edit,
    /// They join a staged upload.
    Piece(Box<Piece>),
}

/// A request's part in a staged upload.
pub(crate) struct Piece {
    attempt: Attempt,
    /// The resolved path.
    target: VfsPath,
    at: StageOffset,
    end: u64,
    total: u64,
    is_kept_open: bool,
}

/// Comes before anything else that can fail or wait, so that an upload is on record whatever
/// becomes of its connection.
pub(crate) async fn plan(
    request: &DavRequest,
    upload: &Upload,
    body: &mut RequestBody,
) -> HttpResult<Plan> {
    match (upload.position, upload.total) {
        (Position::Whole, _) => note_whole(request, upload, body).await.map(|()| Plan::Whole),
        (Position::At(0), Some(total)) => first_piece(request, upload, total).await,
        (Position::At(offset), Some(total)) => later_piece(request, upload, offset, total).await,
        _ => Ok(Plan::Edit),
    }
}

/// The resolved path of a file that the caller may write.
async fn target(request: &DavRequest) -> HttpResult<VfsPath> {
    let target = request.fs.resolve(&request.path, Links::Follow).await?;
    match request.fs.is_writable(&target) {
        true => Ok(target),
        false => Err(request.path.error(ErrorKind::Forbidden, "it is read-only").into()),
    }
}

async fn note_whole(
    request: &DavRequest,
    upload: &Upload,
    body: &mut RequestBody,
) -> HttpResult<()> {
    // No piece can be laid over a file that is longer than its total, or mix with an empty one.
    let could_mix = |old: &Entry| old.size > 0 && upload.length.is_none_or(|new| new >= old.size);
    let Some(old) = request.fs.find(&request.path, Links::Follow).await?.filter(could_mix) else {
        return Ok(());
    };
    let key = target(request).await?.folded();
    let attempt = Attempt::new(key, request.user.clone(), upload.length, Some(old.etag));
    // A body that is here already is committed as soon as a note could be synced.
    let durability = if body.has_arrived() { Durability::Unsynced } else { Durability::Synced };
    begin(request, &attempt, durability).await
}

async fn begin(request: &DavRequest, attempt: &Attempt, durability: Durability) -> HttpResult<()> {
    let attempts = &request.dav.uploads.attempts;
    forget(request, &attempts.excess_beside(attempt).await?).await?;
    attempts.put(attempt, durability).await
}

/// Removes attempts with their pieces.
async fn forget(request: &DavRequest, attempts: &[Attempt]) -> HttpResult<()> {
    for attempt in attempts {
        if let Some(id) = attempt.stage() {
            // If this fails, the stage expires.
            let _ = request.dav.uploads.stages.discard(&*request.fs, &attempt.key, id).await;
        }
    }
    request.dav.uploads.attempts.remove(attempts).await
}

async fn first_piece(request: &DavRequest, upload: &Upload, total: u64) -> HttpResult<Plan> {
    let (target, label) = (target(request).await?, label(request)?.map(String::from));
    let (old, key) = (request.fs.find(&target, Links::Follow).await?, target.folded());
    let mut earlier = request.dav.uploads.attempts.at(&key, &request.user).await?;
    earlier.retain(|attempt| attempt.total == Some(total));
    match (&label, &old) {
        (None, None) => return forget(request, &earlier).await.map(|()| Plan::Edit),
        (None, Some(old)) if old.size == total => return Ok(Plan::Edit),
        (_, Some(old)) if old.kind != Kind::File => return Ok(Plan::Edit),
        _ => {}
    }
    let id = StageId(u64::from_le_bytes(random::bytes()));
    let attempt = Attempt {
        staging: Some(Staging {
            label,
            stage: Some(id),
            is_conditional: has_preconditions(request),
        }),
        ..Attempt::new(key, request.user.clone(), Some(total), old.map(|old| old.etag))
    };
    begin(request, &attempt, Durability::Synced).await?;
    for id in earlier.iter().filter(|it| it.name() == attempt.name()).filter_map(Attempt::stage) {
        request.dav.uploads.stages.discard(&*request.fs, &target, id).await?;
    }
    Ok(Piece::plan(attempt, target, StageOffset { id, offset: 0 }, upload, total))
}

async fn later_piece(
    request: &DavRequest,
    upload: &Upload,
    offset: u64,
    total: u64,
) -> HttpResult<Plan> {
    let (target, label) = (target(request).await?, label(request)?);
    let is_meant = |attempt: &Attempt| {
        attempt.total == Some(total) && label.is_none_or(|label| attempt.label() == Some(label))
    };
    let attempts = request.dav.uploads.attempts.at(&target.folded(), &request.user).await?;
    let Some(attempt) = attempts.into_iter().find(is_meant) else {
        return if label.is_some() { Err(misplaced(0)) } else { Ok(Plan::Edit) };
    };
    let id = attempt.stage().ok_or_else(|| misplaced(0))?;
    match staged_bytes(request, &target, id).await? {
        size if size != offset => Err(misplaced(size)),
        _ => Ok(Piece::plan(attempt, target, StageOffset { id, offset }, upload, total)),
    }
}

pub(super) async fn staged_bytes(
    request: &DavRequest,
    target: &VfsPath,
    id: StageId,
) -> HttpResult<u64> {
    let life = request.settings.upload_expiry;
    Ok(request.dav.uploads.stages.size(&*request.fs, target, id, life).await?)
}

impl Piece {
    fn plan(
        attempt: Attempt,
        target: VfsPath,
        at: StageOffset,
        upload: &Upload,
        total: u64,
    ) -> Plan {
        let end = at.offset + upload.length.unwrap_or(0);
        Plan::Piece(Box::new(Self { attempt, target, at, end, total, is_kept_open: false }))
    }

    /// Another request may have extended the stage since this one was planned.
    async fn explain(&self, request: &DavRequest, error: vfs_core::Error) -> HttpError {
        match error.kind() {
            ErrorKind::InvalidOffset => {
                staged_bytes(request, &self.target, self.at.id).await.map_or_else(|e| e, misplaced)
            }
            _ => error.into(),
        }
    }

    async fn check(
        &self,
        request: &DavRequest,
        key: &VfsPath,
        current: Option<&Entry>,
    ) -> HttpResult<()> {
        let attempts = request.dav.uploads.attempts.at(key, &request.user).await?;
        if !attempts.iter().any(|attempt| attempt.stage() == Some(self.at.id)) {
            return Err(misplaced(0));
        }
        let is_conditional = self.attempt.staging.as_ref().is_some_and(|it| it.is_conditional);
        if is_conditional && !self.attempt.began_over(current) {
            return Err(HttpError::precondition_failed(
                "the file has changed since the first piece",
            ));
        }
        Ok(())
    }
}

/// How a request ended.
pub(crate) enum Stored {
    Published(Written),
    /// It was a piece, and more are to come.
    Staged(Response),
}

impl Plan {
    pub async fn writer(
        &mut self,
        request: &DavRequest,
        mut options: WriteOptions,
    ) -> HttpResult<Box<dyn Writer>> {
        let Self::Piece(piece) = self else {
            return Ok(request.fs.write(&request.path, options).await?);
        };
        options.position = Position::Whole;
        let stages = &request.dav.uploads.stages;
        match stages.writer(&*request.fs, &piece.target, piece.at, piece.total, options).await {
            Ok(StageWriter { writer, is_kept_open }) => {
                piece.is_kept_open = is_kept_open;
                Ok(writer)
            }
            Err(error) => Err(piece.explain(request, error).await),
        }
    }

    /// Checks that the bytes still belong at `key`, where the `current` file is.
    pub async fn check(
        &self,
        request: &DavRequest,
        upload: &Upload,
        key: &VfsPath,
        current: Option<&Entry>,
    ) -> HttpResult<()> {
        match (self, current) {
            (Self::Piece(piece), _) => piece.check(request, key, current).await,
            (Self::Edit, Some(current)) => check_edit(request, upload, key, current).await,
            (Self::Edit, None) if request.head.method == "PATCH" => {
                Err(vfs_core::Error::new(ErrorKind::NotFound, &request.path).into())
            }
            _ => Ok(()),
        }
    }

    /// Publishes what was written, or if pieces are yet to come, stages it.
    pub async fn store(
        &self,
        request: &DavRequest,
        key: &VfsPath,
        writer: Box<dyn Writer>,
        precondition: Precondition,
        modified: Option<SystemTime>,
    ) -> HttpResult<Stored> {
        let written = match self {
            Self::Piece(piece) if piece.end < piece.total => {
                let writer = StageWriter { writer, is_kept_open: piece.is_kept_open };
                let stages = &request.dav.uploads.stages;
                if let Err(error) =
                    stages.suspend(writer, &piece.target, piece.at.id, piece.end).await
                {
                    return Err(piece.explain(request, error).await);
                }
                let mut response = empty(StatusCode::ACCEPTED);
                response.headers_mut().insert(UPLOAD_OFFSET, piece.end.into());
                return Ok(Stored::Staged(response));
            }
            Self::Piece(piece) => match writer.commit(precondition, modified).await {
                Err(error) => return Err(piece.explain(request, error).await),
                Ok(written) => written,
            },
            _ => writer.commit(precondition, modified).await?,
        };
        if !matches!(self, Self::Edit) {
            // At worst, a later edit is refused.
            let _ = finish(request, key, written.entry.size).await;
        }
        Ok(Stored::Published(written))
    }
}

/// Forgets the attempts that an upload of `size` bytes has made good. One that still has its pieces
/// may yet go on.
async fn finish(request: &DavRequest, key: &VfsPath, size: u64) -> HttpResult<()> {
    let mut finished = Vec::new();
    for attempt in request.dav.uploads.attempts.at(key, &request.user).await? {
        let staged = match attempt.stage() {
            Some(id) => staged_bytes(request, key, id).await?,
            None => 0,
        };
        if staged == 0 && attempt.total.is_none_or(|total| total == size) {
            finished.push(attempt);
        }
    }
    request.dav.uploads.attempts.remove(&finished).await
}

/// Refuses bytes that may be meant for other content than the `current` file's.
async fn check_edit(
    request: &DavRequest,
    upload: &Upload,
    key: &VfsPath,
    current: &Entry,
) -> HttpResult<()> {
    let Position::At(offset) = upload.position else {
        return upload.check_size_after(request, current.size);
    };
    let names_version = request.head.headers.get(IF_MATCH).is_some_and(|tags| tags != "*");
    let conflict = |cause: String| Err(HttpError::new(StatusCode::CONFLICT, cause));
    match upload.total {
        Some(total) if offset == 0 && total == current.size && !names_version => {
            return conflict(
                "this may be an edit of the file or the first piece of a replacement. To edit it in \
                 place, send If-Match with its ETag; to replace it in pieces, send Upload-Id with \
                 any name for the upload"
                    .into(),
            );
        }
        // The file was made or replaced while this piece arrived.
        Some(total) if offset == 0 && total != current.size => return Err(misplaced(0)),
        None if names_version => return Ok(()),
        _ => {}
    }
    let looks_resumed = (offset == current.size && offset > 0)
        || upload.total.is_some_and(|total| total != current.size);
    let is_resumed = |attempt: &Attempt| {
        (upload.total.is_some() && attempt.total == upload.total)
            || (looks_resumed && attempt.began_over(Some(current)))
    };
    if request.dav.uploads.attempts.at(key, &request.user).await?.iter().any(is_resumed) {
        return Err(misplaced(0));
    }
    match upload.total.filter(|&total| total < current.size) {
        // Keeping the old tail would corrupt the upload; cutting it could destroy data.
        Some(total) => conflict(format!(
            "the file has {} bytes, more than the {total} of Content-Range",
            current.size
        )),
        None => Ok(()),
    }
}
