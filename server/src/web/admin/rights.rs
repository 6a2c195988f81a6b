//! The pages of groups and of folders.

use askama::Template;

use super::Request;
use super::lists::Found;
use crate::access::{FolderRule, GrantInfo, Group, Overview, Source};
use crate::admin::Origin;
use crate::config::Right;
use crate::http::HttpResult;

/// Of all accounts, in order.
async fn names(request: &Request<'_>) -> HttpResult<Vec<String>> {
    let users = request.storage.people.users().await?.into_iter();
    Ok(users.filter(|user| user.source != Origin::Nowhere).map(|user| user.name).collect())
}

#[derive(Template)]
#[template(path = "admin/groups.html")]
struct GroupsPage<'a> {
    at: &'a str,
    groups: Vec<Group>,
    names: Vec<String>,
}

impl GroupsPage<'_> {
    fn is_user(&self, name: &String) -> bool {
        self.names.contains(name)
    }
}

pub(super) async fn groups_page(request: &Request<'_>) -> HttpResult {
    let groups = request.storage.people.rights().await?.groups;
    request.respond("Groups", &GroupsPage { at: &request.at, groups, names: names(request).await? })
}

#[derive(Template)]
#[template(path = "admin/folders.html")]
struct FoldersPage<'a> {
    at: &'a str,
    /// What the form starts with.
    path: &'a str,
    rights: Overview,
    grants: Found<GrantInfo>,
    names: Vec<String>,
}

impl FoldersPage<'_> {
    fn has_configured_rules(&self) -> bool {
        self.rights.rules.iter().any(|rule| rule.source == Source::Configuration)
    }
}

fn entries(rule: &FolderRule) -> Vec<(&str, Right)> {
    let lists = [(&rule.write, Right::Write), (&rule.read, Right::Read), (&rule.none, Right::None)];
    let all = lists.into_iter().flat_map(|(list, right)| list.iter().map(move |it| (&**it, right)));
    all.collect()
}

fn who_in_words(who: &str) -> &str {
    match who {
        "*" => "Every user",
        "anonymous" => "Anybody, without a login",
        who => who,
    }
}

pub(super) async fn folders_page(request: &Request<'_>) -> HttpResult {
    let mut rights = request.storage.people.rights().await?;
    let text = |grant: &GrantInfo| format!("{} {} {}", grant.owner, grant.to, grant.path);
    let grants = Found::among(std::mem::take(&mut rights.grants), request, text);
    let (path, names) = (request.query.text("path"), names(request).await?);
    request.respond("Folders", &FoldersPage { at: &request.at, path, rights, grants, names })
}
