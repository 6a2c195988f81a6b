//! Finds the configured rules and groups that name nobody or nothing, which is usually a misspelling.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::timeout;
use vfs_core::{Links, VfsExt};

use super::LiveConfig;
use crate::config::{Rules, suggestion};

/// Storage that takes longer must not hold up a start or a reload for the sake of a warning.
const LOOKUP_TIME: Duration = Duration::from_secs(4);

impl LiveConfig {
    /// The warnings about its rules and groups.
    pub async fn idle_rules(&self) -> Vec<String> {
        let rules = &self.settings.rules;
        let mut warnings = Vec::new();
        if let Some(users) = self.all_users().await {
            warnings.extend(unknown_names(rules, &users));
        }
        // A rule for the homes' folder may be meant to name nobody, and that folder is made on demand.
        let is_for_homes = |path| rules.homes.as_ref() == Some(path);
        let others: Vec<_> = rules.rules.iter().filter(|rule| !is_for_homes(&rule.path)).collect();
        for rule in &others {
            if rule.none.is_empty() && rule.read.is_empty() && rule.write.is_empty() {
                warnings.push(format!(
                    "the rule for {} names nobody, and so closes it to all; if that is meant, write none = \"*\"",
                    rule.path
                ));
            }
        }
        for rule in others {
            match timeout(LOOKUP_TIME, self.views.tree.find(&rule.path, Links::Keep)).await {
                Ok(Ok(None)) => warnings.push(format!(
                    "the rule for {} names nothing: there is no such file or folder yet",
                    rule.path
                )),
                Ok(_) => {}
                Err(_) => break,
            }
        }
        warnings
    }

    /// None if they are not known: a directory may have anybody, and may fill any group.
    async fn all_users(&self) -> Option<BTreeSet<String>> {
        let stored = self.accounts.stored.get().await.ok();
        let stored = stored.filter(|_| self.accounts.directories.is_empty())?;
        Some(
            self.accounts
                .external()
                .await
                .into_keys()
                .chain(stored.users.keys().cloned())
                .collect(),
        )
    }
}

fn unknown_names(rules: &Rules, users: &BTreeSet<String>) -> Vec<String> {
    let unknown = |place: String, name: &String| {
        let hint = match rules.groups.contains_key(name) {
            true => Some(format!("the group is written `@{name}`")),
            false => suggestion(name, users.iter().map(String::as_str)),
        };
        let hint = hint.map(|hint| format!("; {hint}")).unwrap_or_default();
        format!("{place} names {name:?}, who is no user{hint}")
    };
    let mut warnings = Vec::new();
    for (group, members) in &rules.groups {
        if members.is_empty() {
            warnings.push(format!("the group {group:?} names nobody"));
        }
        let strangers = members.iter().filter(|name| !users.contains(*name));
        warnings.extend(strangers.map(|name| unknown(format!("the group {group:?}"), name)));
    }
    for rule in &rules.rules {
        let is_user =
            |who: &&String| !who.starts_with('@') && !["*", "anonymous"].contains(&who.as_str());
        let named = [&rule.none, &rule.read, &rule.write].into_iter().flatten().filter(is_user);
        let strangers = named.filter(|name| !users.contains(*name));
        warnings.extend(strangers.map(|name| unknown(format!("the rule for {}", rule.path), name)));
    }
    warnings
}
