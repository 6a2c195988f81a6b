//! PUT, and the two ways to resume one: `Content-Range`, and PATCH with `X-Update-Range`.

use axum::http::StatusCode;
use axum::http::header::ACCEPT_ENCODING;
use vfs_core::{
    Entry, Error, ErrorKind, Links, Outcome, Position, Precondition, VfsExt, WriteOptions, Writer,
};

use crate::body::RequestBody;
use crate::dav::Call;
use crate::dav::guard::{Effect, Guard, pass_to_create};
use crate::dav::headers::checksums::Checksums;
use crate::dav::headers::conditions::Conditions;
use crate::dav::headers::fields::Validators;
use crate::dav::headers::range::{self, Span, saturating_number};
use crate::dav::headers::wanted_time;
use crate::problem::{Answer, Problem};

pub(super) const PATCH_TYPE: &str = "application/x-sabredav-partialupdate";
/// A body up to this size is taken before the checks: asking first would cost more than it saves.
const UNASKED_BYTES: u64 = 64 << 10;

/// What the headers say of the body.
#[derive(Default)]
struct Upload {
    position: Position,
    length: Option<u64>,
    /// The length that the file will have when all pieces are in.
    total: Option<u64>,
    /// The version from whose end the position was counted.
    counted_from: Option<vfs_core::ETag>,
}

pub(crate) async fn answer(call: Call, mut body: RequestBody) -> Answer {
    let modified = wanted_time(&call)?;
    let mut upload = Upload::read(&call, body.length()).await?;
    let subject = [(&call.path, Effect::Edit)];

    let mut options = WriteOptions::from(upload.position);
    (options.length, options.author) = (upload.length, call.user.as_deref().map(String::from));
    if call.has_trailing_slash() && call.fs.is_writable(&call.path) {
        return Err(call
            .path
            .error(ErrorKind::IsADirectory, "a file's URL has no final slash")
            .into());
    }
    let is_at_hand =
        !body.awaits_continue() && upload.length.is_some_and(|length| length <= UNASKED_BYTES);
    // A refusal for another cause comes before a failed precondition (RFC 9110 §13.2.1).
    options.is_small = is_at_hand
        && upload.position == Position::Whole
        && call.path.reserved_at().is_none()
        && !Conditions::are_in(&call.head.headers);
    let mut writer = call.fs.write(&call.path, options).await?;
    if !is_at_hand {
        upload.check(&call, &Guard::preview(&call, subject).await?).await?;
    }
    if let Some(free) = upload.too_little_room(&call).await? {
        // It holds a share of the quota.
        drop(writer);
        return Err(upload.refusal_for_room(&call, free).await);
    }
    if let Err(problem) = upload.receive(&call, &mut body, &mut *writer).await {
        return upload.note_interruption(&call).await.and(Err(problem));
    }

    let commit = async {
        if let Some(shortcut) = writer.shortcut(&call.path, modified)
            && let Some(_pass) = pass_to_create(&call).await?
            && let Some(written) = shortcut.await?
        {
            return Ok(written);
        }
        let guard = Guard::hold(&call, subject).await?;
        Answer::Ok(writer.commit(upload.check(&call, &guard).await?, modified).await?)
    };
    let written = match commit.await {
        // Storage may tell only now of a failure that it met on the way.
        Err(problem) if problem.status.is_server_error() => {
            // The cause matters more to the client, and may well make this fail too.
            let _ = upload.note_interruption(&call).await;
            return Err(problem);
        }
        written => written?,
    };
    if written.outcome == Outcome::Replaced {
        // At worst, a later resumption is refused.
        let _ = call.dav.interrupted.forget(&call.path, written.entry.etag).await;
    }
    let mut response = super::stored(written.outcome, modified.is_some());
    Validators::of(&written.entry).add_to(response.headers_mut());
    Ok(response)
}

impl Upload {
    async fn read(call: &Call, body_length: Option<u64>) -> Answer<Self> {
        if call
            .header("Content-Encoding")?
            .is_some_and(|name| !name.eq_ignore_ascii_case("identity"))
        {
            let cause =
                "a Content-Encoding is not supported; send the bytes as they are to be stored";
            return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, cause)
                .with_header(ACCEPT_ENCODING, "identity"));
        }
        if call
            .header("Transfer-Encoding")?
            .is_some_and(|name| !name.trim().eq_ignore_ascii_case("chunked"))
        {
            return Err(Problem::new(
                StatusCode::NOT_IMPLEMENTED,
                "the one Transfer-Encoding supported is chunked",
            ));
        }
        let mut upload = match call.head.method.as_str() {
            "PATCH" => Self::from_update_range(call).await?,
            _ => Self::from_content_range(call)?,
        };
        // Finder announces the length of a chunked body, which some proxies then fail to pass on.
        let expected = call.parsed("X-Expected-Entity-Length", "a number", saturating_number)?;
        for length in [body_length, expected].into_iter().flatten() {
            if *upload.length.get_or_insert(length) != length {
                return Err(Problem::bad_request("the headers disagree on the length of the body"));
            }
        }
        upload.check_size(call, upload.length.unwrap_or(0))?;
        Ok(upload)
    }

    fn from_content_range(call: &Call) -> Answer<Self> {
        if call.head.headers.contains_key("x-update-range") {
            return Err(Problem::bad_request(
                "X-Update-Range goes with PATCH; PUT would replace the file",
            ));
        }
        let parsed =
            call.parsed("Content-Range", "like bytes 500-999/2000", range::parse_content_range)?;
        let Some((range, total)) = parsed else { return Ok(Self::default()) };
        let length = Some(range.end - range.start);
        Ok(match length == total {
            true => Self { length, ..Self::default() },
            false => {
                Self { position: Position::At(range.start), length, total, counted_from: None }
            }
        })
    }

    /// The header says enough, so the media type is not checked: `curl -d` calls everything a form.
    async fn from_update_range(call: &Call) -> Answer<Self> {
        let expected = "append, bytes=FIRST-LAST, bytes=FIRST- or bytes=-COUNT";
        let parse = |text: &str| match text.to_ascii_lowercase().as_str() {
            "append" => Some(None),
            text => Span::parse(text.strip_prefix("bytes=")?).map(Some),
        };
        let span = call.parsed("X-Update-Range", expected, parse)?;
        let span =
            span.ok_or_else(|| Problem::bad_request("PATCH needs an X-Update-Range header"))?;
        let old = call.entry(vfs_core::Detail::Basic).await?;
        let at = |first| Self { position: Position::At(first), ..Self::default() };
        Ok(match span {
            None => Self { position: Position::Append, ..Self::default() },
            Some(Span::From { first, last }) => {
                Self { length: last.map(|last| (last - first).saturating_add(1)), ..at(first) }
            }
            Some(Span::Suffix(count)) => {
                Self { counted_from: Some(old.etag), ..at(old.size.saturating_sub(count)) }
            }
        })
    }

    fn check_size(&self, call: &Call, received: u64) -> Answer<()> {
        let start = if let Position::At(offset) = self.position { offset } else { 0 };
        check_file_size(call, start.saturating_add(received).max(self.total.unwrap_or(0)))
    }

    /// The first piece of a file that cannot fit is refused, before the others use up the room.
    async fn too_little_room(&self, call: &Call) -> Answer<Option<u64>> {
        let Some(total) = self.total.filter(|_| self.position == Position::At(0)) else {
            return Ok(None);
        };
        let (space, old) =
            (call.fs.space(&call.path).await.ok(), call.fs.find(&call.path, Links::Follow).await?);
        let needed = total.saturating_sub(old.map_or(0, |old| old.size));
        Ok(space.and_then(|space| space.available).filter(|&free| needed > free))
    }

    /// Only a quota's own refusal tells it from a full disk.
    async fn refusal_for_room(&self, call: &Call, free: u64) -> Problem {
        let mut whole = WriteOptions::default();
        whole.length = self.total;
        let over_quota = call.fs.write(&call.path, whole).await.err().filter(Error::is_over_quota);
        let error = over_quota.unwrap_or_else(|| Error::new(ErrorKind::NoSpace, &call.path));
        error.because(format!("only {free} bytes are free")).into()
    }

    /// Afterwards the length is known.
    async fn receive(
        &mut self,
        call: &Call,
        body: &mut RequestBody,
        writer: &mut dyn Writer,
    ) -> Answer<()> {
        let (mut received, mut checksums) =
            (0, Checksums::read(call, self.position == Position::Whole)?);
        while let Some(piece) = body.next().await? {
            received += piece.len() as u64;
            if self.length.is_some_and(|length| received > length) {
                return Err(Problem::bad_request("the body is longer than announced"));
            }
            self.check_size(call, received)?;
            checksums.update(&piece);
            writer.write(piece).await?;
        }
        match self.length.replace(received).filter(|&length| received < length) {
            Some(length) => Err(Problem::bad_request(format!(
                "the body has {received} of the {length} bytes announced"
            ))),
            None => checksums.verify(),
        }
    }

    async fn note_interruption(&self, call: &Call) -> Answer<()> {
        if self.position == Position::Whole
            && let Ok(Some(old)) = call.fs.find(&call.path, Links::Follow).await
        {
            call.dav.interrupted.remember(&call.path, old.etag).await?;
        }
        Ok(())
    }

    /// Checks preconditions and locks, and gives what must still hold when the file is committed,
    /// in case another program gets in between.
    async fn check(&self, call: &Call, guard: &Guard<'_, 1>) -> Answer<Precondition> {
        if !guard.is_conditional() && self.position == Position::Whole {
            return guard.check(None).await.map(|()| Precondition::Any);
        }
        let current = call.fs.find(&call.path, Links::Follow).await?;
        guard.check(current.as_ref()).await?;
        self.check_fit(call, current.as_ref()).await?;
        let seen = self.counted_from.or(current.map(|entry| entry.etag));
        Ok(seen.map_or(Precondition::Absent, Precondition::Matches))
    }

    async fn check_fit(&self, call: &Call, current: Option<&Entry>) -> Answer<()> {
        match (current, self.total) {
            (None, _) if call.head.method == "PATCH" => {
                Err(vfs_core::Error::new(ErrorKind::NotFound, &call.path).into())
            }
            // Keeping the old tail would corrupt the upload; cutting it could destroy data.
            (Some(Entry { size, .. }), Some(total)) if *size > total => {
                let cause =
                    format!("the file has {size} bytes, more than the {total} of Content-Range");
                Err(Problem::new(StatusCode::CONFLICT, cause))
            }
            (Some(old), _)
                if self.position == Position::At(old.size)
                    && old.size > 0
                    && !call.head.headers.contains_key("if-match")
                    && call.dav.interrupted.contains(&call.path, old.etag).await? =>
            {
                let cause = "the interrupted upload left the older file in place; upload it again from the start";
                Err(Problem::new(StatusCode::CONFLICT, cause))
            }
            (Some(current), _) if self.position == Position::Append => {
                check_file_size(call, current.size.saturating_add(self.length.unwrap_or(0)))
            }
            _ => Ok(()),
        }
    }
}

fn check_file_size(call: &Call, size: u64) -> Answer<()> {
    match call.settings.max_upload_bytes.filter(|&limit| size > limit) {
        Some(limit) => Err(Problem::too_large(format!("a file has at most {limit} bytes here"))),
        None => Ok(()),
    }
}
