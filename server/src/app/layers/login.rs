//! The one place that decides who is calling, and hands the routes their tree.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use vfs_core::Links;

use super::Arrival;
use crate::app::App;
use crate::auth::{Identity, challenge};
use crate::dav::{self, Admission, Caller};
use crate::http::{HttpError, HttpResult};
use crate::shares::{GuestDesk, Task};

/// Takes a routed request apart, and gives it back the URL that its client sent.
fn open(request: Request) -> HttpResult<(Arc<Arrival>, Parts, axum::body::Body)> {
    let (mut head, body) = request.into_parts();
    if let Some(unreadable_url) = head.extensions.remove::<HttpError>() {
        return Err(unreadable_url);
    }
    let arrival: Option<Arc<Arrival>> = head.extensions.remove();
    let arrival = arrival.ok_or_else(|| HttpError::internal("the route has no proxy layer"))?;
    head.uri = arrival.uri.clone();
    Ok((arrival, head, body))
}

/// A response as a result again, so that its error can be reworded.
fn as_result(mut response: Response) -> HttpResult {
    response.extensions_mut().remove().map_or(Ok(response), Err)
}

/// Tells the log whose answer it is.
fn logged_as(identity: Option<Identity>, answer: HttpResult) -> Response {
    let mut response = answer.into_response();
    identity.map(|identity| response.extensions_mut().insert(identity));
    response
}

/// For the tree: admits users, and anonymous callers where the rules do.
pub(in crate::app) async fn member(
    State(app): State<Arc<App>>,
    request: Request,
    next: Next,
) -> HttpResult {
    let (arrival, mut head, body) = open(request)?;
    let Arrival { live, address, prefix, path, is_inside, .. } = &*arrival;
    let identity = live.accounts.identify(&app.verifier, &head, *address).await?;
    let is_uncleared =
        |name| live.accounts.stored.last_known().is_some_and(|it| it.uncleared.contains(name));
    if identity.as_ref().is_some_and(|user| is_uncleared(user.name())) {
        app.clear_removed_accounts().await.map_err(HttpError::of_state)?;
    }
    let is_anonymous = identity.is_none();
    let is_exempt = is_anonymous && live.settings.dav.switches.exempts(&head.method, &head.headers);
    if is_anonymous && !live.views.admits_anonymous && !is_exempt {
        return Err(challenge("a name and password are needed"));
    }
    let answer = async {
        match (is_inside, &head.method) {
            // Explorer asks the root, wherever the share is.
            (false, &Method::OPTIONS) if !is_anonymous || is_exempt => {
                return Ok(dav::capabilities().await);
            }
            (false, _) => {
                let cause = format!("the share is at {prefix}/");
                return Err(HttpError::new(StatusCode::NOT_FOUND, cause));
            }
            (true, &Method::OPTIONS | &Method::HEAD) if is_exempt => {
                return Ok(dav::capabilities().await);
            }
            _ => {}
        }
        let view = live.views.of(&identity).await?;
        // An exempt UNLOCK proves its right with the token.
        let fs = if is_exempt { live.views.tree.clone() } else { view.fs };
        if is_anonymous && head.method == Method::OPTIONS {
            fs.resolve(path, Links::Keep).await?;
        }
        let may_change = identity.as_ref().is_some_and(|user| !user.is_read_only());
        head.extensions.insert(Admission {
            dav: app.state.dav.clone(),
            settings: live.settings.dav,
            fs,
            user: identity.as_ref().map(|user| user.name.clone()),
            caller: Caller::Member {
                may_share: may_change && live.settings.allows_shares,
                may_write_somewhere: view.may_write_somewhere,
            },
            prefix: prefix.clone(),
            path: path.clone(),
        });
        as_result(next.run(Request::from_parts(head, body)).await)
    };
    let answer = answer.await.map_err(|error| match error.status {
        // Most clients send a password only when asked.
        StatusCode::FORBIDDEN if is_anonymous && !error.has_condition() => challenge(&error.cause),
        _ => error,
    });
    Ok(logged_as(identity, answer))
}

/// For a share link's URL: admits whoever has the link, and its password if it has one.
pub(in crate::app) async fn guest(
    State(app): State<Arc<App>>,
    request: Request,
    next: Next,
) -> HttpResult {
    let (arrival, mut head, body) = open(request)?;
    let live = &arrival.live;
    let desk = GuestDesk {
        shares: &app.state.shares,
        allows_shares: live.settings.allows_shares,
        accounts: &live.accounts,
        verifier: &app.verifier,
        views: &live.views,
    };
    let mut guest = desk.admit(&arrival.path, &head, arrival.address).await?;
    let path = match guest.confine(&app.state.dav, &mut head).await? {
        Task::Done(response) => return Ok(response),
        Task::Handle(path) => path,
    };
    head.extensions.insert(Admission {
        dav: app.state.dav.clone(),
        settings: live.settings.dav,
        fs: guest.fs.clone(),
        user: Some(guest.maker.clone()),
        caller: Caller::Guest { top: guest.top.clone(), is_upload_only: guest.is_upload_only },
        prefix: arrival.prefix.clone(),
        path,
    });
    let response = next.run(Request::from_parts(head, guest.watched(body))).await;
    guest.conclude(as_result(response)).await
}

/// For the metrics: admits an admin, or whoever has the token.
pub(in crate::app) async fn operator(
    State(app): State<Arc<App>>,
    request: Request,
    next: Next,
) -> HttpResult {
    let (arrival, head, body) = open(request)?;
    let settings = &arrival.live.settings;
    let given =
        head.headers.get(AUTHORIZATION).and_then(|it| it.as_bytes().strip_prefix(b"Bearer "));
    // Hashes compare in constant time.
    let is_token =
        |(given, wanted): (&[u8], &String)| blake3::hash(given) == blake3::hash(wanted.as_bytes());
    if given.zip(settings.metrics_token.as_ref()).is_some_and(is_token) {
        return Ok(next.run(Request::from_parts(head, body)).await);
    }
    let identity = arrival.live.accounts.identify(&app.verifier, &head, arrival.address).await?;
    let identity =
        identity.ok_or_else(|| challenge("metrics need an admin's login or the token"))?;
    let answer = match !identity.is_successor
        && settings.admins.iter().any(|admin| admin == identity.name())
    {
        true => Ok(next.run(Request::from_parts(head, body)).await),
        false => Err(HttpError::forbidden("metrics are for admins")),
    };
    Ok(logged_as(Some(identity), answer))
}
