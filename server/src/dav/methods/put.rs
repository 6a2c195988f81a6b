//! PUT of a whole file or of a piece, and PATCH with `X-Update-Range`.

use vfs_core::{Error, ErrorKind, Links, Position, Precondition, VfsExt, WriteOptions, Writer};

use crate::body::RequestBody;
use crate::dav::Call;
use crate::dav::guard::{Effect, Guard};
use crate::dav::headers::checksums::Checksums;
use crate::dav::headers::conditions::Conditions;
use crate::dav::headers::fields::Validators;
use crate::dav::headers::wanted_time;
use crate::dav::uploads::{self, Plan, Stored, Upload};
use crate::problem::{Answer, Problem};

pub(super) const PATCH_TYPE: &str = "application/x-sabredav-partialupdate";
/// A body up to this size is taken before the checks: asking first would cost more than it saves.
const UNASKED_BYTES: u64 = 64 << 10;

pub(crate) async fn answer(call: Call, mut body: RequestBody) -> Answer {
    let modified = wanted_time(&call)?;
    let mut upload = Upload::read(&call, body.length()).await?;
    if call.has_trailing_slash() && call.fs.is_writable(&call.path) {
        return Err(call
            .path
            .error(ErrorKind::IsADirectory, "a file's URL has no final slash")
            .into());
    }
    let mut plan = uploads::plan(&call, &upload, &mut body).await?;
    let subject = [(&call.path, Effect::Edit)];

    let mut options = WriteOptions::from(upload.position);
    (options.length, options.author) = (upload.length, call.user.as_deref().map(String::from));
    let is_at_hand =
        !body.awaits_continue() && upload.length.is_some_and(|length| length <= UNASKED_BYTES);
    // A refusal for another cause comes before a failed precondition (RFC 9110 §13.2.1).
    options.is_small = is_at_hand
        && upload.position == Position::Whole
        && call.path.reserved_at().is_none()
        && !Conditions::are_in(&call.head.headers);
    let mut writer = plan.writer(&call, options).await?;
    if !is_at_hand {
        check(&call, &upload, &plan, &Guard::preview(&call, subject).await?).await?;
    }
    if let Some(free) = too_little_room(&call, &upload).await? {
        // It holds a share of the quota.
        drop(writer);
        return Err(refusal_for_room(&call, &upload, free).await);
    }
    receive(&call, &mut upload, &mut body, &mut *writer).await?;

    let guard = Guard::hold(&call, subject).await?;
    let precondition = check(&call, &upload, &plan, &guard).await?;
    match plan.store(&call, &guard.subjects[0].key, writer, precondition, modified).await? {
        Stored::Staged(response) => Ok(response),
        Stored::Published(written) => {
            let mut response = super::stored(written.outcome, modified.is_some());
            Validators::of(&written.entry).add_to(response.headers_mut());
            Ok(response)
        }
    }
}

/// The first piece of a file that cannot fit is refused, before the others use up the room.
async fn too_little_room(call: &Call, upload: &Upload) -> Answer<Option<u64>> {
    let Some(total) = upload.total.filter(|_| upload.position == Position::At(0)) else {
        return Ok(None);
    };
    let (space, old) =
        (call.fs.space(&call.path).await.ok(), call.fs.find(&call.path, Links::Follow).await?);
    let needed = total.saturating_sub(old.map_or(0, |old| old.size));
    Ok(space.and_then(|space| space.available).filter(|&free| needed > free))
}

/// Only a quota's own refusal tells it from a full disk.
async fn refusal_for_room(call: &Call, upload: &Upload, free: u64) -> Problem {
    let mut whole = WriteOptions::default();
    whole.length = upload.total;
    let over_quota = call.fs.write(&call.path, whole).await.err().filter(Error::is_over_quota);
    let error = over_quota.unwrap_or_else(|| Error::new(ErrorKind::NoSpace, &call.path));
    error.because(format!("only {free} bytes are free")).into()
}

/// Afterwards the upload's length is known.
async fn receive(
    call: &Call,
    upload: &mut Upload,
    body: &mut RequestBody,
    writer: &mut dyn Writer,
) -> Answer<()> {
    let (mut received, mut checksums) =
        (0, Checksums::read(call, upload.position == Position::Whole)?);
    while let Some(piece) = body.next().await? {
        received += piece.len() as u64;
        if upload.length.is_some_and(|length| received > length) {
            return Err(Problem::bad_request("the body is longer than announced"));
        }
        upload.check_size(call, received)?;
        checksums.update(&piece);
        writer.write(piece).await?;
    }
    match upload.length.replace(received).filter(|&length| received < length) {
        Some(length) => Err(Problem::bad_request(format!(
            "the body has {received} of the {length} bytes announced"
        ))),
        None => checksums.verify(),
    }
}

/// Checks preconditions and locks, and gives what must still hold when the file is committed, in
/// case another program gets in between.
async fn check(
    call: &Call,
    upload: &Upload,
    plan: &Plan,
    guard: &Guard<'_, 1>,
) -> Answer<Precondition> {
    if !guard.is_conditional() && matches!(plan, Plan::Whole) {
        return guard.check(None).await.map(|()| Precondition::Any);
    }
    let current = call.fs.find(&call.path, Links::Follow).await?;
    guard.check(current.as_ref()).await?;
    plan.check(call, upload, &guard.subjects[0].key, current.as_ref()).await?;
    let seen = upload.counted_from.or(current.map(|entry| entry.etag));
    Ok(seen.map_or(Precondition::Absent, Precondition::Matches))
}
