//! Signing in and out, and giving a link's password.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::response::IntoResponse;
use axum::routing::{get, post};

use super::Routes;
use crate::app::App;
use crate::audit::{Action, Actor};
use crate::auth::{Account, Credentials, Login, Proof, SignIn, Source};
use crate::http::{HttpError, HttpResult};
use crate::shares::Knock;
use crate::web::{self, Agent, Form, SignInPage, Visit, Wish};

/// The life of a session whose user has not asked to stay signed in.
const SHORT_LIFE: Duration = Duration::from_secs(12 * 3600);

pub(super) fn routes() -> Routes {
    Router::new()
        .route("/.ourdav/sign-in", get(form).post(with_password))
        .route("/.ourdav/signed-in", get(signed_in))
        .route("/.ourdav/sign-out", post(sign_out))
        .route("/.ourdav/link-password", post(link_password))
}

pub(super) fn check_sessions(visit: &Visit) -> HttpResult<()> {
    let cause = "signing in and out is up to the application that this server is part of";
    visit.has_sessions.then_some(()).ok_or_else(|| HttpError::new(StatusCode::NOT_FOUND, cause))
}

impl App {
    /// Begins a session in place of the browser's former one, and sends the browser on. The token is
    /// always new, so that nobody can plant one beforehand.
    pub(in crate::app) async fn sign_in(
        &self,
        visit: &Visit,
        account: &Account,
        wish: &Wish,
    ) -> HttpResult {
        let former = visit.login.as_ref().filter(|login| login.name() == account.identity.name());
        let stayed = former.and_then(Login::session).is_some_and(|it| it.sign_in.stays);
        let stays = wish.stays || stayed;
        let (address, browser) = (visit.address, visit.browser());
        let sign_in = SignIn { address, browser, is_again: wish.is_again, stays };
        let longest = self.live().settings.session_life;
        let life = if stays { longest } else { longest.min(SHORT_LIFE) };
        self.end_session_of(visit).await?;
        let token = self.state.sessions.begin(account, sign_in, life).await?;
        let (name, via) = match &account.source {
            Source::Directory(directory) => (account.identity.name(), directory.label()),
            _ => (account.identity.name(), "browser"),
        };
        let actor = Actor::user(name, address).via(via);
        self.state.audit.record(&actor, Action::SignedIn, name, visit.browser());
        let mut response = visit.go_on(&wish.next);
        visit.set_token(&mut response, &token, stays);
        response.extensions_mut().insert(account.identity.clone());
        Ok(response)
    }

    /// Goes by the token alone, so that it works while the account's directory is away.
    async fn end_session_of(&self, visit: &Visit) -> HttpResult<()> {
        let sessions = &self.state.sessions;
        let session = sessions.find(visit.token.as_deref().unwrap_or_default()).await?;
        sessions.end(Vec::from_iter(session)).await
    }
}

async fn form(visit: Visit, uri: Uri) -> HttpResult {
    check_sessions(&visit)?;
    let query = Form::of_query(&uri);
    let wish = Wish::of(&query);
    if visit.login.is_some() && !wish.is_again {
        return Ok(visit.go_on(&wish.next));
    }
    let page = SignInPage::new(&visit, wish);
    if query.has("out") { page.with_notice("You are signed out.") } else { page }.respond()
}

/// A form's refusal of a password. A 401 would mean that the request itself needs a login.
pub(super) fn refused(error: HttpError, cause: &str) -> HttpError {
    if error.status == StatusCode::UNAUTHORIZED { HttpError::forbidden(cause) } else { error }
}

/// A browser without script gets its form again, with the cause of the failure.
pub(super) fn with_form(
    visit: &Visit,
    error: HttpError,
    form: impl FnOnce(&str) -> HttpResult,
) -> HttpResult {
    if visit.agent != Agent::Navigation || error.status == StatusCode::NOT_FOUND {
        return Err(error);
    }
    let page = form(&error.cause);
    let mut response = web::with_page(error.into_response(), page);
    response.extensions_mut().remove::<HttpError>();
    Ok(response)
}

async fn with_password(State(app): State<Arc<App>>, visit: Visit, form: Form) -> HttpResult {
    check_sessions(&visit)?;
    let (live, wish, name) = (app.live(), Wish::of(&form), form.text("name"));
    let given = Credentials::typed(name, form.text("password"));
    let error = match live.accounts.check(&app.verifier, given, None, visit.address).await {
        Ok((account, Proof::Password)) => return app.sign_in(&visit, &account, &wish).await,
        Ok(_) => HttpError::forbidden("that is a device password; sign in with your own"),
        Err(error) => refused(error, "the name or password is wrong"),
    };
    with_form(&visit, error, |cause| {
        SignInPage::new(&visit, wish).with_failure(name, cause).respond()
    })
}

async fn signed_in(visit: Visit) -> HttpResult {
    match visit.login {
        Some(_) => web::signed_in_page(&visit),
        None => Ok(visit.see_other("/.ourdav/sign-in")),
    }
}

async fn sign_out(State(app): State<Arc<App>>, visit: Visit) -> HttpResult {
    check_sessions(&visit)?;
    app.end_session_of(&visit).await?;
    if let Some(login) = &visit.login {
        app.state.audit.record(&visit.actor(), Action::SignedOut, login.name(), "");
    }
    let mut response = visit.see_other("/.ourdav/sign-in?out");
    visit.clear_token(&mut response);
    Ok(response)
}

async fn link_password(State(app): State<Arc<App>>, visit: Visit, form: Form) -> HttpResult {
    let (live, token, next) = (app.live(), form.text("link"), form.text("next"));
    let credentials = Some(Credentials::typed("", form.text("password")));
    let knock = Knock { credentials, pass: None, connection: None, address: visit.address };
    match app.guest_desk(&live).issue_pass(token, &knock).await {
        Ok(pass) => {
            let mut response = match next {
                "" => visit.see_other(&format!("/.ourdav/s/{token}/")),
                next => visit.go_on(next),
            };
            pass.inspect(|pass| visit.cookies.set_link_pass(&mut response, token, pass));
            Ok(response)
        }
        Err(error) => with_form(&visit, refused(error, "the password is wrong"), |cause| {
            web::link_password_page(&visit, token, next, Some(cause))
        }),
    }
}
