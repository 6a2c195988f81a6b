//! Requests by share link. They run with the maker's present rights, narrowed to what was shared.

use std::net::IpAddr;
use std::sync::Arc;

use axum::http::header::{IF_NONE_MATCH, USER_AGENT, WWW_AUTHENTICATE};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode};
use vfs_core::{ErrorKind, Links, Vfs, VfsExt, VfsPath};

use super::Shares;
use super::links::{Mode, Share};
use crate::access::{Rights, UserViews};
use crate::auth::{Accounts, Credentials, Expected, Verifier, random};
use crate::config::Right;
use crate::http::{HttpError, HttpResult};

/// What it takes to admit a guest.
pub(crate) struct GuestDesk<'a> {
    pub shares: &'a Shares,
    pub allows_shares: bool,
    pub accounts: &'a Accounts,
    pub verifier: &'a Verifier,
    pub views: &'a UserViews,
}

/// A request that a link has admitted.
pub(crate) struct Guest {
    /// The maker's tree, of which only the shared part shows.
    pub fs: Arc<dyn Vfs>,
    pub maker: Arc<str>,
    /// The folder that the link's URL stands for.
    pub top: VfsPath,
    pub path: VfsPath,
    pub is_upload_only: bool,
}

fn gone() -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, "this link has expired, was revoked, or leads to nothing")
}

impl GuestDesk<'_> {
    /// Admits a request for `url_path`, which is `/.ourdav/s/TOKEN` or beneath it.
    pub async fn admit(
        &self,
        url_path: &VfsPath,
        head: &Parts,
        address: Option<IpAddr>,
    ) -> HttpResult<Guest> {
        let (token, rest) = (url_path.take(3).name().to_owned(), url_path.skip(3));
        let share = self.shares.find(&token).await?;
        let share = share
            .filter(|_| self.allows_shares && rest.reserved_at().is_none())
            .ok_or_else(gone)?;
        let maker = self.accounts.named(&share.maker).await?.ok_or_else(gone)?;
        self.check_password(head, address, &token, &share).await?;

        let is_upload_only = share.mode == Mode::Upload;
        let right = if is_upload_only { Right::Write } else { Right::Read };
        let rights = Rights::only(&share.path, right, !share.is_folder);
        let fs = self.views.narrowed(maker, rights).await?;
        match fs.find(&share.path, Links::Follow).await {
            Ok(Some(entry)) if entry.is_dir() == share.is_folder => {}
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error.into()),
            _ => return Err(gone()),
        }
        let top =
            if share.is_folder { share.path } else { share.path.parent().ok_or_else(gone)? };
        Ok(Guest { fs, maker: share.maker.into(), path: top.concat(&rest)?, top, is_upload_only })
    }

    async fn check_password(
        &self,
        head: &Parts,
        address: Option<IpAddr>,
        token: &str,
        share: &Share,
    ) -> HttpResult<()> {
        let Some(hash) = &share.password else { return Ok(()) };
        if let Some(given) = Credentials::of(&head.headers) {
            let name = format!("link {}", &blake3::hash(token.as_bytes()).to_hex()[..8]);
            let given = Credentials { name, ..given };
            if self.verifier.verify(&given, head, address, Expected::Password(hash)).await? {
                return Ok(());
            }
        }
        let cause = "this link needs its password; any name will do";
        let challenge = "Basic realm=\"Shared link (any name)\", charset=\"UTF-8\"";
        Err(HttpError::new(StatusCode::UNAUTHORIZED, cause)
            .with_header(WWW_AUTHENTICATE, challenge))
    }
}

impl Guest {
    /// Cuts a request down to what the link allows. False if nothing is left to do.
    pub async fn confine(&mut self, head: &mut Parts) -> HttpResult<bool> {
        match (self.is_upload_only, head.method.as_str(), self.path == self.top) {
            (false, "GET" | "HEAD" | "POST" | "PROPFIND" | "OPTIONS", _) => Ok(true),
            (false, ..) => Err(HttpError::forbidden("this link is for reading only")),
            (true, "GET" | "HEAD", true) => {
                // The bare page: a query could ask for a zip, and a condition could probe names.
                head.uri = head.uri.path().parse().map_err(HttpError::bad_request)?;
                head.headers.clear();
                Ok(true)
            }
            (true, "PUT" | "MKCOL", false) => self.blind(head).await,
            (true, ..) => Err(HttpError::forbidden("this link is for uploading only")),
        }
    }

    /// Makes an upload one that can neither replace a file nor tell that it is there: a taken name
    /// gets a suffix. False if there is nothing to do.
    async fn blind(&mut self, head: &mut Parts) -> HttpResult<bool> {
        if head.headers.contains_key("content-range") {
            return Err(HttpError::forbidden("this link takes whole files only"));
        }
        if head.method == Method::PUT && head.uri.path().ends_with('/') {
            return Err(HttpError::bad_request("a file's URL has no final slash"));
        }
        for name in ["if", "if-match", "if-unmodified-since", "lock-token"] {
            head.headers.remove(name);
        }
        // For Explorer, a name may stand for another one than is looked for here.
        head.headers.remove(USER_AGENT);
        head.headers.insert(IF_NONE_MATCH, HeaderValue::from_static("*"));
        if self.fs.find(&self.path, Links::Keep).await?.is_none() {
            return Ok(true);
        }
        let name = self.path.name().to_owned();
        let (stem, extension) =
            name.split_at(name.rfind('.').filter(|&dot| dot > 0).unwrap_or(name.len()));
        if head.method == Method::PUT {
            self.path.pop();
            self.path.push(&format!("{stem} ({}){extension}", random::password(1)))?;
        }
        Ok(head.method == Method::PUT)
    }

    /// An error as the guest may read it. Where the shared thing lies is not the guest's business.
    pub fn screen(&self, error: HttpError) -> HttpError {
        match error.status {
            StatusCode::LOCKED => HttpError::new(error.status, "it is locked"),
            StatusCode::CONFLICT if self.is_upload_only => {
                HttpError::new(error.status, "make its folder first")
            }
            _ if self.top.is_root() => error,
            _ => error.without(self.top.as_str()),
        }
    }
}
