//! POSIX access control lists, as Linux keeps them in an extended attribute.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;

use rustix::io::Errno;

use crate::sys::{attributes, os};

const VERSION: u32 = 2;
const OWNER: u16 = 1;
const NAMED_USER: u16 = 2;
const GROUP: u16 = 4;
const NAMED_GROUP: u16 = 8;
const MASK: u16 = 16;
const OTHER: u16 = 32;
const NO_ID: u32 = u32::MAX;

/// The rights to read, write and execute, as the three bits of a mode.
pub(crate) type Rights = u16;

/// An access control list. Without named entries and a mask it is just the file's mode.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Acl {
    owner: Rights,
    users: BTreeMap<u32, Rights>,
    group: Rights,
    groups: BTreeMap<u32, Rights>,
    /// Caps the group and all named entries.
    mask: Option<Rights>,
    other: Rights,
}

impl Acl {
    pub fn from_mode(mode: u32) -> Self {
        let [owner, group, other] = [6, 3, 0].map(|shift| (mode >> shift & 7) as Rights);
        Self { owner, group, other, ..Self::default() }
    }

    /// The list after a `chmod` to `mode`.
    pub fn with_mode(mut self, mode: u32) -> Self {
        let Self { owner, group, other, .. } = Self::from_mode(mode);
        *self.mask.as_mut().unwrap_or(&mut self.group) = group;
        Self { owner, other, ..self }
    }

    /// The list of `file`; none if it has only a mode.
    pub fn read(file: &File) -> io::Result<Option<Self>> {
        Self::read_attribute(file, attributes::ACL)
    }

    /// The list that a directory hands to its new members, if any.
    pub fn read_default(directory: &File) -> io::Result<Option<Self>> {
        Self::read_attribute(directory, attributes::DEFAULT_ACL)
    }

    fn read_attribute(file: &File, name: &str) -> io::Result<Option<Self>> {
        match attributes::read(file, name.as_bytes()) {
            Ok(bytes) => Ok(Some(Self::decode(&bytes).ok_or(Errno::INVAL)?)),
            Err(os::NO_ATTRIBUTE | Errno::OPNOTSUPP) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Replaces any list that `file` has, such as one that it inherited from its folder. False if
    /// the filesystem does not allow that. The caller then sets the mode.
    pub fn write(&self, file: &File) -> io::Result<bool> {
        if Self::read(file)?.map_or(self.mask.is_none(), |present| present == *self) {
            return Ok(true);
        }
        self.write_attribute(file, attributes::ACL)
    }

    /// Replaces the list that a directory hands to its new members, where the filesystem allows it.
    pub fn write_default(directory: &File, list: Option<Self>) -> io::Result<()> {
        match list {
            Some(list) => list.write_attribute(directory, attributes::DEFAULT_ACL).map(drop),
            None if Self::read_default(directory)?.is_none() => Ok(()),
            None => Ok(os::xattr::remove(directory, attributes::DEFAULT_ACL)?),
        }
    }

    fn write_attribute(&self, file: &File, name: &str) -> io::Result<bool> {
        // Other systems would store the attribute and pay it no heed.
        if !cfg!(target_os = "linux") {
            return Ok(false);
        }
        match os::xattr::set(file, name, &self.encode()) {
            Err(Errno::OPNOTSUPP | Errno::PERM | Errno::ACCESS | Errno::INVAL) => Ok(false),
            written => Ok(written.map(|()| true)?),
        }
    }

    /// The mode of a file that has this list, which shows the mask in the group's place.
    pub fn mode(&self) -> u32 {
        u32::from(self.owner << 6 | self.mask.unwrap_or(self.group) << 3 | self.other)
    }

    /// The mode for a file that could not be given this list. Those whom the list names then count as
    /// the group or as others, so these keep only what all of them had.
    pub fn mode_alone(&self) -> u32 {
        let mask = self.mask.unwrap_or(7);
        let shared = |named: &BTreeMap<u32, Rights>| {
            named.values().fold(7, |shared, rights| shared & rights & mask)
        };
        let group = self.group & mask & shared(&self.users);
        let other = self.other & shared(&self.users) & shared(&self.groups);
        u32::from(self.owner << 6 | group << 3 | other)
    }

    pub fn owners_rights(&self) -> Rights {
        self.owner
    }

    /// The list that gives everybody the same rights once the file has passed from the `old` owner
    /// and group to the `new`. `new_owners_rights` are those that the new owner had before. None if
    /// no list can.
    pub fn after_transfer(
        mut self,
        old: (u32, u32),
        new: (u32, u32),
        new_owners_rights: Rights,
    ) -> Option<Self> {
        let mask = self.mask.take().unwrap_or(7);
        let masked = self.users.values_mut().chain(self.groups.values_mut());
        masked.chain([&mut self.group]).for_each(|rights| *rights &= mask);
        let groups_matter = self.group_rights().any(|rights| rights != self.other);

        if new.0 != old.0 {
            self.users.remove(&new.0);
            self.users.remove(&old.0);
            if groups_matter || self.owner != self.other {
                self.users.insert(old.0, self.owner);
            }
            self.owner = new_owners_rights;
        }
        if new.1 != old.1 && groups_matter {
            *self.groups.entry(old.1).or_default() |= self.group;
            // Members of the new group counted as others, unless they were in a listed group too.
            let keeps_a_group_out = self.group_rights().any(|rights| self.other & !rights != 0);
            self.group =
                self.groups.remove(&new.1).or((!keeps_a_group_out).then_some(self.other))?;
        }
        let named = self.users.values().chain(self.groups.values()).copied();
        self.mask = named.reduce(|all, rights| all | rights).map(|all| all | self.group);
        Some(self)
    }

    fn group_rights(&self) -> impl Iterator<Item = Rights> {
        self.groups.values().copied().chain([self.group])
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut acl = Self::default();
        for &[t0, t1, r0, r1, id @ ..] in
            bytes.strip_prefix(&VERSION.to_le_bytes())?.as_chunks::<8>().0
        {
            let (rights, id) = (Rights::from_le_bytes([r0, r1]), u32::from_le_bytes(id));
            match u16::from_le_bytes([t0, t1]) {
                OWNER => acl.owner = rights,
                NAMED_USER => _ = acl.users.insert(id, rights),
                GROUP => acl.group = rights,
                NAMED_GROUP => _ = acl.groups.insert(id, rights),
                MASK => acl.mask = Some(rights),
                OTHER => acl.other = rights,
                _ => return None,
            }
        }
        Some(acl)
    }

    /// The kernel accepts the entries in this order only.
    pub fn encode(&self) -> Vec<u8> {
        let mut entries = vec![(OWNER, self.owner, NO_ID)];
        entries.extend(self.users.iter().map(|(&id, &rights)| (NAMED_USER, rights, id)));
        entries.push((GROUP, self.group, NO_ID));
        entries.extend(self.groups.iter().map(|(&id, &rights)| (NAMED_GROUP, rights, id)));
        entries.extend(self.mask.map(|mask| (MASK, mask, NO_ID)));
        entries.push((OTHER, self.other, NO_ID));
        let mut bytes = VERSION.to_le_bytes().to_vec();
        for (tag, rights, id) in entries {
            bytes.extend([tag, rights].map(u16::to_le_bytes).as_flattened());
            bytes.extend(id.to_le_bytes());
        }
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The check of acl(5), for a user who is in the groups whose bits are set in `groups`.
    fn rights(acl: &Acl, (owner, group): (u32, u32), user: u32, groups: u32) -> Rights {
        let entries = acl.groups.iter().chain([(&group, &acl.group)]);
        let matching = entries.filter(|(id, _)| groups >> **id & 1 == 1).map(|(_, rights)| *rights);
        let listed = acl.users.get(&user).copied().or(matching.reduce(|all, one| all | one));
        match listed {
            _ if user == owner => acl.owner,
            Some(rights) => rights & acl.mask.unwrap_or(7),
            None => acl.other,
        }
    }

    #[test]
    fn a_transfer_changes_nobodys_rights() {
        let (mut rng, mut transfers) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..3000 {
            let mut acl = Acl::from_mode(rng.u32(..0o1000));
            if rng.bool() {
                acl.mask = Some(rng.u16(..8));
                acl.users.insert(rng.u32(..4), rng.u16(..8));
                acl.groups.insert(rng.u32(..3), rng.u16(..8));
            }
            assert_eq!(Acl::decode(&acl.encode()).as_ref(), Some(&acl));
            let (old, new) = ((0, 0), (rng.u32(..2), rng.u32(..2)));
            let before = |user, groups| rights(&acl, old, user, groups);
            let alone = Acl::from_mode(acl.mode_alone());
            for (user, groups) in (0..4).flat_map(|user| (0..8).map(move |groups| (user, groups))) {
                assert_eq!(rights(&alone, old, user, groups) & !before(user, groups), 0, "{acl:?}");
            }
            let Some(after) = acl.clone().after_transfer(old, new, before(new.0, 2)) else {
                continue;
            };
            transfers += 1;
            for (user, groups) in (0..4).flat_map(|user| (0..8).map(move |groups| (user, groups))) {
                let groups = if user == new.0 { 2 } else { groups };
                assert_eq!(rights(&after, new, user, groups), before(user, groups), "{acl:?}");
            }
        }
        assert!(transfers > 2000, "{transfers}");
    }
}
