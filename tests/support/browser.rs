//! What a browser would send: forms, cookies and the headers of a navigation.

use super::{Client, Reply, Request};

impl Client {
    /// Asks as a browser does for a page, over plain HTTP to another machine.
    pub fn navigating(&self) -> Self {
        let client = self.clone().with("Upgrade-Insecure-Requests", 1);
        client.with("Accept", "text/html,application/xhtml+xml,*/*;q=0.8")
    }

    /// Sends a form.
    pub fn post(&self, path: &str, fields: &[(&str, &str)]) -> Request {
        let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        let request = self.request("POST", path).body(body);
        request.with("Content-Type", "application/x-www-form-urlencoded")
    }

    /// Sends the cookies that an answer has set, in place of any others.
    pub fn with_cookies_of(&self, reply: &Reply) -> Self {
        let pairs: Vec<_> = reply.cookies().map(|line| line.split(';').next().unwrap()).collect();
        self.clone().with("Cookie", pairs.join("; "))
    }

    #[track_caller]
    pub fn signed_in(&self, name: &str, password: &str) -> Self {
        self.signed_in_at("", name, password)
    }

    #[track_caller]
    pub fn signed_in_at(&self, prefix: &str, name: &str, password: &str) -> Self {
        let fields = [("name", name), ("password", password)];
        self.with_cookies_of(&self.post(&format!("{prefix}/.ourdav/sign-in"), &fields).expect(303))
    }

    /// Has signed in again just now. Any session that `self` had ends.
    #[track_caller]
    pub fn confirmed(&self, name: &str, password: &str) -> Self {
        let fields = [("name", name), ("password", password), ("again", "1")];
        self.with_cookies_of(&self.post("/.ourdav/sign-in", &fields).expect(303))
    }
}

impl Reply {
    /// The value of each `Set-Cookie`.
    pub fn cookies(&self) -> impl Iterator<Item = &str> {
        let set = self.headers.iter().filter(|(name, _)| name.eq_ignore_ascii_case("Set-Cookie"));
        set.map(|(_, line)| line.as_str())
    }
}
