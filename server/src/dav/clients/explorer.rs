//! Explorer: stand-ins for the characters that Windows forbids in a name, and the way back to a path.

use std::borrow::Cow;
use std::sync::Arc;

use vfs_core::{ErrorKind, Links, Result, Vfs, VfsExt, VfsPath};

use super::CaselessNames;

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

/// Explorer: the path that a caller means.
pub(crate) struct PathFinder<'a> {
    pub fs: &'a dyn Vfs,
    pub user: &'a Option<Arc<str>>,
    /// None where a name must be spelled exactly.
    pub names: Option<&'a CaselessNames>,
}

impl PathFinder<'_> {
    /// A name that exists as it is shown is taken as it is, even with stand-in characters.
    pub async fn path_behind(&self, shown: &VfsPath) -> Result<VfsPath> {
        if self.exists(shown).await {
            return Ok(shown.clone());
        }
        let mut path = VfsPath::root();
        for segment in shown.segments() {
            path = self.member_behind(&path, segment).await?;
        }
        Ok(path)
    }

    async fn member_behind(&self, folder: &VfsPath, shown: &str) -> Result<VfsPath> {
        use ErrorKind::{Forbidden, LinkLoop, NotADirectory, NotFound};
        let literal = folder.join(shown)?;
        if self.exists(&literal).await {
            return Ok(literal);
        }
        let meant = name_behind(shown).map_or(Ok(literal), |name| folder.join(&name))?;
        let Some(names) = self.names.filter(|_| meant.reserved_at().is_none()) else {
            return Ok(meant);
        };
        if meant.name() != shown && self.exists(&meant).await {
            return Ok(meant);
        }
        match names.find(self.fs, self.user, folder, meant.name()).await {
            Ok(Some(name)) => folder.join(&name),
            Err(error)
                if !matches!(error.kind(), NotFound | NotADirectory | Forbidden | LinkLoop) =>
            {
                Err(error)
            }
            // The request itself meets such an error, and reports it in its own way.
            _ => Ok(meant),
        }
    }

    async fn exists(&self, path: &VfsPath) -> bool {
        self.fs.find(path, Links::Keep).await.is_ok_and(|entry| entry.is_some())
    }
}
