//! Using an invitation or a reset link. Its token is the only proof.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};
use serde_json::json;

use super::Routes;
use crate::admin::{Invitee, WELCOME_PATH};
use crate::app::App;
use crate::auth::check_new_password;
use crate::config::PasswordHash;
use crate::http::{HttpError, HttpResult, typed};
use crate::web::{self, Form, Visit, Wish};

pub(super) fn routes() -> Routes {
    Router::new()
        .route(WELCOME_PATH, get(async |visit: Visit| web::welcome_page(&visit)).post(accept))
        .route("/.ourdav/welcome-check", post(check))
}

async fn check(State(app): State<Arc<App>>, visit: Visit, form: Form) -> HttpResult {
    let people = app.people(&app.live(), visit.actor());
    let Invitee { name, is_new } = people.invitee(form.text("token")).await?;
    Ok(typed(StatusCode::OK, "application/json", json!({"name": name, "new": is_new}).to_string()))
}

async fn accept(State(app): State<Arc<App>>, visit: Visit, form: Form) -> HttpResult {
    super::to_the_end(async move {
        let (live, token, password) = (app.live(), form.text("token"), form.text("password"));
        let people = app.people(&live, visit.actor());
        // First, so that nobody without a token can make the server hash.
        people.invitee(token).await?;
        check_new_password(password, form.text("again"))?;
        let password = password.to_owned();
        let hash = app.verifier.in_turn(move || PasswordHash::argon2id(&password)).await?;
        let hash = hash.map_err(HttpError::internal)?;
        let name = people.accept(token, hash.clone()).await?.name;
        // The session is for the password that was chosen, and for no account that has come since.
        match live.accounts.find(&name).await?.filter(|it| it.hash.as_ref() == Some(&hash)) {
            Some(account) if visit.has_sessions => {
                app.sign_in(&visit, &account, &Wish::default()).await
            }
            _ => Ok(visit.see_other("/")),
        }
    })
    .await
}
