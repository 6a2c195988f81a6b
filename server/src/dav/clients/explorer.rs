//! Explorer: stand-ins for the characters that Windows forbids in a name.

use std::borrow::Cow;

use vfs_core::{Result, VfsPath};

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
