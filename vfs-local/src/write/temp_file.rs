//! The bytes of a write, from their arrival until they are published or thrown away.

use std::fs::File;
use std::io::{self, IoSlice, Seek, SeekFrom, Write};

use bytes::Bytes;
use vfs_core::backend::{Located, locate};
use vfs_core::{Links, Result, VfsPath, WriteOptions};

use crate::content_copy;
use crate::meta::access;
use crate::root::{Node, Root, changeable_place};
use crate::sys::{Directory, TempName, sparse};

/// A temporary file with the bytes of a write. It is removed when dropped, unless it was renamed.
pub(crate) struct TempFile {
    pub file: File,
    pub length: u64,
    pub temp_name: TempName,
    /// Whether zeros are left as holes.
    is_sparse: bool,
}

impl TempFile {
    pub fn create(root: &Root, path: &VfsPath, options: &WriteOptions) -> Result<Self> {
        Self::beside(&locate(root, path, Links::Follow)?, options)
    }

    /// An empty file in the folder of `at`, open to nobody who may not use the finished file.
    pub fn beside(at: &Located<Node>, options: &WriteOptions) -> Result<Self> {
        let old = at.writable_file()?.map(|old| old.status);
        let final_mode = options.update.mode.or(old.map(|old| old.mode));
        let mode = final_mode.map_or(0o666, access::interim_mode);
        let is_sparse = options.is_sparse || old.is_some_and(|old| old.is_sparse());
        Ok(Self { is_sparse, ..Self::in_directory(changeable_place(at)?.directory, mode)? })
    }

    fn in_directory(directory: &Directory, mode: u32) -> io::Result<Self> {
        let temp_name = TempName::new(directory);
        Ok(Self { file: temp_name.create_file(mode)?, length: 0, temp_name, is_sparse: false })
    }

    /// Adds `pieces`. After a failure it goes on if `make_room` has helped.
    pub fn append(
        mut self,
        pieces: &[Bytes],
        mut make_room: impl FnMut(io::ErrorKind) -> bool,
    ) -> io::Result<Self> {
        if self.is_sparse {
            return self.append_with_holes(pieces);
        }
        let mut rest = &mut pieces.iter().map(|piece| IoSlice::new(piece)).collect::<Vec<_>>()[..];
        while !rest.is_empty() {
            let count = match self.file.write_vectored(rest) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
                Err(error) if make_room(error.kind()) => 0,
                written => written?,
            };
            IoSlice::advance_slices(&mut rest, count);
            self.length += count as u64;
        }
        Ok(self)
    }

    fn append_with_holes(mut self, pieces: &[Bytes]) -> io::Result<Self> {
        for piece in pieces {
            sparse::write_at(&self.file, piece, self.length)?;
            self.length += piece.len() as u64;
        }
        self.file.set_len(self.length)?;
        self.file.seek(SeekFrom::End(0)).map(|_| self)
    }

    /// Copies these bytes to `offset` in `target`.
    pub fn copy_into(&self, root: &Root, mut target: &File, offset: u64) -> io::Result<()> {
        (&self.file).rewind()?;
        target.seek(SeekFrom::Start(offset))?;
        content_copy::copy(root, &self.file, self.length, target)
    }

    /// Copies these bytes to the `end` of `target`. Unlike [`copy_into`](Self::copy_into), it keeps holes.
    pub fn copy_behind(&self, root: &Root, target: &File, end: u64) -> io::Result<()> {
        if !self.is_sparse {
            return self.copy_into(root, target, end);
        }
        content_copy::copy_with_holes(root, &self.file, self.length, target, end)?;
        target.set_len(end + self.length)
    }

    /// A copy of `old` with these bytes at `offset`. It shares blocks where the filesystem can.
    pub fn laid_over(
        &self,
        root: &Root,
        old: &File,
        old_size: u64,
        offset: u64,
        directory: &Directory,
    ) -> io::Result<Self> {
        let whole = Self::in_directory(directory, 0o600)?;
        content_copy::duplicate(root, old, old_size, &whole.file)?;
        self.copy_into(root, &whole.file, offset)?;
        Ok(whole)
    }
}
