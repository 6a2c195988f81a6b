//! What one caller can reach, and why.

use serde::Serialize;
use vfs_core::VfsPath;

use super::edits::usual_homes;
use super::ruleset::Ruleset;
use super::{Policy, Rights};
use crate::auth::Identity;
use crate::config::{Right, Rule};
use crate::http::HttpResult;

/// A caller's right at a path, which holds down to the next such place.
#[derive(Clone, Serialize)]
pub(crate) struct Place {
    pub path: VfsPath,
    pub right: Right,
    pub reason: String,
}

impl Policy {
    /// Every place at which the caller's right or its reason changes, in order.
    pub async fn reach(&self, identity: Option<&Identity>) -> HttpResult<Vec<Place>> {
        let mut rules = self.with_latest_users().await?;
        // What the user's first request will bring about.
        let users = self.store.users.last_known().unwrap_or_default();
        if let Some(user) = identity.filter(|user| users.external.contains_key(user.name())) {
            let joined = rules.supposing(|stored| {
                stored.join_first_rule(user.name());
            });
            rules = joined.into();
        }
        if identity.is_some_and(|user| rules.awaits(user)) {
            rules = rules.supposing(|stored| stored.homes = Some(usual_homes())).into();
        }
        let own = rules.own_rights(identity, rules.home_of(identity));
        let (rights, mut places) = (rules.rights_of(identity), Vec::<Place>::new());
        for path in rights.paths().iter().rev() {
            let right = rights.at(path);
            let reason = match identity.filter(|_| right > own.at(path)) {
                Some(user) => by_grants(&rules, user, path),
                None => by_rules(&rules, identity, &own, path),
            };
            let above = places.iter().rfind(|place| path.starts_with(&place.path));
            if above.is_none_or(|above| (above.right, &above.reason) != (right, &reason)) {
                places.push(Place { path: path.clone(), right, reason });
            }
        }
        Ok(places)
    }
}

fn by_grants(rules: &Ruleset, user: &Identity, path: &VfsPath) -> String {
    let grants = rules.grants_to(user).map(|(_, grant)| grant);
    let texts: Vec<_> = (grants.filter(|grant| path.starts_with(&grant.folder.path.folded())))
        .map(|grant| format!("{} shares {} with {}", grant.owner, grant.folder.path, grant.to))
        .collect();
    texts.join(", and ")
}

fn by_rules(rules: &Ruleset, identity: Option<&Identity>, own: &Rights, path: &VfsPath) -> String {
    const LOWERED: &str = ", but the configuration allows less";
    let (right, is_above) = (own.at(path), |other: &VfsPath| path.starts_with(&other.folded()));
    if own.home.as_ref().is_some_and(is_above) {
        return format!("it is their home{}", if right < Right::Write { LOWERED } else { "" });
    }
    let rule = rules.all_rules().filter(|it| is_above(&it.path)).max_by_key(|it| it.path.depth());
    let homes = rules.configured.rules.homes.iter().chain(&rules.stored.homes);
    let homes_depth = homes.filter(|homes| is_above(homes)).map(VfsPath::depth).max();
    let is_successor = identity.is_some_and(|user| user.is_successor);
    if homes_depth > rule.map(|rule| rule.path.depth()) {
        return match is_successor {
            true => "homes are private, and a removed account has had their name".into(),
            false => "other users' homes are private".into(),
        };
    }
    let Some(rule) = rule else {
        return if right > Right::None { "no rule limits it" } else { "no rule opens it" }.into();
    };
    let is_configured = rules.configured.rule_at(&rule.path).is_some();
    let (how, given) = describe(rules, rule, identity);
    format!(
        "the {} rule for {} {how}{}",
        if is_configured { "configured" } else { "stored" },
        rule.path,
        match (right < given, is_successor) {
            (false, _) => "",
            (true, true) => ", which may have meant the removed account of that name",
            (true, false) => LOWERED,
        }
    )
}

/// How a rule comes to apply to a caller, and what it gives.
fn describe(rules: &Ruleset, rule: &Rule, identity: Option<&Identity>) -> (String, Right) {
    let entry = identity
        .and_then(|user| rule.entry_for(Some(user.name()), |group| rules.seems_in(user, group)));
    let public = rule.public_right();
    match entry.filter(|(_, right)| *right >= public) {
        Some(("*", right)) => ("names every user".into(), right),
        Some((group, right)) if group.starts_with('@') => {
            (format!("names their group {group}"), right)
        }
        Some((_, right)) => ("names them".into(), right),
        None if public > Right::None => ("lets anyone in, even without a login".into(), public),
        None => ("does not name them".into(), Right::None),
    }
}
