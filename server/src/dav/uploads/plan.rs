//! Tells an edit from a piece of a replacement, and takes each piece to its end.

use std::sync::Arc;
use std::time::SystemTime;

use axum::http::StatusCode;
use axum::response::Response;
use vfs_core::{
    Durability, Entry, ErrorKind, Kind, Links, Position, Precondition, StageId, StageOffset,
    VfsExt, VfsPath, WriteOptions, Writer, Written,
};

use super::attempt::{Attempt, Staging};
use super::request::label;
use super::stages::StageWriter;
use super::{UPLOAD_OFFSET, Upload, edit, misplaced};
use crate::auth::random;
use crate::dav::DavRequest;
use crate::dav::headers::conditions::{Conditions, Verdict};
use crate::dav::preconditions::{Preconditions, has_preconditions};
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
    // It is only meant to make a file, and so replaces none.
    if Conditions::evaluate(&request.head, Some(&old)) == Verdict::Failed("If-None-Match") {
        return Ok(());
    }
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
    let verdict = Conditions::evaluate(&request.head, old.as_ref());
    let id = StageId(u64::from_le_bytes(random::bytes()));
    let attempt = Attempt {
        staging: Some(Staging {
            label,
            stage: Some(id),
            is_conditional: has_preconditions(request),
        }),
        ..Attempt::new(key, request.user.clone(), Some(total), old.map(|old| old.etag))
    };
    let replaced = earlier.iter().find(|it| it.name() == attempt.name());
    // A piece that is about to be refused must not cost the pieces that came before it.
    if let (Verdict::Failed(header), Some(_)) = (verdict, replaced) {
        return Err(HttpError::precondition_failed(format!("{header} does not hold")));
    }
    begin(request, &attempt, Durability::Synced).await?;
    if let Some(id) = replaced.and_then(Attempt::stage) {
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
    let mut attempts = request.dav.uploads.attempts.at(&target.folded(), &request.user).await?;
    attempts.retain(|attempt| attempt.total == Some(total));
    // A client may leave `Upload-Id` off its later pieces, where no other upload can be meant, and
    // no edit either.
    let may_lack_label = |attempt: &Attempt| {
        label.is_none()
            && attempts.len() == 1
            && (attempt.is_conditional() || !edit::names_version(request))
    };
    let is_meant = |attempt: &&Attempt| {
        attempt.staging.is_some() && (attempt.label() == label || may_lack_label(attempt))
    };
    let meant = attempts.iter().find(is_meant).and_then(|it| Some((it.stage()?, it.clone())));
    let staged = match &meant {
        Some((id, _)) => staged_bytes(request, &target, *id).await?,
        None => 0,
    };
    match meant {
        Some((id, attempt)) if staged == offset => {
            Ok(Piece::plan(attempt, target, StageOffset { id, offset }, upload, total))
        }
        _ if staged > 0 || label.is_some() => Err(misplaced(staged)),
        _ if attempts.is_empty() => Ok(Plan::Edit),
        // Whether it is the rest of an upload that has ended depends on the file that is there.
        _ => match request.fs.find(&target, Links::Follow).await? {
            Some(file) if file.size >= offset => Ok(Plan::Edit),
            _ => Err(misplaced(0)),
        },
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
        if self.attempt.is_conditional() && !self.attempt.began_over(current) {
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
            (Self::Edit, Some(current)) => edit::check(request, upload, key, current).await,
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
        held: &Preconditions<'_, 1>,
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
            let _ = finish(request, held, written.entry.size, matches!(self, Self::Piece(_))).await;
        }
        Ok(Stored::Published(written))
    }
}

/// Forgets the attempts that an upload of `size` bytes has made good. One in pieces is made good only
/// by another in pieces, and not while it still has its stage, since its client may go on.
async fn finish(
    request: &DavRequest,
    held: &Preconditions<'_, 1>,
    size: u64,
    was_staged: bool,
) -> HttpResult<()> {
    let (key, mut finished) = (&held.subjects[0].key, Vec::new());
    let attempts = match held.notes_along::<Attempt>(key)? {
        Some(along) => along.into_iter().map(Arc::unwrap_or_clone).collect(),
        None => request.dav.uploads.attempts.at(key, &request.user).await?,
    };
    for attempt in attempts.into_iter().filter(|it| it.key == *key && it.user == request.user) {
        let staged = match attempt.stage() {
            Some(id) => staged_bytes(request, key, id).await?,
            None => 0,
        };
        if staged == 0
            && (was_staged || attempt.staging.is_none())
            && attempt.total.is_none_or(|total| total == size)
        {
            finished.push(attempt);
        }
    }
    request.dav.uploads.attempts.remove(&finished).await
}
