//! The administration pages, and the changes that their forms ask for.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::routing::get;
use axum::{Extension, Router};
use vfs_core::VfsPath;

use super::Routes;
use crate::admin::{Fate, Settled, Storage};
use crate::app::App;
use crate::app::layers::Arrival;
use crate::config::Size;
use crate::http::{HttpError, HttpResult, url};
use crate::web::admin::{self as pages, ADMIN_PATH};
use crate::web::{Form, Visit};

pub(super) fn routes() -> Routes {
    Router::new()
        .route(ADMIN_PATH, get(show))
        .route("/.ourdav/admin/{name}", get(show).post(change))
}

async fn show(
    State(app): State<Arc<App>>,
    Extension(arrival): Extension<Arc<Arrival>>,
    visit: Visit,
    uri: Uri,
) -> HttpResult {
    let (storage, page) = (app.storage(&arrival.live, visit.actor()).await, arrival.path.skip(2));
    pages::page(&storage, &visit, page.name(), &Form::of_query(&uri)).await
}

async fn change(
    State(app): State<Arc<App>>,
    Extension(arrival): Extension<Arc<Arrival>>,
    visit: Visit,
    form: Form,
) -> HttpResult {
    super::to_the_end(async move {
        let storage = app.storage(&arrival.live, visit.actor()).await;
        let (people, name) = (&storage.people, form.text("name"));
        let issued = match arrival.path.name() {
            "invite" => people.invite(name, None).await?,
            "reset" => {
                // With that link, whoever finds the browser signed in would take the account.
                visit.login()?.require_confirmed()?;
                people.reset(name, form.has("lock_out"), None).await?
            }
            action => return Ok(visit.see_other(&act(&storage, &visit, action, &form).await?)),
        };
        pages::issued_page(&storage, &visit, &form, &issued).await
    })
    .await
}

/// A path as people type it, with or without its first slash.
fn path_in(form: &Form) -> HttpResult<VfsPath> {
    match form.text("path").trim() {
        "" => Err(HttpError::bad_request("give a folder, like /Family")),
        path => Ok(format!("/{}", path.trim_start_matches('/')).parse()?),
    }
}

fn fate_in(form: &Form, visit: &Visit) -> HttpResult<Fate> {
    match form.text("home") {
        "" | "keep" => Ok(Fate::Keep),
        "hand-over" => match form.text("heir") {
            "" => Err(HttpError::bad_request("choose who gets the home")),
            heir => Ok(Fate::HandOver(heir.to_owned())),
        },
        "delete" => visit.login()?.require_confirmed().map(|()| Fate::Delete),
        _ => Err(HttpError::bad_request("a home is kept, handed over or deleted")),
    }
}

fn users_page_after(settled: &Settled) -> &'static str {
    match settled {
        Settled::None => "users?done=removed",
        Settled::Kept { .. } => "users?done=kept",
        Settled::HandedOver { .. } => "users?done=handed-over",
        Settled::Deleted { .. } => "users?done=deleted",
    }
}

/// Makes a change, and gives the path of the page that shows its result.
async fn act(
    storage: &Storage<'_>,
    visit: &Visit,
    action: &str,
    form: &Form,
) -> HttpResult<String> {
    let (people, name, group) = (&storage.people, form.text("name"), form.text("group"));
    let mut user_page = "user?name=".to_owned();
    url::push_name(&mut user_page, name);
    let saved = format!("{user_page}&done=saved");
    let page = match action {
        "disable" | "enable" => {
            people.set_disabled(name, action == "disable").await.map(|()| &*user_page)?
        }
        "promote" | "demote" => {
            if action == "promote" {
                visit.login()?.require_confirmed()?;
            }
            people.set_administrator(name, action == "promote").await?;
            if action == "demote" && name == visit.login()?.name() {
                return Ok("/".into());
            }
            &user_page
        }
        "revoke-device" => {
            people.remove_device(name, form.text("device")).await.map(|()| &*user_page)?
        }
        "remove" => users_page_after(&storage.remove_user(name, &fate_in(form, visit)?).await?),
        "home" => users_page_after(&storage.settle_home(name, &fate_in(form, visit)?).await?),
        "inherit" => {
            // After a removal and an invitation, this takes an account as a reset does.
            visit.login()?.require_confirmed()?;
            people.inherit(name).await.map(|()| &*user_page)?
        }
        "afresh" => {
            visit.login()?.require_confirmed()?;
            storage.start_afresh(name).await.map(|()| &*user_page)?
        }
        "quota" => {
            let size = Some(form.text("size").trim()).filter(|text| !text.is_empty());
            let size = size.map(str::parse::<Size>).transpose().map_err(HttpError::bad_request)?;
            let user = form.has("name").then_some(name);
            people.set_quota(user, size.map(|size| size.0)).await?;
            if user.is_some() { &saved } else { "space?done=saved" }
        }
        "create-group" => people.create_group(group).await.map(|()| "groups")?,
        "delete-group" => people.delete_group(group).await.map(|()| "groups")?,
        "join" | "leave" => {
            people.set_member(group, name, action == "join").await?;
            if form.text("from") == "user" { &user_page } else { "groups" }
        }
        "allow" => {
            let right = form.text("right").parse().map_err(HttpError::bad_request)?;
            storage.allow(&path_in(form)?, form.text("who"), right).await.map(|()| "folders")?
        }
        "forget" => people
            .forget(&form.text("path").parse()?, form.text("who"))
            .await
            .map(|()| "folders")?,
        "remove-rule" => {
            people.remove_rule(&form.text("path").parse()?).await.map(|()| "folders")?
        }
        "homes" => {
            let folder = form.has("path").then(|| path_in(form)).transpose()?;
            storage.set_homes(folder).await.map(|()| "folders")?
        }
        "unshare" => people.unshare(form.text("id")).await.map(|()| "folders")?,
        "revoke-link" => people.revoke_link(form.text("id")).await.map(|_| "links")?,
        "break-lock" => storage.break_locks(form.text("id")).await.map(|_| "locks")?,
        _ => return Err(HttpError::new(StatusCode::NOT_FOUND, "there is no such action")),
    };
    Ok(format!("{ADMIN_PATH}/{page}"))
}
