//! "My account": the password, device passwords, sessions and links of whoever calls.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::Uri;
use axum::routing::{get, post};
use vfs_core::fold_name;

use super::Routes;
use super::sign_in::refused;
use crate::app::App;
use crate::audit::Action;
use crate::auth::stored::{Device, StoredUsers};
use crate::auth::{Account, Credentials, NewDevice, Proof, challenge, check_new_password};
use crate::http::{HttpError, HttpResult};
use crate::web::account::{AccountPage, DeviceRow, SpaceUse, password_keeper};
use crate::web::{Form, Visit, Wish};

const PAGE: &str = "/.ourdav/account";

pub(super) fn routes() -> Routes {
    Router::new()
        .route(PAGE, get(show))
        .route("/.ourdav/account/password", post(change_password))
        .route("/.ourdav/account/add-device", post(add_device))
        .route("/.ourdav/account/revoke-device", post(revoke_device))
        .route("/.ourdav/account/end-session", post(end_session))
        .route("/.ourdav/account/revoke-link", post(revoke_link))
}

async fn account_of(app: &App, visit: &Visit) -> HttpResult<Account> {
    let account = app.live().accounts.find(visit.login()?.name()).await?;
    account.ok_or_else(|| challenge("the account has ended"))
}

/// Puts a change of the caller's own account in the audit trail.
async fn record(app: &App, visit: &Visit, action: Action, detail: &str) {
    let name = visit.login.as_ref().map_or("", |login| login.name());
    app.state.audit.record(&visit.actor(), action, name, detail);
    app.state.audit.flush().await;
}

async fn page(app: &App, visit: &Visit) -> HttpResult<AccountPage> {
    let (live, login, account) = (app.live(), visit.login()?, account_of(app, visit).await?);
    let (name, stored) = (login.name(), live.accounts.stored().await?);
    let uses = app.state.device_uses.of(name, &stored).await?;
    let row = |(label, device): (&String, &Device)| DeviceRow {
        label: label.clone(),
        is_read_only: device.is_read_only,
        last_use: uses.iter().find(|used| used.is_of(device)).cloned(),
    };
    let devices = stored.devices.get(name).into_iter().flatten().map(row).collect();
    let view = live.views.of(&Some(login.identity.clone())).await?;
    Ok(AccountPage {
        layout: visit.layout("My account"),
        name: name.to_owned(),
        address: format!("{}{}/", visit.origin(), visit.base),
        // A mount that is away must not keep anybody from revoking a device.
        space: SpaceUse::measure(&*live.views.tree, &view).await.ok(),
        password_keeper: password_keeper(&account.source),
        devices,
        new_device: None,
        sessions: app.state.sessions.of(&account).await?,
        current_session: login.session().cloned(),
        links: app.state.shares.own_links(&*view.fs, name).await?,
    })
}

async fn show(State(app): State<Arc<App>>, visit: Visit, uri: Uri) -> HttpResult {
    let mut page = page(&app, &visit).await?;
    if Form::of_query(&uri).has("changed") {
        let notice = "Your password is changed. Drives that use the old one will ask for the new.";
        page.layout = page.layout.with_notice(notice);
    }
    page.layout.respond(&page)
}

async fn change_password(State(app): State<Arc<App>>, visit: Visit, form: Form) -> HttpResult {
    let (live, login, password) = (app.live(), visit.login()?, form.text("password"));
    if let Some(cause) = password_keeper(&login.source) {
        return Err(HttpError::forbidden(cause));
    }
    check_new_password(password, form.text("again"))?;
    let (name, current) = (login.name().to_owned(), fold_name(form.text("current")).into_owned());
    let given = Credentials { name, password: current };
    let wrong = "the current password is wrong";
    let checked = live.accounts.check(&app.verifier, given, None, visit.address).await;
    let (account, Proof::Password) = checked.map_err(|error| refused(error, wrong))? else {
        return Err(HttpError::forbidden(wrong));
    };
    let account = live.accounts.change_password(&app.verifier, account, password).await?;
    record(&app, &visit, Action::PasswordChanged, "").await;
    if login.session().is_none() {
        return Ok(visit.see_other(PAGE));
    }
    // Every session has ended with the old password, and this browser gets a new one.
    let next = format!("{}{PAGE}?changed", visit.base);
    app.sign_in(&visit, &account, &Wish { next, ..Wish::default() }).await
}

async fn add_device(State(app): State<Arc<App>>, visit: Visit, form: Form) -> HttpResult {
    // A device password outlives the session and a change of password.
    let login = visit.login()?;
    login.require_confirmed()?;
    let (label, is_read_only) = (form.text("label").trim(), form.has("read_only"));
    let new = app.verifier.in_turn(move || NewDevice::generate(is_read_only)).await?;
    let new = new.map_err(HttpError::internal)?;
    // The page is gathered first, so that no failure leaves a password that nobody has seen.
    let mut page = page(&app, &visit).await?;
    let add = |stored: &mut StoredUsers| {
        // Devices go by name, so one added after a removal would open the next account of that name.
        if login.session().is_some_and(|session| session.has_ended_in(stored)) {
            return Err("the account has ended".to_owned());
        }
        stored.add_device(login.name(), label, &new)
    };
    app.live().accounts.change_stored(add).await?;
    record(&app, &visit, Action::DeviceAdded, label).await;
    page.devices.push(DeviceRow { label: label.to_owned(), is_read_only, last_use: None });
    page.new_device = Some((label.to_owned(), new.password));
    page.layout.respond(&page)
}

async fn revoke_device(State(app): State<Arc<App>>, visit: Visit, form: Form) -> HttpResult {
    let (name, label) = (visit.login()?.name(), form.text("label"));
    app.live().accounts.change_stored(|stored| stored.remove_device(name, label)).await?;
    record(&app, &visit, Action::DeviceRemoved, label).await;
    Ok(visit.see_other(PAGE))
}

async fn end_session(State(app): State<Arc<App>>, visit: Visit, form: Form) -> HttpResult {
    let mut sessions = app.state.sessions.of(&account_of(&app, &visit).await?).await?;
    let current = visit.login()?.session().map(|session| session.id());
    match form.text("session") {
        "others" => sessions.retain(|session| Some(session.id()) != current),
        id => sessions.retain(|session| session.id() == id),
    }
    app.state.sessions.end(sessions.clone()).await?;
    for session in sessions {
        record(&app, &visit, Action::SessionEnded, &session.sign_in.browser).await;
    }
    Ok(visit.see_other(PAGE))
}

async fn revoke_link(State(app): State<Arc<App>>, visit: Visit, form: Form) -> HttpResult {
    let path = app.state.shares.revoke_own(visit.login()?.name(), form.text("link")).await?;
    app.state.audit.record(&visit.actor(), Action::LinkRevoked, path, "");
    app.state.audit.flush().await;
    Ok(visit.see_other(PAGE))
}
