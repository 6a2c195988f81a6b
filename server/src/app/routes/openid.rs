//! Signing in at an OpenID provider: the way there, and the way back.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::header::{CACHE_CONTROL, LOCATION};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::IntoResponse;
use axum::routing::get;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use super::Routes;
use super::sign_in::with_form;
use crate::app::App;
use crate::auth::{Account, Flow, OPENID_START};
use crate::config::OPENID_CALLBACK;
use crate::http::{HttpError, HttpResult};
use crate::web::{Form, SignInPage, Visit, Wish};

const COOKIE: &str = "openid";
/// How long somebody may take at the provider.
const COOKIE_LIFE: Duration = Duration::from_secs(30 * 60);
/// With a longer address to go on to, browsers would drop the cookie.
const LONGEST_NEXT: usize = 2000;

pub(super) fn routes() -> Routes {
    Router::new().route(OPENID_START, get(start)).route(OPENID_CALLBACK, get(callback))
}

/// What the browser keeps while it is at the provider.
#[derive(Serialize, Deserialize)]
struct Pending {
    flow: Flow,
    wish: Wish,
}

/// A browser gets the sign-in page with the cause, where it can begin again or use a password.
fn failure(visit: &Visit, wish: Wish, error: HttpError) -> HttpResult {
    with_form(visit, error, |cause| {
        SignInPage::new(visit, wish).with_provider_failure(cause).respond()
    })
}

async fn start(State(app): State<Arc<App>>, visit: Visit, uri: Uri) -> HttpResult {
    let query = Form::of_query(&uri);
    let mut wish = Wish::of(&query);
    if wish.next.len() > LONGEST_NEXT {
        wish.next.clear();
    }
    // The provider still remembers whoever has signed out here, and would let the next person in. After
    // a refusal, it would offer the same account again.
    let asks_again = wish.is_again || visit.has_signed_out() || query.has("anew");
    let callback = format!("{}{}{OPENID_CALLBACK}", visit.origin(), visit.base);
    let (flow, page) = match app.live().accounts.begin_at_provider(callback, asks_again).await {
        Ok(begun) => begun,
        Err(error) => return failure(&visit, wish, error),
    };
    let pending = serde_json::to_vec(&Pending { flow, wish }).map_err(HttpError::internal)?;
    let headers = [(LOCATION, page.as_str()), (CACHE_CONTROL, "no-store")];
    let mut response = (StatusCode::SEE_OTHER, headers).into_response();
    let pending = BASE64_URL_SAFE_NO_PAD.encode(pending);
    visit.cookies.set(&mut response, COOKIE, &pending, Some(COOKIE_LIFE));
    Ok(response)
}

async fn callback(
    State(app): State<Arc<App>>,
    visit: Visit,
    uri: Uri,
    headers: HeaderMap,
) -> HttpResult {
    let query = Form::of_query(&uri);
    let pending = visit.cookies.get(&headers, COOKIE).and_then(|text| {
        serde_json::from_slice::<Pending>(&BASE64_URL_SAFE_NO_PAD.decode(text).ok()?).ok()
    });
    let Some(Pending { flow, wish }) = pending.filter(|it| it.flow.has_state(query.text("state")))
    else {
        let cause =
            "this sign-in was begun in another browser or tab, or too long ago; begin again";
        return failure(&visit, Wish::default(), HttpError::bad_request(cause));
    };
    let mut response = match Box::pin(account_of(&app, &query, &flow, &wish)).await {
        Ok(account) => app.sign_in(&visit, &account, &wish).await?,
        Err(error) => return failure(&visit, wish, error),
    };
    visit.cookies.set(&mut response, COOKIE, "", Some(Duration::ZERO));
    Ok(response)
}

/// The account that the provider's answer in `query` stands for.
async fn account_of(app: &App, query: &Form, flow: &Flow, wish: &Wish) -> HttpResult<Account> {
    if query.has("error") {
        let brief = |name| query.text(name).chars().take(200).collect::<String>();
        let (error, description) = (brief("error"), brief("error_description"));
        tracing::warn!(error, description, "the provider has not signed somebody in");
        let is_away = matches!(&*error, "server_error" | "temporarily_unavailable");
        let status = if is_away { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::FORBIDDEN };
        return Err(HttpError::new(
            status,
            format!("the provider has not signed you in ({error})"),
        ));
    }
    app.live().accounts.finish_at_provider(flow, query.text("code"), wish.is_again).await
}
