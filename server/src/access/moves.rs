//! Rules name paths, so a folder that is moved leaves its rule behind. This refuses the moves by
//! which anyone would gain a right to it.

use std::collections::BTreeSet;

use vfs_core::{Entry, ErrorKind, Kind, Links, Result, Vfs, VfsExt, VfsPath};

use super::letter_case::respellings;
use super::ruleset::{Ruleset, stranger};
use crate::auth::Identity;
use crate::config::{Right, check_name};

/// Checks a move between two resolved paths. A MOVE that copies and then deletes first tries to move
/// its source onto itself. That does not tell the real destination, so it counts as open to all.
pub(super) async fn check(
    fs: &dyn Vfs,
    rules: &Ruleset,
    from: &VfsPath,
    to: &VfsPath,
) -> Result<()> {
    check_tree(fs, rules, from, to, fs, &from.folded()).await
}

/// Checks the return to `to` of what had the path `from`. A caller sees it through their `view` at
/// the path `past`, and only what they see there can come back.
pub(super) async fn check_return(
    fs: &dyn Vfs,
    rules: &Ruleset,
    from: &VfsPath,
    to: &VfsPath,
    view: &dyn Vfs,
    past: &VfsPath,
) -> Result<()> {
    match from.folded() == to.folded() {
        true => Ok(()),
        false => check_tree(fs, rules, from, to, view, past).await,
    }
}

/// Checks a move of the tree that `view` has at `top`, under the rules for `from`.
async fn check_tree(
    fs: &dyn Vfs,
    rules: &Ruleset,
    from: &VfsPath,
    to: &VfsPath,
    view: &dyn Vfs,
    top: &VfsPath,
) -> Result<()> {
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
    // Rights can change only where a rule or a grant begins, at either end.
    let at_destination = respellings(fs, &ruled, to).await?;
    let mut places: BTreeSet<_> = left_behind.iter().map(|(_, path)| path.clone()).collect();
    for path in ruled.iter().map(|rule| as_spelled(&at_destination, rule)) {
        if path.starts_with(&to_key) {
            places.insert(from_key.concat(&path.skip(to.depth()))?);
        }
    }
    let grants = rules.stored.grants.values().map(|grant| grant.folder.path.folded());
    places.extend(grants.filter(|path| path.starts_with(&from_key)));
    let later = rules.after_move(&from_key, &to_key);
    let everyone: Vec<_> = (everyone(rules, [&from_key, &to_key]).iter())
        .map(|caller| [rules, &later].map(|rules| rules.rights_of(caller.as_ref())))
        .collect();
    for place in places {
        let above = left_behind.iter().filter(|(_, path)| place.starts_with(path));
        let Some((rule, _)) = above.max_by_key(|(_, path)| path.depth()) else { continue };
        let moved = to_key.concat(&place.skip(from.depth()))?;
        let is_opened = everyone.iter().any(|[rights, later]| {
            let before = rights.at(&place).min(rights.respelled(&at_source).at(&place));
            let after = later.at(&moved).max(later.respelled(&at_destination).at(&moved));
            before < if from_key == to_key { Right::Write } else { after }
        });
        let within = top.concat(&place.skip(from.depth()))?;
        // A rule on a link closes nothing: what the link leads to has its own.
        if is_opened && find_within(view, within).await?.is_some_and(|it| it.kind != Kind::Symlink)
        {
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

/// One caller of each kind that the rules tell apart at the two folded ends of a move.
fn everyone(rules: &Ruleset, ends @ [_, to]: [&VfsPath; 2]) -> Vec<Option<Identity>> {
    let is_near = |path: &VfsPath| ends.iter().any(|end| end.overlaps(&path.folded()));
    let grants = rules.stored.grants.values().filter(|grant| is_near(&grant.folder.path));
    let recipients = grants.map(|grant| grant.to.as_str());
    let near = rules.all_rules().filter(|rule| is_near(&rule.path)).flat_map(|rule| rule.names());
    let groups: BTreeSet<_> =
        near.chain(recipients.clone()).filter_map(|who| who.strip_prefix('@')).collect();

    let members = (rules.configured.rules.groups.values().flatten())
        .chain(rules.stored.groups.values().flatten())
        .map(String::as_str);
    let named = rules.all_rules().flat_map(|rule| rule.names()).chain(members).chain(recipients);
    let mut names: BTreeSet<_> = named.filter(|name| check_name(name).is_ok()).collect();
    let homes = rules.homes().filter(|homes| to.starts_with(&homes.folded()));
    names.extend(homes.and_then(|homes| to.segments().nth(homes.depth())));
    let mut users: Vec<_> = names.into_iter().map(Identity::new).chain([stranger()]).collect();
    // A directory may put anyone into any groups. One of those decides at each end.
    for (index, one) in groups.iter().enumerate() {
        let with = |other: &&str| stranger().with_groups([one.to_string(), other.to_string()]);
        users.extend(groups.iter().skip(index).map(with));
    }
    users.into_iter().map(Some).chain([None]).collect()
}
