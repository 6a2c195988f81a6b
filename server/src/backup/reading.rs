//! Reads backups: into a new store, or only to verify them.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use vfs_core::{Error, ErrorKind, Progress, Result};
use vfs_db::{DUMP_FORMAT, Load, Loader};

use super::objects::PACKS;
use super::pack::is_ours;
use super::{Repository, StoreRecord, damage};

impl Repository {
    /// Fills a new store. If content is missing from it, gives the damage that was met. `progress` is
    /// told of bytes of content.
    pub fn restore(
        &self,
        store: &StoreRecord,
        load: &Load,
        progress: Progress,
    ) -> Result<Vec<String>> {
        if store.format > DUMP_FORMAT {
            let cause = format!("the store has the newer format {}; upgrade ourdav", store.format);
            return Err(Error::from(ErrorKind::Unsupported).because(cause));
        }
        let mut damaged = Vec::new();
        let missing = load.fill(|loader| {
            self.restore_blocks(store, loader)?;
            if loader.missing() == 0 {
                return Ok(());
            }
            damaged = self.search(&store.chunk_packs, |pack| {
                let mut chunks = Vec::new();
                let index = self.read_pack(pack, |hash, chunk| {
                    progress(chunk.len() as u64);
                    chunks.push((*hash, chunk));
                    Ok(())
                })?;
                loader.chunks(chunks)?;
                Ok((index.is_some(), loader.missing() == 0))
            })?;
            Ok(())
        })?;
        damaged.push(format!("{missing} chunks are missing"));
        Ok(if missing > 0 { damaged } else { Vec::new() })
    }

    fn restore_blocks(&self, store: &StoreRecord, loader: &mut Loader) -> Result<()> {
        let mut wanted: HashSet<_> = store.blocks.iter().map(String::as_str).collect();
        let damaged = self.search(&store.block_packs, |pack| {
            let index = self.read_pack(pack, |hash, block| {
                let is_wanted = wanted.remove(blake3::Hash::from(*hash).to_hex().as_str());
                if is_wanted { loader.block(&block) } else { Ok(()) }
            })?;
            Ok((index.is_some(), wanted.is_empty()))
        })?;
        match wanted.is_empty() {
            true => Ok(()),
            false => Err(damage(format!(
                "the names of files are lost, since {}; `ourdav backup verify` shows which backups are whole",
                damaged.join(", and ")
            ))),
        }
    }

    /// Reads the `named` packs until nothing is lacking, and then, if need be, all others: another
    /// run may have stored the same blob. `read` tells whether its pack was whole, and whether that
    /// was the last one needed. Gives the damage among the named ones.
    fn search(
        &self,
        named: &BTreeSet<String>,
        mut read: impl FnMut(&str) -> Result<(bool, bool)>,
    ) -> Result<Vec<String>> {
        let mut damaged = Vec::new();
        for pack in named {
            let (is_whole, is_done) = read(pack)?;
            damaged.extend((!is_whole).then(|| self.is_damaged(pack)));
            if is_done {
                return Ok(damaged);
            }
        }
        tracing::warn!("the backup lacks something, which is now looked for in all other packs");
        let listing = self.objects.list(PACKS)?;
        for pack in listing.keys().filter(|pack| is_ours(pack) && !named.contains(*pack)) {
            if read(pack)?.1 {
                break;
            }
        }
        Ok(damaged)
    }

    /// Reads every backup through, and gives what is wrong with each. `progress` is told of bytes.
    pub fn verify(&self, progress: Progress) -> anyhow::Result<Vec<(String, Vec<String>)>> {
        let (mut is_whole, mut findings) = (BTreeMap::new(), Vec::new());
        for name in self.names()? {
            let Some(manifest) = self.manifest_if_whole(&name)? else {
                findings.push((name.clone(), vec![self.is_damaged(&name)]));
                continue;
            };
            let mut problems = manifest.problems.clone();
            for pack in manifest.packs() {
                if !is_whole.contains_key(pack) {
                    let index = self.read_pack(pack, |_, _| Ok(()))?;
                    is_whole.insert(pack.clone(), index.inspect(|it| progress(it.size)).is_some());
                }
                problems.extend((!is_whole[pack]).then(|| self.is_damaged(pack)));
            }
            findings.push((name, problems));
        }
        Ok(findings)
    }
}
