//! The pages of all users, of one, of a home that has been left, and of a new link.

use askama::Template;
use axum::http::StatusCode;

use super::lists::Found;
use super::{Request, if_configured, size, typed_size};
use crate::access::{Group, Overview, Quota, Source};
use crate::admin::{FormerHome, Issued, Origin, Reach, Storage, UserInfo};
use crate::auth::password_links::Purpose;
use crate::config::Right;
use crate::http::{HttpError, HttpResult};
use crate::web::{Form, Visit};

fn initial(name: &str) -> String {
    name.chars().take(1).flat_map(char::to_uppercase).collect()
}

/// The users who could be given the home of `name`.
async fn heirs_of(storage: &Storage<'_>, name: &str) -> HttpResult<Vec<String>> {
    let users = storage.people.users().await?.into_iter();
    let able =
        users.filter(|it| it.name != name && !it.is_successor && it.source != Origin::Nowhere);
    Ok(able.map(|user| user.name).collect())
}

#[derive(Template)]
#[template(path = "admin/users.html")]
struct UsersPage<'a> {
    at: &'a str,
    users: Found<UserInfo>,
    rights: Overview,
    former_homes: Vec<FormerHome>,
}

impl UsersPage<'_> {
    fn summary(&self, user: &UserInfo) -> String {
        let groups = self.rights.groups.iter().filter(|group| group.members.contains(&user.name));
        let mut facts: Vec<_> = groups.map(|group| format!("@{}", group.name)).collect();
        facts.extend(self.rights.quota_of(&user.name).map(|it| format!("up to {}", size(it))));
        facts.extend(match user.devices.len() {
            0 => None,
            1 => Some("1 device".into()),
            count => Some(format!("{count} devices")),
        });
        facts.extend(user.defined_in.as_ref().map(|source| format!("from {source}")));
        facts.extend((user.source == Origin::Nowhere).then(|| "has no account".into()));
        facts.join(" · ")
    }
}

pub(super) async fn list_page(request: &Request<'_>) -> HttpResult {
    let Request { storage, at, .. } = request;
    let page = UsersPage {
        at,
        users: Found::among(storage.people.users().await?, request, |user| user.name.clone()),
        rights: storage.people.rights().await?,
        // Users can be managed while the homes' storage is away.
        former_homes: storage.former_homes().await.unwrap_or_default(),
    };
    request.respond("Users", &page)
}

#[derive(Template)]
#[template(path = "admin/user.html")]
struct UserPage<'a> {
    at: &'a str,
    user: UserInfo,
    is_self: bool,
    has_home: bool,
    heirs: Vec<String>,
    reach: Reach,
    rights: Overview,
}

impl UserPage<'_> {
    fn is_invited(&self) -> bool {
        self.user.link.as_ref().is_some_and(|link| link.purpose == Purpose::Invitation)
    }

    fn own_quota(&self) -> Option<&Quota> {
        self.rights.quotas.get(&self.user.name)
    }

    fn own_groups(&self) -> Vec<&Group> {
        self.rights.groups.iter().filter(|it| it.members.contains(&self.user.name)).collect()
    }

    /// Those that the user could be put into.
    fn other_groups(&self) -> Vec<&Group> {
        let stored = self.rights.groups.iter().filter(|group| group.source == Source::Stored);
        stored.filter(|group| !group.members.contains(&self.user.name)).collect()
    }
}

pub(super) async fn user_page(request: &Request<'_>) -> HttpResult {
    let Request { storage, visit, query, at } = request;
    let user = storage.people.user(query.text("name")).await?;
    let page = UserPage {
        at,
        is_self: visit.login()?.name() == user.name,
        has_home: storage.home_of(&user.name).await.is_ok_and(|home| home.is_some()),
        heirs: heirs_of(storage, &user.name).await?,
        reach: storage.people.reach(&user.name).await?,
        rights: storage.people.rights().await?,
        user,
    };
    request.respond("Users", &page)
}

#[derive(Template)]
#[template(path = "admin/home.html")]
struct HomePage<'a> {
    at: &'a str,
    name: String,
    path: vfs_core::VfsPath,
    heirs: Vec<String>,
}

pub(super) async fn home_page(request: &Request<'_>) -> HttpResult {
    let Request { storage, query, at, .. } = request;
    let mut homes = storage.former_homes().await?.into_iter();
    let absent = || HttpError::new(StatusCode::NOT_FOUND, "no removed user has left such a home");
    let FormerHome { user, path } =
        homes.find(|home| home.user == query.text("name")).ok_or_else(absent)?;
    let heirs = heirs_of(storage, &user).await?;
    request.respond("Users", &HomePage { at, name: user, path, heirs })
}

#[derive(Template)]
#[template(path = "admin/issued.html")]
struct IssuedPage<'a> {
    at: &'a str,
    issued: &'a Issued,
    url: String,
    /// The link names a host that means another machine to everybody else.
    is_local: bool,
    is_successor: bool,
}

/// Shows a new link, this once.
pub(crate) async fn issued_page(
    storage: &Storage<'_>,
    visit: &Visit,
    form: &Form,
    issued: &Issued,
) -> HttpResult {
    let (request, origin) = (Request::new(storage, visit, form), visit.origin());
    let page = IssuedPage {
        at: &request.at,
        issued,
        url: issued.url(&format!("{origin}{}", visit.base)),
        is_local: ["//localhost", "//127.", "//[::1]"].iter().any(|host| origin.contains(host)),
        is_successor: storage.people.user(&issued.name).await.is_ok_and(|it| it.is_successor),
    };
    request.respond("Users", &page)
}
