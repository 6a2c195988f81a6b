//! Restores the configuration file and the files that it names, so that the service can read them.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, lchown};
use std::path::{Component, Path, PathBuf};

use anyhow::Context;
use rustix::process::geteuid;

use crate::backup::CarriedFile;
use crate::state::pass_to_owner_of_parent;

/// Where a file that the configuration names belongs. That is never outside the configuration's
/// `folder`, whatever the backup says. None for one that lies outside already.
fn place_for(name: &Path, folder: &Path) -> Option<PathBuf> {
    let named = folder.join(name);
    if named.starts_with(folder) && named.components().all(|it| it != Component::ParentDir) {
        return Some(named);
    }
    if named.exists() {
        return None;
    }
    let plain = name.components().filter(|it| matches!(it, Component::Normal(_)));
    let path = folder.join("restored").join(PathBuf::from_iter(plain));
    eprintln!(
        "Move {} to {}, where the configuration expects it.",
        path.display(),
        named.display()
    );
    Some(path)
}

/// Writes the configuration as `file`, and the files that it names. It replaces nothing, and gives
/// those that it has written.
pub(super) fn restore(carried: &[CarriedFile], file: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let Some((configuration, named)) = carried.split_first() else { return Ok(Vec::new()) };
    let (mut file, mut written) = (std::path::absolute(file)?, Vec::new());
    let folder = file.parent().unwrap_or(Path::new("/")).to_owned();
    if file.exists() && fs::read(&file).ok() != Some(configuration.content()?) {
        let kept = file.display().to_string();
        file.add_extension("restored");
        eprintln!(
            "{kept} stays as it is. The backup has another configuration: {}",
            file.display()
        );
    }
    let named = named.iter().filter_map(|it| Some((it, place_for(&it.name, &folder)?)));
    for (carried, path) in named.chain([(configuration, file)]) {
        if !path.exists() {
            write(carried, &path).with_context(|| format!("cannot write {}", path.display()))?;
            written.push(path.clone());
        }
        open_to_group(&path, &folder)
            .with_context(|| format!("cannot let the service read {}", path.display()))?;
    }
    Ok(written)
}

fn write(carried: &CarriedFile, path: &Path) -> anyhow::Result<()> {
    let missing: Vec<_> = path.ancestors().skip(1).take_while(|it| !it.exists()).collect();
    for folder in missing.into_iter().rev() {
        fs::create_dir(folder)?;
        // Root's umask may shut the service out. Each file has a mode of its own.
        File::open(folder)?.set_permissions(Permissions::from_mode(0o755))?;
        pass_to_owner_of_parent(folder);
    }
    let mut new = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    new.write_all(&carried.content()?)?;
    new.sync_all()?;
    pass_to_owner_of_parent(path);
    Ok(())
}

/// In a `folder` that root keeps for one group alone, as the package's /etc/ourdav, lets that group read
/// a file of root's. That includes one that was there, such as the key with which root is restoring.
fn open_to_group(path: &Path, folder: &Path) -> std::io::Result<()> {
    let (file, folder) = (path.symlink_metadata()?, folder.metadata()?);
    let is_for_service = folder.uid() == 0 && folder.gid() != 0 && folder.mode() & 0o077 == 0o050;
    let is_closed = file.is_file() && file.uid() == 0 && file.mode() & 0o004 == 0;
    if geteuid().is_root() && is_for_service && is_closed {
        lchown(path, None, Some(folder.gid()))?;
        fs::set_permissions(path, Permissions::from_mode(0o640))?;
    }
    Ok(())
}

/// Root gives the written `files` that only their owner can read to the owner of the `store`.
pub(super) fn hand_over(files: &[PathBuf], store: Option<&Path>) {
    let owner = store.and_then(|folder| folder.metadata().ok());
    let Some(owner) = owner.filter(|it| it.uid() != 0 && geteuid().is_root()) else { return };
    for file in files.iter().filter(|file| file.metadata().is_ok_and(|it| it.mode() & 0o040 == 0)) {
        let _ = lchown(file, Some(owner.uid()), Some(owner.gid()));
    }
}
