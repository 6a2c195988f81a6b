//! Whose history a past row is.

use vfs_core::{Result, VfsPath};

use crate::catalog::codec::fields;
use crate::catalog::rows::Single;
use crate::catalog::{CatalogTable, Purpose, Record, View};
use crate::store::Store;

/// The catalog's row about how its users share history. A store has none until it is served with a
/// quota or with homes.
#[derive(Clone)]
pub(super) struct Sharing {
    /// The last commit before this row was made. Allowances neither count nor take history up to it.
    pub since: u64,
    /// The folded path of the folder that holds the users' homes.
    homes: Option<VfsPath>,
}
fields!(Sharing { since, homes });

impl Record for Sharing {
    const TABLE: CatalogTable = CatalogTable::Meta;
}

impl Single for Sharing {
    const KEY: &'static [u8] = b"sharing";
}

/// The party on whose account a past row is kept.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Owner {
    Home(String),
    /// Outside the homes, the user who replaced or deleted the file.
    Author(Option<String>),
}

impl Sharing {
    /// The stored row, or the one that would be made now.
    pub fn read(view: &dyn View) -> Result<Self> {
        match view.get(Self::KEY)? {
            Some(sharing) => Ok(sharing),
            None => Ok(Self { since: view.last_stamp()?.sequence, homes: None }),
        }
    }

    /// The folded name of the home that holds `path`.
    pub fn home_of(&self, path: &VfsPath) -> Option<String> {
        let (homes, path) = (self.homes.as_ref()?, path.folded());
        path.segments().nth(homes.depth()).filter(|_| path.starts_with(homes)).map(String::from)
    }

    pub fn owner_of(&self, path: &VfsPath, author: &Option<String>) -> Owner {
        self.home_of(path).map_or_else(|| Owner::Author(author.clone()), Owner::Home)
    }
}

fn stored(store: &Store) -> Result<Option<Sharing>> {
    store.catalog.view()?.get(Sharing::KEY)
}

fn update(store: &Store, change: impl Fn(&mut Sharing) + Send + 'static) -> Result<()> {
    store.edit_blocking(Purpose::Removal, move |edit| {
        edit.transaction.claim::<Sharing>(Sharing::KEY)?;
        let mut sharing = Sharing::read(edit.view())?;
        change(&mut sharing);
        edit.transaction.put_single(&sharing)
    })
}

pub(crate) fn set_homes(store: &Store, homes: Option<VfsPath>) -> Result<()> {
    match stored(store)? {
        Some(sharing) if sharing.homes == homes => Ok(()),
        _ => update(store, move |sharing| sharing.homes.clone_from(&homes)),
    }
}

pub(super) fn begin_allowances(store: &Store) -> Result<()> {
    if stored(store)?.is_some() { Ok(()) } else { update(store, |_| {}) }
}
