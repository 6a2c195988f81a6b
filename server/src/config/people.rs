//! Users, groups, rules and their quotas.

use std::collections::HashMap;

use anyhow::{Context, ensure};
use vfs_core::fold_name;

use super::Flags;
use super::file::File;
use super::text::{read_secret, read_text, suggestion};
use super::values::Several;
use super::{PasswordHash, Rule, Rules};

/// A name must serve as a home folder's, and must not be mistaken for anything else in a rule.
pub(crate) fn check_name(name: &str) -> anyhow::Result<()> {
    let is_special = matches!(name, "" | "." | ".." | "*" | "anonymous" | vfs_core::RESERVED_NAME)
        || name.starts_with('@');
    ensure!(
        !is_special
            && name.len() <= 255
            && !name.contains(|c: char| c.is_control() || ":/\\".contains(c)),
        "{name:?} cannot be a user's name: it must not be empty, '*' or 'anonymous', start with '@', or hold ':', '/' or '\\'"
    );
    Ok(())
}

/// Refuses a `NAME:PASSWORD` pair that would give another password than its writer expects.
fn check_meant(pair: &str, password: &str) -> anyhow::Result<()> {
    let is_quoted = |text: &str| {
        ['"', '\'']
            .iter()
            .any(|&quote| text.len() > 1 && text.starts_with(quote) && text.ends_with(quote))
    };
    ensure!(
        !is_quoted(pair) && !is_quoted(password),
        "the quotes would become part of the name or password; leave them out, or if they are meant, \
         set `password` in the configuration file"
    );
    ensure!(
        PasswordHash::try_from(password.to_owned()).is_err(),
        "this is a hash, but the password itself is expected; give hashes with --htpasswd, or as \
         `password_hash` in the configuration file"
    );
    Ok(())
}

pub(super) fn names(list: &Several<String>) -> Vec<String> {
    list.0.iter().map(|name| fold_name(name.trim()).into_owned()).collect()
}

pub(super) fn users(flags: &Flags, file: &File) -> anyhow::Result<HashMap<String, PasswordHash>> {
    let mut users = HashMap::new();
    for (name, user) in &file.users {
        let refusal = |cause: String| file.error_at(name.span(), cause);
        check_name(name.get_ref()).map_err(|error| refusal(error.to_string()))?;
        let hash = match (
            user.password.as_ref().map(|text| text.0.as_str()),
            &user.password_file,
            &user.password_hash,
        ) {
            (Some(""), ..) => return Err(refusal("the password is empty".into())),
            (Some(password), None, None) => PasswordHash::fast(password),
            (None, Some(path), None) => PasswordHash::fast(
                &read_secret(&file.folder().join(path))
                    .map_err(|error| refusal(format!("{error:#}")))?,
            ),
            (None, None, Some(hash)) => hash.clone(),
            // The password is stored, or in the htpasswd file.
            (None, None, None) => continue,
            _ => {
                return Err(refusal(
                    "give only one of password, password_file and password_hash".into(),
                ));
            }
        };
        users.insert(fold_name(name.get_ref()).into_owned(), hash);
    }
    let mut add = |pair: &str| {
        let pair = fold_name(pair);
        let (name, password) = pair.split_once(':').context("expected NAME:PASSWORD")?;
        ensure!(!password.is_empty(), "the password is empty");
        check_meant(&pair, password)?;
        check_name(name).map(|()| drop(users.insert(name.to_owned(), PasswordHash::fast(password))))
    };
    if let Some(path) = &flags.user_file {
        for (index, line) in read_text(path)?
            .lines()
            .enumerate()
            .filter(|(_, line)| !line.trim().is_empty() && !line.starts_with('#'))
        {
            add(line).with_context(|| format!("{}, line {}", path.display(), index + 1))?;
        }
    }
    flags
        .user
        .iter()
        .filter(|pair| !pair.is_empty())
        .try_for_each(|pair| add(pair).context("--user"))?;
    Ok(users)
}

pub(super) fn rules(flags: &Flags, file: &File) -> anyhow::Result<Rules> {
    let mut rules = Rules {
        groups: file
            .groups
            .iter()
            .map(|(group, members)| (fold_name(group).into_owned(), names(members)))
            .collect(),
        homes: flags.homes.clone().or_else(|| file.homes.clone().map(|path| path.0)),
        ..Rules::default()
    };
    ensure!(
        rules.homes.as_ref().is_none_or(|homes| homes.reserved_at().is_none()),
        "homes cannot lie in '.ourdav'"
    );
    for written in &file.rules {
        let refusal = |cause: String| Err(file.error_at(written.path.span(), cause));
        let rule = Rule {
            path: written.path.get_ref().0.clone(),
            none: names(&written.none),
            read: names(&written.read),
            write: names(&written.write),
        };
        if rule.path.reserved_at().is_some() || rule.path.as_str().contains('*') {
            return refusal(
                "a rule's path is a plain path, without '*' or '.ourdav'; it covers all beneath it"
                    .into(),
            );
        }
        if rules.rules.iter().any(|other| other.path.folded() == rule.path.folded()) {
            return refusal(format!(
                "there is another rule for {}; put their lists into one",
                rule.path
            ));
        }
        let groups = [&rule.none, &rule.read, &rule.write]
            .into_iter()
            .flatten()
            .filter_map(|who| who.strip_prefix('@'));
        if let Some(unknown) = { groups }.find(|group| !rules.groups.contains_key(*group)) {
            let hint = suggestion(unknown, rules.groups.keys().map(String::as_str))
                .unwrap_or("add it under [groups]".into());
            return refusal(format!("unknown group `{unknown}`; {hint}"));
        }
        // A group without its `@` would be taken for a user's name, and silently refuse nobody.
        if let Some(group) = rule.none.iter().find(|who| rules.groups.contains_key(*who)) {
            return refusal(format!("`{group}` is a group; write `@{group}`"));
        }
        rules.rules.push(rule);
    }
    Ok(rules)
}

/// The quota of every home, and those of particular users.
pub(super) fn quotas(
    file: &File,
    has_homes: bool,
) -> anyhow::Result<(Option<u64>, HashMap<String, u64>)> {
    let with_quota =
        || file.users.iter().filter_map(|(name, user)| Some((name, user.quota.as_ref()?.0.0)));
    let first = file
        .home_quota
        .as_ref()
        .map(|quota| quota.span())
        .or_else(|| with_quota().next().map(|(name, _)| name.span()));
    if let Some(span) = first.filter(|_| !has_homes) {
        return Err(
            file.error_at(span, "a user's quota is that of their home; set homes = \"/home\"")
        );
    }
    let own =
        with_quota().map(|(name, bytes)| (fold_name(name.get_ref()).into_owned(), bytes)).collect();
    Ok((file.home_quota.as_ref().map(|quota| quota.get_ref().0.0), own))
}
