//! The byte encoding of catalog rows. `docs/storage.md` describes it; stored data depends on it.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use vfs_core::backend::{from_unix, to_unix};
use vfs_core::history::Actor;
use vfs_core::{Kind, VfsPath};

/// A value with a stored encoding. `take` reads one from the front of `bytes`, and advances past
/// it.
pub(crate) trait Field: Sized {
    fn put(&self, out: &mut Vec<u8>);
    fn take(bytes: &mut &[u8]) -> Option<Self>;
}

/// Encodes a struct as the named fields, in that order. Those after a `;` were added later: a row that
/// ends before them has their defaults. Only a struct that ends its row can have such fields.
macro_rules! fields {
    ($name:ty { $($field:ident),+ $(,)? $(; $($later:ident),+)? }) => {
        impl $crate::catalog::codec::Field for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $($crate::catalog::codec::Field::put(&self.$field, out);)+
                $($($crate::catalog::codec::Field::put(&self.$later, out);)+)?
            }

            fn take(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self {
                    $($field: $crate::catalog::codec::Field::take(bytes)?,)+
                    $($($later: $crate::catalog::codec::take_or_default(bytes)?,)+)?
                })
            }
        }
    };
}

pub(crate) fn take_or_default<T: Field + Default>(bytes: &mut &[u8]) -> Option<T> {
    if bytes.is_empty() { Some(T::default()) } else { T::take(bytes) }
}

/// Encodes an enum as one number for each named variant.
macro_rules! variants {
    ($name:ty { $($variant:ident = $code:literal),+ $(,)? }) => {
        impl $crate::catalog::codec::Field for $name {
            fn put(&self, out: &mut Vec<u8>) {
                out.push([$((Self::$variant, $code)),+].iter().find(|v| v.0 == *self).map_or(0, |v| v.1));
            }

            fn take(bytes: &mut &[u8]) -> Option<Self> {
                match bytes.split_off_first()? {
                    $($code => Some(Self::$variant),)+
                    _ => None,
                }
            }
        }
    };
}

pub(crate) use fields;
pub(crate) use variants;

variants!(Kind { File = 1, Directory = 2, Symlink = 3 });

/// LEB128.
impl Field for u64 {
    fn put(&self, out: &mut Vec<u8>) {
        let mut rest = *self;
        while rest >= 0x80 {
            out.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        out.push(rest as u8);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = *bytes.split_off_first()?;
            number |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }
}

impl Field for u32 {
    fn put(&self, out: &mut Vec<u8>) {
        u64::from(*self).put(out);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        u64::take(bytes)?.try_into().ok()
    }
}

impl Field for bool {
    fn put(&self, out: &mut Vec<u8>) {
        out.push((*self).into());
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        bytes.split_off_first().filter(|&&byte| byte < 2).map(|&byte| byte == 1)
    }
}

impl<const N: usize> Field for [u8; N] {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        bytes.split_off(..N)?.try_into().ok()
    }
}

impl Field for SystemTime {
    fn put(&self, out: &mut Vec<u8>) {
        let (seconds, nanos) = to_unix(*self);
        seconds.to_le_bytes().put(out);
        nanos.to_le_bytes().put(out);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        Some(from_unix(
            i64::from_le_bytes(Field::take(bytes)?),
            u32::from_le_bytes(Field::take(bytes)?),
        ))
    }
}

/// In whole microseconds.
impl Field for Duration {
    fn put(&self, out: &mut Vec<u8>) {
        u64::try_from(self.as_micros()).unwrap_or(u64::MAX).put(out);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        u64::take(bytes).map(Self::from_micros)
    }
}

impl<T: Field> Field for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u64).put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        (0..u64::take(bytes)?).map(|_| T::take(bytes)).collect()
    }
}

impl<T: Field> Field for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        Some(if bool::take(bytes)? { Some(T::take(bytes)?) } else { None })
    }
}

pub(crate) fn put_counted(bytes: &[u8], out: &mut Vec<u8>) {
    (bytes.len() as u64).put(out);
    out.extend_from_slice(bytes);
}

pub(crate) fn take_counted<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(u64::take(bytes)?).ok()?;
    bytes.split_off(..length)
}

impl Field for Bytes {
    fn put(&self, out: &mut Vec<u8>) {
        put_counted(self, out);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        take_counted(bytes).map(Self::copy_from_slice)
    }
}

impl Field for String {
    fn put(&self, out: &mut Vec<u8>) {
        put_counted(self.as_bytes(), out);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        str::from_utf8(take_counted(bytes)?).ok().map(Self::from)
    }
}

impl Field for VfsPath {
    fn put(&self, out: &mut Vec<u8>) {
        put_counted(self.as_str().as_bytes(), out);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        Self::new(str::from_utf8(take_counted(bytes)?).ok()?).ok()
    }
}

impl Field for Actor {
    fn put(&self, out: &mut Vec<u8>) {
        put_counted(self.user.as_bytes(), out);
        self.is_guest.put(out);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        let user = str::from_utf8(take_counted(bytes)?).ok()?;
        Some(if bool::take(bytes)? { Self::guest_of(user) } else { Self::user(user) })
    }
}
