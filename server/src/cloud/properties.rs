//! The properties that sync clients go by, and a folder's ETag as they need it.

use vfs_core::{Assign, Entry, FileId, Result, Subtree, VfsPath, async_trait};

use super::{User, permissions, previews};
use crate::access::bookmarks::identity_at;
use crate::dav::{Annotator, Selection, deep_etags};

const ID: &str = "{http://owncloud.org/ns}id";
const NUMERIC_ID: &str = "{http://owncloud.org/ns}fileid";
const PERMISSIONS: &str = "{http://owncloud.org/ns}permissions";
const SIZE: &str = "{http://owncloud.org/ns}size";
const FINGERPRINT: &str = "{http://owncloud.org/ns}data-fingerprint";
const HAS_PREVIEW: &str = "{http://nextcloud.org/ns}has-preview";

/// The id by which clients recognize a renamed file. They skip a file without one, so where the
/// storage has no identities, the path stands in.
pub(super) fn id_text(id: Option<FileId>, path: &VfsPath) -> String {
    match id {
        Some(id) => id.to_string(),
        None => blake3::hash(path.folded().as_str().as_bytes()).to_hex()[..32].to_owned(),
    }
}

/// The short form of an id, which even JavaScript holds exactly.
pub(super) fn numeric_id(id_text: &str) -> u64 {
    let [a, b, c, d, e, f, g, h, ..] = *blake3::hash(id_text.as_bytes()).as_bytes();
    u64::from_le_bytes([a, b, c, d, e, f, g, h]) >> 11
}

fn wants_subtrees(wanted: &Selection) -> bool {
    wanted.wants_etag() || wanted.names_key(SIZE)
}

fn wants_ids(wanted: &Selection) -> bool {
    wanted.names_key(ID) || wanted.names_key(NUMERIC_ID)
}

/// It takes the place of any dead property of that name.
fn set(wanted: &Selection, entry: &mut Entry, key: &str, value: impl ToString) {
    if wanted.names_key(key) {
        entry.properties.insert(key.to_owned(), value.to_string().into_bytes());
    }
}

fn set_subtree(wanted: &Selection, folder: &mut Entry, subtree: Subtree) {
    folder.etag = subtree.tag;
    set(wanted, folder, SIZE, subtree.size);
}

/// Those that the entry itself tells.
fn set_plain(wanted: &Selection, entry: &mut Entry) {
    let (size, has_preview) = (entry.size, previews::exists_for(entry));
    set(wanted, entry, SIZE, size);
    set(wanted, entry, HAS_PREVIEW, has_preview);
}

/// Adds the protocol's properties to one user's PROPFIND.
pub(super) struct Properties(pub User);

impl Properties {
    fn set_id(&self, wanted: &Selection, entry: &mut Entry, path: &VfsPath, id: Option<FileId>) {
        let text = id_text(id, path);
        if wanted.names_key(NUMERIC_ID) {
            let number = numeric_id(&text);
            if wanted.names_key(HAS_PREVIEW) && previews::exists_for(entry) {
                self.0.cloud.pictures.note(number, path);
            }
            set(wanted, entry, NUMERIC_ID, number);
        }
        set(wanted, entry, ID, text);
    }
}

#[async_trait]
impl Annotator for Properties {
    async fn requested(&self, wanted: &Selection, path: &VfsPath, entry: &mut Entry) -> Result<()> {
        let (user, fs) = (&self.0, &*self.0.view.fs);
        set_plain(wanted, entry);
        if entry.is_dir() && wants_subtrees(wanted) {
            set_subtree(wanted, entry, deep_etags::of_folder(fs, path).await?);
        }
        if wants_ids(wanted) {
            self.set_id(wanted, entry, path, identity_at(fs, path).await?);
        }
        if wanted.names_key(PERMISSIONS) {
            let letters = permissions::of_entry(user, path, entry).await;
            set(wanted, entry, PERMISSIONS, letters);
        }
        if wanted.names_key(FINGERPRINT) {
            set(wanted, entry, FINGERPRINT, user.cloud.fingerprints.of(user, path).await?);
        }
        Ok(())
    }

    async fn members(
        &self,
        wanted: &Selection,
        folder: &VfsPath,
        page: &mut [Entry],
    ) -> Result<()> {
        let fs = &*self.0.view.fs;
        page.iter_mut().for_each(|member| set_plain(wanted, member));
        if wants_subtrees(wanted) {
            for (member, subtree) in deep_etags::of_members(fs, folder, page).await? {
                set_subtree(wanted, member, subtree);
            }
        }
        if wants_ids(wanted) {
            let names: Vec<_> = page.iter().map(|it| it.name.clone()).collect();
            let mut ids = fs.member_ids(folder, &names, Assign::IfNeeded).await?.into_iter();
            for member in page.iter_mut() {
                let id = ids.next().and_then(Result::ok);
                if let Ok(path) = folder.join(&member.name) {
                    self.set_id(wanted, member, &path, id);
                }
            }
        }
        if wanted.names_key(PERMISSIONS) {
            let letters = permissions::of_members(&self.0, folder, page).await;
            for (member, letters) in page.iter_mut().zip(letters) {
                set(wanted, member, PERMISSIONS, letters);
            }
        }
        Ok(())
    }
}
