//! Who administers the server, and that somebody always does.

use vfs_core::fold_name;

use super::People;
use super::people::conflict;
use crate::audit::Action;
use crate::auth::stored::{FIRST_USER, StoredUsers};
use crate::http::HttpResult;

impl People {
    /// The administrators who can log in.
    fn able<'a>(&'a self, stored: &'a StoredUsers) -> impl Iterator<Item = &'a String> {
        let has_password = |name: &str| match self.external(stored, name) {
            Some(account) => account.mark.is_some(),
            None => self.origin(stored, name).is_some() && !stored.awaits_password(name),
        };
        let all = stored.administrators.iter().flatten();
        all.filter(move |name| {
            !stored.is_disabled(name) && !stored.is_paused(name) && has_password(name)
        })
    }

    pub async fn has_administrator(&self) -> HttpResult<bool> {
        let stored = self.read().await?;
        Ok(self.able(&stored).next().is_some())
    }

    /// It must be asked within the change, or two administrators could each remove the other.
    pub(super) fn check_not_last_administrator(
        &self,
        stored: &StoredUsers,
        name: &str,
    ) -> HttpResult<()> {
        if self.able(stored).eq([name]) {
            return Err(conflict(format!(
                "{name:?} is the only administrator who can log in; make another one first"
            )));
        }
        Ok(())
    }

    pub async fn set_administrator(&self, name: &str, is_administrator: bool) -> HttpResult<()> {
        let name = fold_name(name).into_owned();
        let has_changed = self.change(|stored| {
            self.check_exists(stored, &name)?;
            if !is_administrator {
                self.check_not_last_administrator(stored, &name)?;
            } else if let Some(account) = self.external.get(&name)
                && !stored.users.contains_key(&name)
                && !stored.linked.contains_key(&name)
            {
                // A server ends the role only with an account that it knows to have been there.
                stored.external.entry(name.clone()).or_insert_with(|| account.clone());
            }
            let all = stored.administrators.get_or_insert_default();
            Ok(if is_administrator { all.insert(name.clone()) } else { all.remove(&name) })
        });
        match (has_changed.await?, is_administrator) {
            (true, true) => self.record(Action::AdministratorAdded, &name, "").await,
            (true, false) => self.record(Action::AdministratorRemoved, &name, "").await,
            (false, _) => {}
        }
        Ok(())
    }
}

/// Decides once, for state from before there were administrators, whether its `admin` is one.
///
/// Nothing tells an `admin` of a first start from one that was added later for somebody else. So it
/// becomes an administrator only where it gains nothing over anybody: as the only account of a
/// server whose configuration `has_no_rules`.
pub(crate) async fn settle_administrators(people: &People, has_no_rules: bool) -> HttpResult<()> {
    if people.read().await?.administrators.is_some() {
        return Ok(());
    }
    let is_promoted = people.change(|stored| {
        let is_alone = stored.users.keys().eq([FIRST_USER])
            && people.external.is_empty()
            && stored.external.is_empty();
        let is_promoted = stored.administrators.is_none() && is_alone && has_no_rules;
        stored
            .administrators
            .get_or_insert_default()
            .extend(is_promoted.then(|| FIRST_USER.into()));
        Ok(is_promoted)
    });
    if is_promoted.await? {
        tracing::warn!("{FIRST_USER:?} is the only account, and is an administrator from now on");
        people.record(Action::AdministratorAdded, FIRST_USER, "the only account").await;
    }
    Ok(())
}
