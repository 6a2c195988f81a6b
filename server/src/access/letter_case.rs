//! Tells when two spellings of a path are one place, as they are on exFAT, SMB and some others.
//! Only the storage knows, so it is asked, but only about names that differ in no other way.

use std::sync::Arc;

use futures_util::TryStreamExt;
use vfs_core::{Detail, Links, Result, Vfs, VfsExt, VfsPath, fold_case, fold_name};

use super::Rights;

/// A rule's folded path, and the same place as a request spells it.
pub(super) type Respelling = (VfsPath, VfsPath);

/// Whether some filesystem takes the two names for one. Those also drop final dots and spaces.
fn are_alike(one: &str, other: &str) -> bool {
    let [one, other] = [one, other].map(|name| name.trim_end_matches(['.', ' ']));
    match one.is_ascii() && other.is_ascii() {
        true => one.eq_ignore_ascii_case(other),
        false => fold_case(one) == fold_case(other),
    }
}

/// The `rights` around `path`, where the `ruled` paths also close their other spellings.
pub(super) async fn close_spellings(
    fs: &dyn Vfs,
    rights: &Arc<Rights>,
    ruled: &[VfsPath],
    path: &VfsPath,
) -> Result<Arc<Rights>> {
    let respellings = respellings(fs, ruled, path).await?;
    Ok(match respellings.is_empty() {
        true => rights.clone(),
        false => rights.lowered_to(&rights.respelled(&respellings)).into(),
    })
}

/// The `ruled` paths that lie above or beneath `path`, though they are spelled otherwise.
pub(super) async fn respellings(
    fs: &dyn Vfs,
    ruled: &[VfsPath],
    path: &VfsPath,
) -> Result<Vec<Respelling>> {
    let (key, mut found) = (path.folded(), Vec::new());
    for (rule, respelled) in possible_respellings(ruled, path) {
        if Box::pin(may_overlap(fs, &rule, &key)).await? {
            found.push((rule, respelled));
        }
    }
    Ok(found)
}

/// Like [`respellings`], as if the storage ignored letter case.
pub(super) fn possible_respellings(ruled: &[VfsPath], path: &VfsPath) -> Vec<Respelling> {
    let key = path.folded();
    let is_near = |rule: &&VfsPath| {
        !rule.overlaps(&key)
            && rule.segments().zip(key.segments()).all(|(one, other)| are_alike(one, other))
    };
    // A spelling that is too long for a path holds nothing.
    let respell = |rule: &VfsPath| {
        Some((rule.clone(), key.take(rule.depth()).concat(&rule.skip(key.depth())).ok()?))
    };
    ruled.iter().filter(is_near).filter_map(respell).collect()
}

async fn may_overlap(fs: &dyn Vfs, rule: &VfsPath, key: &VfsPath) -> Result<bool> {
    for depth in 1..=rule.depth().min(key.depth()) {
        let typed = key.take(depth);
        let other = key.take(depth - 1).join(rule.take(depth).name())?;
        // An error must neither open the path, nor tell the caller what is there.
        if typed != other && are_distinct(fs, &typed, &other).await.unwrap_or(false) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether two names in one folder are sure to be two places. If neither exists, nothing tells.
async fn are_distinct(fs: &dyn Vfs, one: &VfsPath, other: &VfsPath) -> Result<bool> {
    let exists = async |path| fs.find(path, Links::Keep).await.map(|entry| entry.is_some());
    // The first is asked for twice, in case it is being made or removed.
    Ok(match [exists(other).await?, exists(one).await?, exists(other).await?] {
        [true, false, true] | [false, true, false] => true,
        [true, true, true] => is_listed(fs, one).await? && is_listed(fs, other).await?,
        _ => false,
    })
}

async fn is_listed(fs: &dyn Vfs, path: &VfsPath) -> Result<bool> {
    let mut pages = fs.list(&path.parent().unwrap_or_else(VfsPath::root), Detail::Basic).await?;
    while let Some(page) = pages.try_next().await? {
        if page.iter().any(|entry| fold_name(&entry.name) == fold_name(path.name())) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether `path` only leads to an entry because the storage overlooks how its last name is spelled.
pub(crate) async fn is_alias(fs: &dyn Vfs, path: &VfsPath) -> Result<bool> {
    let (folder, name) = (path.parent().unwrap_or_else(VfsPath::root), path.name());
    let twins =
        [name.to_uppercase(), name.to_lowercase(), name.trim_end_matches(['.', ' ']).into()];
    for twin in twins.iter().filter(|twin| *twin != name).filter_map(|twin| folder.join(twin).ok())
    {
        if fs.find(&twin, Links::Keep).await?.is_some() {
            return Ok(!is_listed(fs, path).await?);
        }
    }
    Ok(false)
}
