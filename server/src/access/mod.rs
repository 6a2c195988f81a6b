//! What a caller may do. Rights and quotas are wrappers around the tree, beneath every method.

mod acl;
mod letter_case;
mod moves;
mod past;
mod quota;
mod rights;
mod views;

pub(crate) use self::acl::AclFs;
pub(crate) use self::quota::{Limits, Mounts, QuotaFs, QuotaLedger};
pub(crate) use self::rights::Rights;
pub(crate) use self::views::UserViews;
