//! What the requests on one connection share.

use std::sync::Arc;

use axum::body::Body;
use axum::http::header::{CONNECTION, EXPECT, HOST};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Version};

use super::Peer;
use super::http::Answerer;
use super::watched::{Activity, Handling};
use crate::auth::LastLogin;
use crate::precedent::Precedent;
use crate::problem::Problem;
use crate::reply::Reply;
use crate::service::Service;

pub(super) struct Line {
    pub service: Arc<Service>,
    pub last_login: LastLogin,
    pub activity: Arc<Activity>,
    pub peer: Peer,
    pub lacks_tls: bool,
}

impl Answerer for Line {
    type Precedent = Precedent;

    fn precedent(&self, headers: &HeaderMap) -> Option<Precedent> {
        Precedent::of(&self.service, headers, self.peer, &self.last_login)
    }

    async fn follow(&self, precedent: &Precedent, target: &str) -> Option<Reply> {
        let _handling = Handling::begin(&self.activity);
        precedent.follow(&self.service, target).await
    }

    async fn answer(&self, head: Box<Parts>, body: Body) -> Reply {
        let _handling = Handling::begin(&self.activity);
        let is_http1 = head.version == Version::HTTP_11;
        // Among a few names, a search takes less than a hash.
        let had_expect = is_http1 && head.headers.keys().any(|name| matches!(*name, EXPECT));
        let has_host = head.headers.keys().any(|name| matches!(*name, HOST));
        let mut reply = if self.lacks_tls && head.uri.path() != "/.ourdav/health" {
            Problem::bad_request("this port speaks TLS; use https://").into_response().into()
        } else if is_http1 && !has_host {
            Problem::bad_request("the Host header is missing").into_response().into()
        } else {
            self.service.serve(head, body, self.peer, &self.last_login).await
        };
        // RFC 9110 §10.1.1: the body may or may not follow, so no other request can.
        if let Reply::Any(response) = &mut reply
            && had_expect
            && !response.status().is_success()
        {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        reply
    }
}
