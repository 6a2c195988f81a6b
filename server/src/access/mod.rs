//! What a caller may do. Rights and quotas are wrappers around the tree, beneath every method.

mod acl;
pub(crate) mod bookmarks;
mod edits;
mod grants;
mod letter_case;
mod moves;
mod overview;
mod past;
mod policy;
mod quota;
mod reach;
mod rights;
mod ruleset;
mod store;
mod stored;
mod views;

use self::acl::AclFs;
pub(crate) use self::grants::{GrantInfo, Sharing};
pub(crate) use self::letter_case::is_alias;
pub(crate) use self::overview::{FolderRule, Group, Overview, Quota, Source};
pub(crate) use self::policy::Policy;
pub(crate) use self::quota::{Limits, Mounts, QuotaFs, QuotaLedger};
pub(crate) use self::reach::Place;
pub(crate) use self::rights::Rights;
pub(crate) use self::ruleset::Configured;
pub(crate) use self::store::RightsStore;
pub(crate) use self::stored::StoredRights;
pub(crate) use self::views::{UserView, UserViews};
