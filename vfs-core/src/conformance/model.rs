use std::collections::BTreeMap;

use super::{Fs, noise};
use crate::{
    Bytes, Detail, ErrorKind, Existing, Extent, Position, Precondition, Properties, Result, Update,
    Vfs, VfsExt, VfsPath, Walk,
};

/// What a filesystem should hold, as a flat map that shares no logic with any backend.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Model(BTreeMap<VfsPath, Item>);

/// A file or directory in the [`Model`].
#[derive(Clone, Default, PartialEq, Eq)]
struct Item {
    /// None for a directory.
    content: Option<Bytes>,
    properties: Properties,
}

impl std::fmt::Debug for Item {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let content = self.content.as_ref().map(|bytes| (bytes.len(), bytes.last()));
        write!(f, "{content:?} {:?}", self.properties.keys())
    }
}

/// One random change, which may well be invalid.
#[derive(Clone, Debug)]
pub struct Operation {
    path: VfsPath,
    action: Action,
}

/// The kind of an [`Operation`], with its arguments.
#[derive(Clone, Debug)]
enum Action {
    Write { position: Position, seed: u64, length: usize },
    MakeDirectory,
    SetProperty { name: String, length: Option<usize> },
    Remove,
    Rename { to: VfsPath, existing: Existing },
    Copy { to: VfsPath, existing: Existing },
}

impl Operation {
    /// Applies it to a filesystem.
    pub async fn run(&self, fs: &dyn Vfs) -> Result<()> {
        let path = &self.path;
        match &self.action {
            Action::Write { position, seed, length } => {
                let mut writer = fs.write(path, (*position).into()).await?;
                writer.write(noise(*seed, *length).into()).await?;
                writer.commit(Precondition::Any, None).await.map(drop)
            }
            Action::MakeDirectory => fs.create_dir(path).await,
            Action::SetProperty { name, length } => {
                let value = length.map(|length| noise(0, length));
                fs.update(path, Update::property(name, value.as_deref())).await
            }
            Action::Remove => fs.remove(path).await,
            Action::Rename { to, existing } => fs.rename(path, to, *existing).await.map(drop),
            Action::Copy { to, existing } => {
                fs.copy(path, to, *existing, Extent::Tree).await.map(drop)
            }
        }
    }
}

impl Model {
    /// Reads everything beneath `top`, with paths relative to it.
    pub async fn read(fs: &dyn Vfs, top: &VfsPath) -> Result<Self> {
        let mut walk = Walk::new(fs, top, Detail::Properties);
        let mut model = Self::default();
        walk.next().await?;
        while let Some((path, entry)) = walk.next().await? {
            let content = match entry.is_dir() {
                true => None,
                false => Some(fs.file_read(path.as_str()).await?.into()),
            };
            model.0.insert(path.skip(top.depth()), Item { content, properties: entry.properties });
        }
        Ok(model)
    }

    /// The operation that `seed` gives in this state. Most are valid.
    pub fn random_operation(&self, seed: u64) -> Operation {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (path, to) = (self.random_path(&mut rng, 70), self.random_path(&mut rng, 30));
        let existing = if rng.u8(..4) == 0 { Existing::Keep } else { Existing::Replace };
        // Few seeds, so that equal content occurs.
        let (seed, length) = (rng.u64(..4), [0, 9, 700, 5000, 150_000][rng.usize(..5)]);
        let write = |position| Action::Write { position, seed, length };
        let (path, action) = match rng.u8(..20) {
            0..=5 => (to, write(Position::Whole)),
            6 | 7 => (path, write(Position::Append)),
            8 => (path, write(Position::At(rng.u64(..6000)))),
            9..=12 => (to, Action::MakeDirectory),
            13 | 14 => {
                let length = [None, Some(5), Some(6000)][rng.usize(..3)];
                (path, Action::SetProperty { name: format!("p{seed}"), length })
            }
            15 => (path, Action::Remove),
            16 | 17 => (path, Action::Rename { to, existing }),
            _ => (path, Action::Copy { to, existing }),
        };
        Operation { path, action }
    }

    /// One of the paths that lie deepest.
    pub(super) fn deep_path(&self, seed: u64) -> Option<VfsPath> {
        let depth = self.0.keys().map(VfsPath::depth).max()?.min(2);
        let deep: Vec<_> = self.0.keys().filter(|path| path.depth() >= depth).collect();
        fastrand::Rng::with_seed(seed).choice(deep).cloned()
    }

    /// Moves a tree to a path that is free.
    pub(super) fn rename(&mut self, from: &VfsPath, to: &VfsPath) {
        self.copy(from, to, Existing::Keep).unwrap();
        self.remove(from);
    }

    fn random_path(&self, rng: &mut fastrand::Rng, percent_existing: u8) -> VfsPath {
        let known = self.0.keys().nth(rng.usize(..=self.0.len())).cloned();
        match known {
            Some(path) if rng.u8(..100) < percent_existing => path,
            known => {
                let mut parent = known.unwrap_or_else(VfsPath::root).take(3);
                if !self.is_directory(&parent) && rng.u8(..10) > 0 {
                    parent.pop();
                }
                parent.join(["a", "b", "a b", "\u{e9}.txt"][rng.usize(..4)]).unwrap()
            }
        }
    }

    /// Applies an operation, or tells how a filesystem must refuse it.
    pub fn apply(&mut self, operation: &Operation) -> Result<(), ErrorKind> {
        let path = &operation.path;
        match &operation.action {
            Action::Write { position, seed, length } => {
                require(!self.is_directory(path), ErrorKind::IsADirectory)?;
                self.require_parent(path)?;
                let mut item = self.0.get(path).cloned().unwrap_or_default();
                let mut content = item.content.map(Vec::from).unwrap_or_default();
                let range = match *position {
                    Position::Whole => 0..content.len(),
                    Position::Append => content.len()..content.len(),
                    Position::At(at) => at as usize..content.len().min(at as usize + length),
                };
                require(range.start <= content.len(), ErrorKind::InvalidOffset)?;
                content.splice(range, noise(*seed, *length));
                item.content = Some(content.into());
                self.0.insert(path.clone(), item);
            }
            Action::MakeDirectory => {
                require(!self.0.contains_key(path), ErrorKind::AlreadyExists)?;
                self.require_parent(path)?;
                self.0.insert(path.clone(), Item::default());
            }
            Action::SetProperty { name, length } => {
                let properties = &mut self.0.get_mut(path).ok_or(ErrorKind::NotFound)?.properties;
                match length {
                    Some(length) => properties.insert(name.clone(), noise(0, *length)),
                    None => properties.remove(name),
                };
            }
            Action::Remove => {
                require(self.0.contains_key(path), ErrorKind::NotFound)?;
                self.remove(path);
            }
            Action::Rename { to, existing } => {
                self.copy(path, to, *existing)?;
                self.remove(path);
            }
            Action::Copy { to, existing } => self.copy(path, to, *existing)?,
        }
        Ok(())
    }

    fn copy(&mut self, from: &VfsPath, to: &VfsPath, existing: Existing) -> Result<(), ErrorKind> {
        require(self.0.contains_key(from), ErrorKind::NotFound)?;
        require(!from.overlaps(to), ErrorKind::Overlap)?;
        let may_land = existing == Existing::Replace || !self.0.contains_key(to);
        require(may_land, ErrorKind::AlreadyExists)?;
        self.require_parent(to)?;
        self.remove(to);
        let tree = self.0.clone().into_iter().filter(|(path, _)| path.starts_with(from));
        self.0.extend(tree.map(|(p, item)| (to.concat(&p.skip(from.depth())).unwrap(), item)));
        Ok(())
    }

    fn remove(&mut self, top: &VfsPath) {
        self.0.retain(|path, _| !path.starts_with(top));
    }

    fn is_directory(&self, path: &VfsPath) -> bool {
        path.is_root() || self.0.get(path).is_some_and(|item| item.content.is_none())
    }

    fn require_parent(&self, path: &VfsPath) -> Result<(), ErrorKind> {
        require(self.is_directory(&path.parent().unwrap()), ErrorKind::ParentMissing)
    }
}

fn require(holds: bool, otherwise: ErrorKind) -> Result<(), ErrorKind> {
    holds.then_some(()).ok_or(otherwise)
}

pub(super) async fn random_operations_match_the_model(fs: &Fs) {
    for run in 0..4 {
        let mut model = Model::default();
        for seed in run * 1000..run * 1000 + 120 {
            let operation = model.random_operation(seed);
            let result = operation.run(&**fs).await.map_err(|error| error.kind());
            assert_eq!(result, model.apply(&operation), "seed {seed}: {operation:?}");
            if seed % 10 == 9 {
                let found = Model::read(&**fs, &VfsPath::root()).await.unwrap();
                assert_eq!(found, model, "after seed {seed}");
            }
        }
        fs.destroy().await.unwrap();
    }
}
