//! PUT of a whole file or of a piece, and PATCH with `X-Update-Range`.

use std::time::{Duration, SystemTime};

use vfs_core::{
    Entry, Error, ErrorKind, Links, Position, Precondition, StageId, StageOffset, VfsExt,
    WriteOptions, Writer,
};

use crate::dav::DavRequest;
use crate::dav::clients::refuse_old_chunks;
use crate::dav::headers::checksums::Checksums;
use crate::dav::headers::conditions::Conditions;
use crate::dav::headers::describe::add_validators;
use crate::dav::headers::wanted_time;
use crate::dav::preconditions::{Effect, Preconditions};
use crate::dav::uploads::{self, Plan, Stored, Upload};
use crate::http::{HttpError, HttpResult, RequestBody};

pub(super) const PATCH_TYPE: &str = "application/x-sabredav-partialupdate";
/// A body up to this size is taken before the checks: asking first would cost more than it saves.
const UNASKED_BYTES: u64 = 64 << 10;

pub(crate) async fn answer(request: DavRequest, mut body: RequestBody) -> HttpResult {
    refuse_old_chunks(&request.head.headers)?;
    let modified = wanted_time(&request)?;
    let mut upload = Upload::read(&request, body.length()).await?;
    if request.has_trailing_slash() && request.fs.is_writable(&request.path) {
        return Err(request
            .path
            .error(ErrorKind::IsADirectory, "a file's URL has no final slash")
            .into());
    }
    let mut plan = uploads::plan(&request, &upload, &mut body).await?;
    body.reserve().await?;
    let subject = [(&request.path, Effect::Edit)];

    let mut options = WriteOptions::from(upload.position);
    (options.length, options.author) = (upload.length, request.user.as_deref().map(String::from));
    options.update.times_are_optional = true;
    let is_at_hand =
        !body.awaits_continue() && upload.length.is_some_and(|length| length <= UNASKED_BYTES);
    // A refusal for another cause comes before a failed precondition (RFC 9110 §13.2.1).
    options.is_small = is_at_hand
        && upload.position == Position::Whole
        && request.path.reserved_at().is_none()
        && !Conditions::are_in(&request.head.headers);
    let mut writer = plan.writer(&request, options).await?;
    if !is_at_hand {
        check(&request, &upload, &plan, &Preconditions::preview(&request, subject).await?).await?;
    }
    if let Some(free) = too_little_room(&request, &upload).await? {
        // The writer has reserved a part of the quota, which would change the refusal.
        drop(writer);
        return Err(refusal_for_room(&request, &upload, free).await);
    }
    receive(&request, &mut upload, &mut body, &mut *writer).await?;

    let preconditions = Preconditions::hold(&request, subject).await?;
    let precondition = check(&request, &upload, &plan, &preconditions).await?;
    match plan.store(&request, &preconditions, writer, precondition, modified).await? {
        Stored::Staged(response) => Ok(response),
        Stored::Published(written) => {
            request.dav.saves.written(&request, &preconditions.subjects[0].key);
            let has_time = modified.is_some_and(|wanted| is_dated(&written.entry, wanted));
            let mut response = super::stored(written.outcome, has_time);
            add_validators(response.headers_mut(), &written.entry);
            Ok(response)
        }
    }
}

/// Stores a body that is some part of the requested file as a new stage, and gives its length. An
/// empty one leaves no stage.
pub(crate) async fn stage(
    request: &DavRequest,
    mut body: RequestBody,
    id: StageId,
) -> HttpResult<u64> {
    let mut upload = Upload::read(request, body.length()).await?;
    if upload.position != Position::Whole {
        return Err(HttpError::bad_request("a chunk is sent whole, without Content-Range"));
    }
    // A checksum of the whole file must not be held against it.
    upload.position = Position::At(0);
    body.reserve().await?;
    let mut options = WriteOptions::default();
    (options.length, options.stage) = (upload.length, Some(StageOffset { id, offset: 0 }));
    let mut writer = request.fs.write(&request.path, options).await?;
    receive(request, &mut upload, &mut body, &mut *writer).await?;
    let length = upload.length.unwrap_or(0);
    if length > 0 {
        writer.suspend().await?;
    }
    Ok(length)
}

/// Whether a file got the `wanted` time, allowing for FAT, which rounds to two seconds.
fn is_dated(file: &Entry, wanted: SystemTime) -> bool {
    let apart = file.modified.duration_since(wanted).unwrap_or_else(|earlier| earlier.duration());
    apart <= Duration::from_secs(2)
}

/// The first piece of a file that cannot fit is refused, before the others use up the room.
async fn too_little_room(request: &DavRequest, upload: &Upload) -> HttpResult<Option<u64>> {
    let Some(total) = upload.total.filter(|_| upload.position == Position::At(0)) else {
        return Ok(None);
    };
    let (space, old) = (
        request.fs.space(&request.path).await.ok(),
        request.fs.find(&request.path, Links::Follow).await?,
    );
    let needed = total.saturating_sub(old.map_or(0, |old| old.size));
    Ok(space.and_then(|space| space.available).filter(|&free| needed > free))
}

/// The 507 for a file that cannot fit. Only trying to write it tells a quota from a full disk.
async fn refusal_for_room(request: &DavRequest, upload: &Upload, free: u64) -> HttpError {
    let mut whole = WriteOptions::default();
    whole.length = upload.total;
    let over_quota =
        request.fs.write(&request.path, whole).await.err().filter(Error::is_over_quota);
    let error = over_quota.unwrap_or_else(|| Error::new(ErrorKind::NoSpace, &request.path));
    error.because(format!("only {free} bytes are free")).into()
}

/// Streams the body into `writer`, verifies it, and sets the upload's length.
async fn receive(
    request: &DavRequest,
    upload: &mut Upload,
    body: &mut RequestBody,
    writer: &mut dyn Writer,
) -> HttpResult<()> {
    let (mut received, mut checksums) =
        (0, Checksums::read(request, upload.position == Position::Whole)?);
    while let Some(piece) = body.next().await? {
        received += piece.len() as u64;
        if upload.length.is_some_and(|length| received > length) {
            return Err(HttpError::bad_request("the body is longer than announced"));
        }
        upload.check_size(request, received)?;
        checksums.update(&piece);
        writer.write(piece).await?;
    }
    match upload.length.replace(received).filter(|&length| received < length) {
        Some(length) => Err(HttpError::bad_request(format!(
            "the body has {received} of the {length} bytes announced"
        ))),
        None => checksums.verify(),
    }
}

/// Checks preconditions and locks, and gives what must still hold when the file is committed, in
/// case another program gets in between.
async fn check(
    request: &DavRequest,
    upload: &Upload,
    plan: &Plan,
    preconditions: &Preconditions<'_, 1>,
) -> HttpResult<Precondition> {
    if !preconditions.is_conditional() && matches!(plan, Plan::Whole) {
        return preconditions.check(None).await.map(|()| Precondition::Any);
    }
    let current = request.fs.find(&request.path, Links::Follow).await?;
    preconditions.check(current.as_ref()).await?;
    plan.check(request, upload, &preconditions.subjects[0].key, current.as_ref()).await?;
    let seen = upload.counted_from.or(current.map(|entry| entry.etag));
    Ok(seen.map_or(Precondition::Absent, Precondition::Matches))
}
