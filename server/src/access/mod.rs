//! What a caller may do. Both parts are wrappers around the tree, beneath every method.

mod acl;
mod quota;
mod rules;

pub(crate) use self::acl::AclFs;
pub(crate) use self::quota::{Limits, QuotaFs};
pub(crate) use self::rules::{Right, Rights, Rule, Rules};
