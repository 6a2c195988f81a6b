//! Rules name paths, so a folder that is moved leaves its rule behind. This refuses the moves by
//! which anyone would gain a right to it.

use std::collections::BTreeSet;

use vfs_core::{Entry, ErrorKind, Kind, Links, Result, Vfs, VfsExt, VfsPath};

use super::letter_case::respellings;
use crate::auth::Identity;
use crate::config::{Right, Rules, check_name};

/// Checks a move between two resolved paths. A MOVE that copies and then deletes first tries to move
/// its source onto itself. That does not tell the real destination, so it counts as open to all.
pub(super) async fn check(fs: &dyn Vfs, rules: &Rules, from: &VfsPath, to: &VfsPath) -> Result<()> {
    let (ruled, from_key, to_key) = (rules.paths(), from.folded(), to.folded());
    let at_source = respellings(fs, &ruled, from).await?;
    let as_spelled = |spellings: &[(VfsPath, VfsPath)], rule: &VfsPath| {
        spellings.iter().find(|(it, _)| it == rule).map_or(rule, |(_, typed)| typed).clone()
    };
    let left_behind: Vec<_> = (ruled.iter().map(|rule| (rule, as_spelled(&at_source, rule))))
        .filter(|(_, path)| path.starts_with(&from_key))
        .collect();
    if left_behind.is_empty() {
        return Ok(());
    }
    // Rights can change only where a rule begins, at either end.
    let at_destination = respellings(fs, &ruled, to).await?;
    let mut places: BTreeSet<_> = left_behind.iter().map(|(_, path)| path.clone()).collect();
    for path in ruled.iter().map(|rule| as_spelled(&at_destination, rule)) {
        if path.starts_with(&to_key) {
            places.insert(from_key.concat(&path.skip(to.depth()))?);
        }
    }
    let everyone: Vec<_> =
        everyone(rules, &to_key).iter().map(|it| rules.rights_of(it.as_ref())).collect();
    for place in places {
        let above = left_behind.iter().filter(|(_, path)| place.starts_with(path));
        let Some((rule, _)) = above.max_by_key(|(_, path)| path.depth()) else { continue };
        let moved = to_key.concat(&place.skip(from.depth()))?;
        let is_opened = everyone.iter().any(|rights| {
            let before = rights.at(&place).min(rights.respelled(&at_source).at(&place));
            let after = rights.at(&moved).max(rights.respelled(&at_destination).at(&moved));
            before < if from_key == to_key { Right::Write } else { after }
        });
        // A rule on a link closes nothing: what the link leads to has its own.
        if is_opened && find_within(fs, place).await?.is_some_and(|it| it.kind != Kind::Symlink) {
            let cause = format!(
                "the rule for {rule} would stay behind, and more people could read or change what it \
                 protects; add a rule for the new place first"
            );
            return Err(from.error(ErrorKind::Forbidden, cause));
        }
    }
    Ok(())
}

/// The entry at a path in a tree that is moved or removed. What lies behind a link is not in it.
pub(super) async fn find_within(fs: &dyn Vfs, path: VfsPath) -> Result<Option<Entry>> {
    match fs.find(&path.pinned(), Links::Keep).await {
        Err(error) if error.kind() == ErrorKind::Conflict => Ok(None),
        found => found,
    }
}

/// One caller of each kind that the rules tell apart at `to`.
fn everyone(rules: &Rules, to: &VfsPath) -> Vec<Option<Identity>> {
    let lists = rules.rules.iter().flat_map(|rule| [&rule.none, &rule.read, &rule.write]);
    let mut names: BTreeSet<_> =
        lists.chain(rules.groups.values()).flatten().map(String::as_str).collect();
    names.retain(|name| check_name(name).is_ok());
    // Nobody has this name, so it stands for the users that are named nowhere.
    names.insert("*");
    let homes = rules.homes.as_ref().filter(|homes| to.starts_with(&homes.folded()));
    names.extend(homes.and_then(|homes| to.segments().nth(homes.depth())));
    names.into_iter().map(|name| Some(Identity::new(name))).chain([None]).collect()
}
