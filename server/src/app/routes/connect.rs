//! Connecting a sync client: its user signs in and agrees in a browser, and it gets a device password.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header::LOCATION;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::routing::{get, post};
use serde_json::json;

use super::sign_in::check_sessions;
use super::{Routes, to_the_end};
use crate::app::App;
use crate::audit::{Action, Actor};
use crate::auth::stored::StoredUsers;
use crate::auth::{NewDevice, Proof};
use crate::cloud::login::{Consent, FlowId, Ticket, device_name};
use crate::cloud::oauth::{self, Authorization};
use crate::cloud::{self, ADDRESS};
use crate::http::{HttpError, HttpResult, empty};
use crate::web::{self, Agent, Form, SignInPage, Visit};

const FLOW: &str = "/index.php/login/v2/flow";
const POLL: &str = "/index.php/login/v2/poll";

pub(super) fn for_anyone() -> Routes {
    let at = |route: &str| format!("{ADDRESS}{route}");
    Router::new()
        .route(&at("/index.php/login/v2"), post(begin_flow))
        .route(&at(FLOW), get(ask_for_flow))
        .route(&at(POLL), post(poll))
        .route(&at("/index.php/apps/oauth2/authorize"), get(ask_for_code))
        .route(&at("/index.php/apps/oauth2/api/v1/token"), post(token))
}

pub(super) fn for_account_holders() -> Routes {
    Router::new().route("/.ourdav/account/connect", post(agree))
}

/// The address that works whatever a client calls itself.
fn address(visit: &Visit) -> String {
    format!("{}{}{ADDRESS}", visit.origin(), visit.base)
}

async fn begin_flow(visit: Visit, headers: HeaderMap) -> HttpResult {
    check_sessions(&visit)?;
    let (address, token) = (address(&visit), FlowId::new_token());
    let query = form_urlencoded::Serializer::new(String::new())
        .append_pair("flow", &FlowId::of_token(&token).0)
        .append_pair("name", &device_name(&headers))
        .finish();
    Ok(cloud::json(&json!({
        "poll": { "token": token, "endpoint": format!("{address}{POLL}") },
        "login": format!("{address}{FLOW}?{query}"),
    })))
}

/// The page that asks whether to connect a device. Its form sends the `fields` back.
async fn ask(
    app: &App,
    visit: &Visit,
    uri: &Uri,
    name: &str,
    fields: &[(&str, &str)],
) -> HttpResult {
    check_sessions(visit)?;
    let Some(login) = &visit.login else {
        let next = uri.path_and_query().map(ToString::to_string).unwrap_or_default();
        return SignInPage::for_device(visit, next).respond();
    };
    let name = Some(name.trim()).filter(|name| !name.is_empty()).unwrap_or("Sync client");
    let label = app.live().accounts.stored().await?.free_device_label(login.name(), name);
    web::connect_page(visit, &label, fields)
}

async fn ask_for_flow(State(app): State<Arc<App>>, visit: Visit, uri: Uri) -> HttpResult {
    let query = Form::of_query(&uri);
    FlowId(query.text("flow").into()).check_age()?;
    ask(&app, &visit, &uri, query.text("name"), &[("flow", query.text("flow"))]).await
}

async fn ask_for_code(State(app): State<Arc<App>>, visit: Visit, uri: Uri) -> HttpResult {
    let query = Form::of_query(&uri);
    Authorization::read(oauth::FIELDS.map(|field| query.text(field)))?;
    let fields = oauth::FIELDS.map(|field| (field, query.text(field)));
    ask(&app, &visit, &uri, "ownCloud client", &fields).await
}

async fn agree(State(app): State<Arc<App>>, visit: Visit, form: Form) -> HttpResult {
    // A device password outlives the session and a change of password.
    let login = visit.login()?;
    login.require_confirmed()?;
    let (ticket, way_back) = match form.has("flow") {
        true => {
            let flow = FlowId(form.text("flow").into());
            flow.check_age().map(|()| (flow.ticket(), None))?
        }
        false => {
            let asked = Authorization::read(oauth::FIELDS.map(|field| form.text(field)))?;
            let (ticket, url) = asked.grant();
            (ticket, Some(url))
        }
    };
    let (stored, label) = (app.live().accounts.stored().await?, form.text("label").trim());
    if login.session().is_some_and(|session| session.has_ended_in(&stored)) {
        return Err(HttpError::forbidden("the account has ended"));
    }
    let refusal = |cause| HttpError::new(StatusCode::CONFLICT, cause);
    stored.check_new_device(login.name(), label).map_err(refusal)?;
    let (is_read_only, epoch) = (form.has("read_only"), stored.session_epoch(login.name()));
    let consent = Consent { label: label.to_owned(), is_read_only, epoch };
    app.state.cloud.approvals.give(ticket, login.name(), consent).await?;
    match way_back {
        // The pages' policy lets no form be redirected elsewhere, so without script there is a link.
        Some(url) if visit.agent == Agent::Script => {
            let mut response = empty(StatusCode::NO_CONTENT);
            response.headers_mut().insert(LOCATION, url.try_into().map_err(HttpError::internal)?);
            Ok(response)
        }
        _ => web::connected_page(&visit, label, way_back.as_deref()),
    }
}

/// Makes the device password that a user has agreed to, and gives their name with it.
async fn redeem(app: &App, visit: &Visit, ticket: &Ticket) -> HttpResult<Option<[String; 2]>> {
    let Some(approval) = app.state.cloud.approvals.take(ticket).await? else { return Ok(None) };
    let (user, consent) = (approval.user_name(), &approval.consent);
    let is_read_only = consent.is_read_only;
    let new = app.verifier.in_turn(move || NewDevice::generate(is_read_only)).await?;
    let (new, mut label) = (new.map_err(HttpError::internal)?, String::new());
    let add = |stored: &mut StoredUsers| {
        if stored.session_epoch(user) != consent.epoch {
            return Err("the account has ended".to_owned());
        }
        label = stored.free_device_label(user, &consent.label);
        stored.add_device(user, &label, &new)
    };
    app.live().accounts.change_stored(add).await?;
    app.state.audit.record(&Actor::user(user, visit.address), Action::DeviceAdded, user, label);
    app.state.audit.flush().await;
    Ok(Some([user.to_owned(), new.password]))
}

async fn poll(State(app): State<Arc<App>>, visit: Visit, uri: Uri, form: Form) -> HttpResult {
    let form = if form.has("token") { form } else { Form::of_query(&uri) };
    let ticket = FlowId::of_token(form.text("token")).ticket();
    to_the_end(async move {
        let waiting =
            || HttpError::new(StatusCode::NOT_FOUND, "nobody has agreed to this login yet");
        let [name, password] = redeem(&app, &visit, &ticket).await?.ok_or_else(waiting)?;
        let server = address(&visit);
        Ok(cloud::json(&json!({ "server": server, "loginName": name, "appPassword": password })))
    })
    .await
}

async fn token(State(app): State<Arc<App>>, visit: Visit, form: Form) -> HttpResult {
    match form.text("grant_type") {
        "authorization_code" => {
            let ticket = oauth::ticket_of(form.text("code"), form.text("code_verifier"));
            to_the_end(async move {
                let made = redeem(&app, &visit, &ticket).await?;
                Ok(made.map_or_else(oauth::invalid_grant, |[name, it]| oauth::tokens(&name, &it)))
            })
            .await
        }
        "refresh_token" => refresh(&app, &visit, form.text("refresh_token")).await,
        _ => Ok(oauth::invalid_grant()),
    }
}

/// A token never expires, so a good one is handed back.
async fn refresh(app: &App, visit: &Visit, token: &str) -> HttpResult {
    let Some(given) = oauth::credentials_of(token) else { return Ok(oauth::invalid_grant()) };
    let password = given.password.clone();
    match app.live().accounts.check(&app.verifier, given, None, visit.address).await {
        Ok((account, Proof::Device { .. })) => {
            Ok(oauth::tokens(account.identity.name(), &password))
        }
        // Only a wrong password may log the client out, and not a database that is away.
        Err(error) if error.status != StatusCode::UNAUTHORIZED => Err(error),
        _ => Ok(oauth::invalid_grant()),
    }
}
