//! What every login layer does around its decision: it describes the visit, keeps other sites out,
//! and fits the answer to a browser.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::Request;
use axum::http::header::{CACHE_CONTROL, ORIGIN};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method};
use axum::middleware::Next;
use axum::response::Response;

use super::Arrival;
use crate::app::App;
use crate::http::{HttpError, HttpResult, url};
use crate::web::{Agent, Cookies, Place, Visit};

/// A routed request on its way through a login layer.
pub(super) struct Entrance {
    pub arrival: Arc<Arrival>,
    /// With the URL that the client sent.
    pub head: Parts,
    body: Body,
    pub visit: Visit,
}

/// What it takes to finish the answer, once the request has been handed on.
pub(super) struct Exit {
    pub visit: Arc<Visit>,
    place: Option<Place>,
    is_by_link: bool,
}

impl Entrance {
    pub fn open(app: &App, request: Request) -> HttpResult<Self> {
        let (mut head, body) = request.into_parts();
        if let Some(unreadable_url) = head.extensions.remove::<HttpError>() {
            return Err(unreadable_url);
        }
        let arrival = head.extensions.get::<Arc<Arrival>>().cloned();
        let arrival = arrival.ok_or_else(|| HttpError::internal("the route has no proxy layer"))?;
        head.uri = arrival.uri.clone();
        let host = arrival.host.as_ref().filter(|_| !app.state.is_shared);
        let cookies = Cookies {
            base: url::href_of(&arrival.prefix),
            port: host.and_then(|host| Authority::try_from(host.as_bytes()).ok()?.port_u16()),
            has_tls: arrival.has_tls,
            claims_tls: head
                .headers
                .get(ORIGIN)
                .is_some_and(|it| it.as_bytes().starts_with(b"https:")),
        };
        let accounts = &arrival.live.accounts;
        let mut visit = Visit::new(&head, cookies, accounts.authenticator.is_none());
        (visit.address, visit.host) = (arrival.address, arrival.host.clone());
        if visit.agent != Agent::Client {
            visit.providers.clone_from(&accounts.directories);
        }
        visit.has_own_authority = app.to_trust.read().is_some();
        Ok(Self { arrival, head, body, visit })
    }

    pub fn check_origin(&self) -> HttpResult<()> {
        let is_safe = matches!(self.head.method, Method::GET | Method::HEAD);
        if !is_safe && self.visit.is_cross_origin(&self.head.headers) {
            return Err(HttpError::forbidden("this request was sent by a page of another site"));
        }
        Ok(())
    }

    /// Adds the [`Visit`] to the request, and takes that apart.
    pub fn pass(mut self, link: Option<&str>) -> (Parts, Body, Exit) {
        let (place, visit) = (Place::of(&self.visit, &self.head, link), Arc::new(self.visit));
        self.head.extensions.insert(visit.clone());
        (self.head, self.body, Exit { visit, place, is_by_link: link.is_some() })
    }

    /// Runs the route's handler, unless `admitted` is a refusal.
    pub async fn proceed(self, admitted: HttpResult<()>, next: Next) -> Response {
        let (head, body, exit) = self.pass(None);
        exit.finish(match admitted {
            Ok(()) => as_result(next.run(Request::from_parts(head, body)).await),
            Err(refusal) => Err(refusal),
        })
    }
}

impl Exit {
    pub fn finish(self, answer: HttpResult) -> Response {
        let Self { visit, place, is_by_link } = self;
        let mut response =
            answer.unwrap_or_else(|error| visit.refusal(error, place.as_ref(), is_by_link));
        let Some(login) = &visit.login else { return response };
        if visit.has_sessions && visit.agent != Agent::Client {
            // Back shows what a browser has cached without asking, also after signing out.
            let headers = response.headers_mut();
            headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
            // A sibling subdomain's requests bring the cookie, and must not embed what they get.
            headers.insert("cross-origin-resource-policy", HeaderValue::from_static("same-origin"));
        }
        // Tells the log whose answer it is, unless somebody else has just signed in.
        response.extensions_mut().get_or_insert_with(|| login.identity.clone());
        response
    }
}

/// A response as a result again, so that its error can be reworded.
pub(super) fn as_result(mut response: Response) -> HttpResult {
    response.extensions_mut().remove().map_or(Ok(response), Err)
}
