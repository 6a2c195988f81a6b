//! Which properties a request asks for.

use std::collections::HashSet;

use vfs_core::Detail;

use super::Live;
use crate::dav::xml::{Element, Name};
use crate::dav::{DavRequest, limits};
use crate::http::{HttpError, HttpResult};

/// A property that a request names.
pub(super) struct Named {
    pub name: Name,
    pub key: String,
    pub live: Option<Live>,
}

/// What a request asks for besides the properties that it names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Besides {
    Nothing,
    AllValues,
    AllNames,
}

/// The properties that a request asks for: some by name, and perhaps all the usual ones.
pub(crate) struct Selection {
    pub(super) named: Vec<Named>,
    pub(super) besides: Besides,
}

impl Selection {
    /// Reads the children of a `propfind` or a report; without a body, that is `allprop`.
    pub fn read(root_element: Option<&Element>) -> HttpResult<Self> {
        let Some(root_element) = root_element else {
            return Ok(Self { named: Vec::new(), besides: Besides::AllValues });
        };
        let (list, besides) = match ["prop", "allprop", "propname"]
            .map(|name| root_element.child(name))
        {
            [list @ Some(_), None, None] => (list, Besides::Nothing),
            [None, Some(_), None] => (root_element.child("include"), Besides::AllValues),
            [None, None, Some(_)] => (None, Besides::AllNames),
            _ => return Err(HttpError::bad_request("expected one of prop, allprop and propname")),
        };
        let (mut seen, mut named) = (HashSet::new(), Vec::new());
        for Element { name, .. } in list.into_iter().flat_map(Element::elements) {
            check_count(named.len() + 1)?;
            if seen.insert(name) {
                named.push(Named { name: name.clone(), key: name.key(), live: Live::of(name) });
            }
        }
        Ok(Self { named, besides })
    }

    pub fn detail(&self) -> Detail {
        let may_be_dead =
            self.besides != Besides::Nothing || self.named.iter().any(|n| n.live.is_none());
        if may_be_dead { Detail::Properties } else { Detail::Basic }
    }

    pub fn names(&self, live: Live) -> bool {
        self.named.iter().any(|named| named.live == Some(live))
    }

    /// Whether it names the property with this [key](Name::key).
    pub fn names_key(&self, key: &str) -> bool {
        self.named.iter().any(|named| named.key == key)
    }

    pub fn wants_etag(&self) -> bool {
        self.besides == Besides::AllValues || self.names(Live::ETag)
    }

    /// Whether it asks for ETags, and at most for the kinds of entries besides.
    pub fn is_poll(&self) -> bool {
        let serves_a_poll = |it: &Named| matches!(it.live, Some(Live::ETag | Live::ResourceType));
        self.besides == Besides::Nothing
            && self.names(Live::ETag)
            && self.named.iter().all(serves_a_poll)
    }

    /// Whether a report on a file depends on its resolved path.
    pub fn needs_path(&self, request: &DavRequest) -> bool {
        (self.wants_locks() && request.dav.locks.may_have_any())
            || self.names(Live::Privileges)
            || self.names(Live::Checksums)
    }

    pub(super) fn wants_locks(&self) -> bool {
        self.besides == Besides::AllValues || self.names(Live::LockDiscovery)
    }
}

pub(crate) fn check_count(count: usize) -> HttpResult<()> {
    let limit = limits::PROPERTIES_PER_REQUEST;
    match count > limit {
        true => Err(HttpError::too_large(format!("a request names at most {limit} properties"))),
        false => Ok(()),
    }
}
