//! Workarounds for particular clients.

use std::borrow::Cow;

use axum::http::header::USER_AGENT;
use axum::http::request::Parts;
use axum::http::{Extensions, HeaderMap, Method};
use hyper_util::rt::TokioIo;
use serde::Deserialize;
use tokio::io::AsyncWriteExt;
use tokio::sync::OnceCell;
use vfs_core::{Result, VfsPath};

/// Choices where clients pull in opposite directions.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Switches {
    /// Lets Office send OPTIONS, HEAD and UNLOCK without credentials.
    pub office_anonymous: bool,
    /// Reports quota to Finder too, which makes macOS 15.4 stall when it mounts.
    pub finder_quota: bool,
    /// Leaves `._*` and `.DS_Store` out of listings.
    pub hide_apple_files: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Client {
    Finder,
    Explorer,
    Office,
    /// Office 2000 and 2003, which fail on `lockroot`.
    OldOffice,
    Other,
}

impl Client {
    pub fn of(headers: &HeaderMap) -> Self {
        let agent = headers.get(USER_AGENT).and_then(|agent| agent.to_str().ok());
        match agent.unwrap_or_default() {
            agent if agent.starts_with("WebDAVFS/") => Self::Finder,
            agent if agent.starts_with("Microsoft-WebDAV-MiniRedir") => Self::Explorer,
            agent if agent.contains("Microsoft Office") => Self::Office,
            agent if agent.starts_with("Microsoft Data Access Internet") => Self::OldOffice,
            _ => Self::Other,
        }
    }

    /// Office refreshes a lock only every few minutes, whatever it asked for.
    pub fn shortest_lock(self) -> std::time::Duration {
        std::time::Duration::from_secs(if matches!(self, Self::Office | Self::OldOffice) {
            180
        } else {
            0
        })
    }

    /// The name under which this client is shown an entry.
    pub fn shown_name(self, name: &str) -> Cow<'_, str> {
        if self == Self::Explorer { windows_name(name) } else { name.into() }
    }
}

impl Switches {
    pub fn reports_quota_to(self, client: Client) -> bool {
        self.finder_quota || client != Client::Finder
    }

    pub fn hides(self, name: &str) -> bool {
        self.hide_apple_files && (name.starts_with("._") || name == ".DS_Store")
    }

    /// Whether Office may make this request without credentials.
    pub fn exempts(self, head: &Parts) -> bool {
        self.office_anonymous
            && Client::of(&head.headers) == Client::Office
            && (matches!(head.method, Method::OPTIONS | Method::HEAD) || head.method == "UNLOCK")
    }
}

/// Where Cygwin and WSL also put the characters that Windows forbids.
const WINDOWS_STAND_INS: u32 = 0xF000;

/// Explorer: one name that Windows forbids makes the whole folder unreadable. Leaving such files
/// out would lose them when the folder is moved, so they get stand-in characters instead.
pub(crate) fn windows_name(name: &str) -> Cow<'_, str> {
    let is_forbidden = |(at, c): (usize, char)| {
        c < ' ' || "<>:\"\\|?*".contains(c) || (at + 1 == name.len() && matches!(c, '.' | ' '))
    };
    if !name.char_indices().any(is_forbidden) {
        return name.into();
    }
    let shown = name.char_indices().map(|(at, c)| match is_forbidden((at, c)) {
        true => char::from_u32(WINDOWS_STAND_INS + u32::from(c)).unwrap_or(c),
        false => c,
    });
    shown.collect::<String>().into()
}

/// The name that [`windows_name`] shows as `shown`, if that is another one.
fn name_behind(shown: &str) -> Option<String> {
    let restore = |c: char| match u32::from(c).wrapping_sub(WINDOWS_STAND_INS) {
        ascii @ 1..0x80 => char::from(ascii as u8),
        _ => c,
    };
    let name: String = shown.chars().map(restore).collect();
    (name != shown && windows_name(&name) == shown).then_some(name)
}

/// Explorer: the path it means. A name that really holds stand-in characters is taken as it is.
pub(crate) async fn path_behind(fs: &dyn vfs_core::Vfs, shown: &VfsPath) -> Result<VfsPath> {
    let mut path = VfsPath::root();
    for segment in shown.segments() {
        let literal = path.join(segment)?;
        path = match name_behind(segment) {
            Some(name)
                if !vfs_core::VfsExt::exists(fs, literal.as_str()).await.unwrap_or(false) =>
            {
                path.join(&name)?
            }
            _ => literal,
        };
    }
    Ok(path)
}

/// Zotero for iOS: it wants `DAV` spelled in capitals.
pub(crate) const EXACT_SPELLINGS: [&str; 2] = ["DAV", "MS-Author-Via"];

/// hyper keeps the spelling of headers only through a private extension that it puts on requests,
/// so one is taken from a made-up request.
pub(crate) async fn exact_header_case() -> Extensions {
    static SPELLINGS: OnceCell<Extensions> = OnceCell::const_new();
    let learn = async || {
        let (mut client, server) = tokio::io::duplex(1024);
        let request = format!("GET / HTTP/1.0\r\n{}: 1\r\n\r\n", EXACT_SPELLINGS.join(": 1\r\n"));
        let _ = client.write_all(request.as_bytes()).await;
        let learned = parking_lot::Mutex::new(Extensions::new());
        let service = hyper::service::service_fn(|request: hyper::Request<_>| {
            *learned.lock() = request.into_parts().0.extensions;
            async { Ok::<_, std::convert::Infallible>(hyper::Response::new(String::new())) }
        });
        let mut http = hyper::server::conn::http1::Builder::new();
        let _ =
            http.preserve_header_case(true).serve_connection(TokioIo::new(server), service).await;
        learned.into_inner()
    };
    Box::pin(SPELLINGS.get_or_init(learn)).await.clone()
}
