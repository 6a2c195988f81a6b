//! Arithmetic on the text of a link's target.

use std::iter::repeat_n;

use vfs_core::{Result, VfsPath};

use super::Link;

/// How many levels a relative target climbs, and the names by which it then descends. None if it
/// is absolute, or climbs after a name, which may be a link itself.
fn split(target: &str) -> Option<(usize, Vec<&str>)> {
    let mut names: Vec<_> = target.split('/').filter(|name| !matches!(*name, "" | ".")).collect();
    let climbs = names.iter().take_while(|name| **name == "..").count();
    let names = names.split_off(climbs);
    (!target.starts_with('/') && !names.contains(&"..")).then_some((climbs, names))
}

/// Whether the target of a link `depth` levels beneath the top of a tree is spelled without
/// leaving that tree, and so holds wherever the tree goes.
pub(super) fn stays_within(target: &str, depth: usize) -> bool {
    split(target).is_some_and(|(climbs, _)| climbs < depth)
}

/// Where `path`, which lies in `from`, is once that is at `to`.
pub(super) fn rebased(path: &VfsPath, from: &VfsPath, to: &VfsPath) -> Result<VfsPath> {
    to.concat(&path.skip(from.depth()))
}

/// The target by which a link at `link` reaches `goal`.
pub(super) fn relative(link: &VfsPath, goal: &VfsPath) -> String {
    spell(link, goal, 0, &[])
}

/// The way from `link` to `base`, then up by `more_climbs`, then down by `names`.
fn spell(link: &VfsPath, base: &VfsPath, more_climbs: usize, names: &[&str]) -> String {
    let folder = link.parent().unwrap_or_else(VfsPath::root);
    let shared = folder.segments().zip(base.segments()).take_while(|(a, b)| a == b).count();
    let steps: Vec<_> = repeat_n("..", folder.depth() - shared + more_climbs)
        .chain(base.segments().skip(shared))
        .chain(names.iter().copied())
        .collect();
    if steps.is_empty() { ".".into() } else { steps.join("/") }
}

/// The target that `link` needs once `from` has moved to `to`. It now leads to `resolved`, if the
/// caller can follow it. Its names are kept where possible, since they may be links that change.
pub(super) fn after_move(
    link: &Link,
    resolved: Option<&VfsPath>,
    from: &VfsPath,
    to: &VfsPath,
) -> Result<String> {
    let moved = rebased(&link.path, from, to)?;
    let depth = link.path.depth() - 1;
    Ok(match (resolved, split(&link.target)) {
        (Some(inside), _) if inside.starts_with(from) => {
            relative(&moved, &rebased(inside, from, to)?)
        }
        (_, Some((climbs, names))) => {
            let base = link.path.take(depth.saturating_sub(climbs));
            let goal = names.iter().try_fold(base.clone(), |path, name| path.join(name));
            match goal {
                // It leaves by way of another link in the tree, which is retargeted in its turn.
                Ok(goal) if climbs <= depth && goal.starts_with(from) => {
                    relative(&moved, &rebased(&goal, from, to)?)
                }
                _ => spell(&moved, &base, climbs.saturating_sub(depth), &names),
            }
        }
        (Some(outside), None) if !link.target.starts_with('/') => relative(&moved, outside),
        _ => link.target.clone(),
    })
}
