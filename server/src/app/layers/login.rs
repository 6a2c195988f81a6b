//! The one place that decides who is calling, and hands the routes their tree.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use vfs_core::Links;

use super::Arrival;
use super::entrance::{Entrance, as_result};
use crate::app::{App, LiveConfig};
use crate::auth::{Credentials, Login, Proof, Source, challenge};
use crate::dav::clients::is_libreoffice_probe;
use crate::dav::{self, Admission, Caller};
use crate::http::{HttpError, HttpResult};
use crate::shares::{GuestDesk, Knock, Task};
use crate::web::{Agent, Cookies, Visit};

impl Entrance {
    /// Finds out who is calling. Wrong credentials are an error, and none at all are not.
    async fn identify(&mut self, app: &App) -> HttpResult<()> {
        let (live, head, visit) = (&self.arrival.live, &self.head, &self.visit);
        let login = login_of(app, live, head, visit).await?;
        let is_uncleared = |login: &Login| {
            live.accounts.stored.last_known().is_some_and(|it| it.uncleared.contains(login.name()))
        };
        if login.as_ref().is_some_and(is_uncleared) {
            app.clear_removed_accounts().await.map_err(HttpError::of_state)?;
        }
        self.admit(login);
        if self.visit.has_sessions && self.visit.is_from_stale_page(&self.head.headers) {
            return Err(challenge("you are no longer signed in"));
        }
        // Without a cookie, the only change that another site can ask for needs a preflight.
        if self.visit.token.is_some() { self.check_origin() } else { Ok(()) }
    }

    fn admit(&mut self, login: Option<Login>) {
        let accounts = &self.arrival.live.accounts;
        self.visit.is_administrator =
            login.as_ref().is_some_and(|it| accounts.is_administrator(it));
        self.visit.login = login;
    }
}

/// Whether a browser sends the cookies of `base` with this request.
fn is_beneath(head: &Parts, base: &str) -> bool {
    head.uri.path().strip_prefix(base).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// The login that a request proves: by an application's word, by a session, or by Basic.
async fn login_of(
    app: &App,
    live: &LiveConfig,
    head: &Parts,
    visit: &Visit,
) -> HttpResult<Option<Login>> {
    if let Some(authenticator) = &live.accounts.authenticator
        && let Some(identity) = authenticator.authenticate(head).await
    {
        return Ok(Some(Login {
            identity,
            proof: Proof::Application,
            source: Source::Application,
        }));
    }
    // A browser cannot be made to forget a Basic password. So once it has the cookie, which signing
    // out leaves with it, only that counts.
    if let Some(token) = &visit.token {
        return app.state.sessions.login(&live.accounts, token).await;
    }
    // Another spelling of the prefix would leave that cookie behind.
    if visit.has_sessions && visit.agent != Agent::Client && !is_beneath(head, &visit.base) {
        return Ok(None);
    }
    // Kodi and others send empty credentials before they have asked for any.
    let given = Credentials::of(&head.headers).filter(|given| !given.name.is_empty());
    let Some(given) = given else { return Ok(None) };
    let (account, proof) =
        live.accounts.check(&app.verifier, given, visit.connection, visit.address).await?;
    let name = &account.identity.name;
    if let Proof::Device { label, id } = &proof {
        app.state.audit.note_login(name, visit.address, &format!("device {label}"));
        app.state.device_uses.note(name, id, visit.address).await;
    } else {
        app.state.audit.note_login(name, visit.address, "password");
    }
    Ok(Some(account.proved_by(proof)))
}

/// For the tree: admits users, and anonymous callers where the rules do.
pub(in crate::app) async fn member(
    State(app): State<Arc<App>>,
    request: Request,
    next: Next,
) -> HttpResult {
    let mut entrance = Entrance::open(&app, request)?;
    let (identified, arrival) = (entrance.identify(&app).await, entrance.arrival.clone());
    let (mut head, body, exit) = entrance.pass(None);
    let Arrival { live, prefix, path, is_inside, .. } = &*arrival;
    if let Err(refusal) = identified {
        return Ok(exit.finish(Err(refusal)));
    }
    let identity = exit.visit.login.as_ref().map(|login| login.identity.clone());
    let is_anonymous = identity.is_none();
    let is_exempt = is_anonymous && live.settings.dav.switches.exempts(&head.method, &head.headers);
    let answer = async {
        if is_libreoffice_probe(&head.method, &head.headers) {
            return Ok(dav::capabilities().await);
        }
        // Outside the prefix, a browser brings no cookie even if it is signed in.
        let is_astray =
            !is_inside && exit.visit.has_sessions && exit.visit.agent == Agent::Navigation;
        if is_anonymous && !live.views.admits_anonymous && !is_exempt && !is_astray {
            return Err(challenge("a name and password are needed"));
        }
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
    Ok(exit.finish(answer))
}

impl App {
    pub(in crate::app) fn guest_desk<'a>(&'a self, live: &'a LiveConfig) -> GuestDesk<'a> {
        GuestDesk {
            shares: &self.state.shares,
            allows_shares: live.settings.allows_shares,
            accounts: &live.accounts,
            verifier: &self.verifier,
            views: &live.views,
        }
    }
}

/// For a share link's URL: admits whoever has the link, and its password if it has one.
pub(in crate::app) async fn guest(
    State(app): State<Arc<App>>,
    request: Request,
    next: Next,
) -> HttpResult {
    let entrance = Entrance::open(&app, request)?;
    let arrival = entrance.arrival.clone();
    let (mut head, body, exit) = entrance.pass(Some(arrival.path.take(3).name()));
    let (live, connection) = (&arrival.live, exit.visit.connection);
    let answer = async {
        if is_libreoffice_probe(&head.method, &head.headers) {
            return Ok(dav::capabilities().await);
        }
        let credentials = Credentials::of(&head.headers);
        let pass = Cookies::link_pass(&head.headers);
        let knock = Knock { credentials, pass, connection, address: arrival.address };
        let mut guest = app.guest_desk(live).admit(&arrival.path, &knock).await?;
        let path = match guest.confine(&app.state.dav, &mut head).await? {
            Task::Done(response) => return Ok(response),
            Task::Handle(path) => path,
        };
        head.extensions.insert(Admission {
            dav: app.state.dav.clone(),
            settings: live.settings.dav,
            fs: guest.fs.clone(),
            user: Some(guest.maker.clone()),
            caller: Caller::Guest {
                top: guest.top.clone(),
                is_upload_only: guest.is_upload_only,
                name: guest.name.clone(),
                expires: guest.expires,
            },
            prefix: arrival.prefix.clone(),
            path,
        });
        let response = next.run(Request::from_parts(head, guest.watched(body))).await;
        guest.conclude(as_result(response)).await
    };
    let answer = answer.await;
    Ok(exit.finish(answer))
}

/// For the pages that come before a login: admits everybody, and knows only sessions.
pub(in crate::app) async fn anyone(
    State(app): State<Arc<App>>,
    request: Request,
    next: Next,
) -> HttpResult {
    let mut entrance = Entrance::open(&app, request)?;
    let live = entrance.arrival.live.clone();
    // A session that begins here must begin under the account's present epoch.
    let _ = live.accounts.stored.get().await;
    // Somebody whose directory is away can still sign out, or sign in as a local user.
    if let Some(token) = &entrance.visit.token
        && let Ok(login) = app.state.sessions.login(&live.accounts, token).await
    {
        entrance.admit(login);
    }
    let admitted = entrance.check_origin();
    Ok(entrance.proceed(admitted, next).await)
}

/// Admits a session, or the account's own password.
async fn check_account_holder(app: &App, entrance: &mut Entrance) -> HttpResult<()> {
    entrance.check_origin()?;
    // A right that was taken away on another node must not hold for even a moment.
    entrance.arrival.live.accounts.stored().await?;
    entrance.identify(app).await?;
    match entrance.visit.login()?.proof {
        Proof::Device { .. } => Err(HttpError::forbidden("a device password opens only files")),
        _ if !entrance.visit.has_sessions => Err(HttpError::forbidden(
            "accounts are up to the application that this server is part of",
        )),
        _ => Ok(()),
    }
}

/// For what concerns the caller's own account.
pub(in crate::app) async fn account_holder(
    State(app): State<Arc<App>>,
    request: Request,
    next: Next,
) -> HttpResult {
    let mut entrance = Entrance::open(&app, request)?;
    let admitted = check_account_holder(&app, &mut entrance).await;
    Ok(entrance.proceed(admitted, next).await)
}

/// For the administration: admits the account holders who are administrators.
pub(in crate::app) async fn administrator(
    State(app): State<Arc<App>>,
    request: Request,
    next: Next,
) -> HttpResult {
    let mut entrance = Entrance::open(&app, request)?;
    let mut admitted = check_account_holder(&app, &mut entrance).await;
    if admitted.is_ok() && !entrance.visit.is_administrator {
        admitted = Err(HttpError::forbidden("this is for administrators"));
    }
    Ok(entrance.proceed(admitted, next).await)
}

/// For the metrics: admits an admin, or whoever has the token.
pub(in crate::app) async fn operator(
    State(app): State<Arc<App>>,
    request: Request,
    next: Next,
) -> HttpResult {
    let mut entrance = Entrance::open(&app, request)?;
    let live = entrance.arrival.live.clone();
    let given = entrance.head.headers.get(AUTHORIZATION);
    let given = given.and_then(|it| it.as_bytes().strip_prefix(b"Bearer "));
    // Hashes compare in constant time.
    let is_token =
        |(given, wanted): (&[u8], &String)| blake3::hash(given) == blake3::hash(wanted.as_bytes());
    if given.zip(live.settings.metrics_token.as_ref()).is_some_and(is_token) {
        return Ok(entrance.proceed(Ok(()), next).await);
    }
    let admitted = entrance.identify(&app).await.and_then(|()| {
        let login = entrance.visit.login.as_ref();
        let login = login.ok_or_else(|| challenge("metrics need an admin's login or the token"))?;
        let is_named = live.settings.admins.iter().any(|admin| admin == login.name());
        // Anybody may be called admin in a directory.
        let is_local = !matches!(login.source, Source::Directory(_));
        let is_admin = is_named && is_local && !login.identity.is_successor;
        is_admin.then_some(()).ok_or_else(|| HttpError::forbidden("metrics are for admins"))
    });
    Ok(entrance.proceed(admitted, next).await)
}
