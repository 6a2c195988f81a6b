//! PROPPATCH.

use std::collections::HashMap;
use std::fmt::Write;

use axum::http::StatusCode;
use vfs_core::{Detail, ErrorKind, MAX_PROPERTY_BYTES, Update};

use crate::dav::DavRequest;
use crate::dav::clients::Client;
use crate::dav::preconditions::{Effect, Preconditions};
use crate::dav::properties::{
    Live, MICROSOFT, MULTISTATUS_END, MULTISTATUS_START, OWNCLOUD, check_count,
};
use crate::dav::xml::{self, DAV, Element, Name};
use crate::http::dates::parse_file_time;
use crate::http::markup::{XML_DECLARATION, XML_TYPE, escaped};
use crate::http::{HttpError, HttpResult, RequestBody, typed};

/// Why one property cannot be changed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Refusal {
    Protected,
    NotADate,
    NoRoom,
    NotPermitted,
}

/// What a `propertyupdate` asks for.
#[derive(Default)]
struct Patch<'a> {
    update: Update,
    /// The properties to change, each once, in the order in which they were first named.
    names: Vec<&'a Name>,
    refusals: HashMap<&'a Name, Refusal>,
    stored_bytes: usize,
}

pub(crate) async fn answer(request: DavRequest, mut body: RequestBody) -> HttpResult {
    let root_element = xml::read(&request, &mut body, "propertyupdate").await?;
    let root_element = root_element
        .ok_or_else(|| HttpError::bad_request("PROPPATCH needs a propertyupdate body"))?;
    let mut patch = Patch::read(&root_element)?;

    let preconditions = Preconditions::hold(&request, [(&request.path, Effect::Edit)]).await?;
    let entry = request.entry(Detail::Basic).await?;
    let subject = &preconditions.subjects[0];
    let is_only_windows = patch.names.iter().all(|name| &*name.namespace == MICROSOFT);
    // Office sets properties of a document that it has locked without sending the token.
    if (is_only_windows || request.client == Client::Office)
        && subject.locks.covering(&subject.key).any(|lock| lock.user == request.user)
    {
        preconditions.check_preconditions(Some(&entry)).await?;
    } else {
        preconditions.check(Some(&entry)).await?;
    }

    if patch.refusals.is_empty() {
        match request.fs.update(&request.path, patch.update.clone()).await {
            Err(error) if error.kind() == ErrorKind::NoSpace => patch.refuse_all(Refusal::NoRoom),
            // Explorer abandons a whole copy over any answer but 207.
            Err(error) if error.kind() == ErrorKind::Forbidden => {
                patch.refuse_all(Refusal::NotPermitted)
            }
            // Explorer needs its time kept even where there is no room for properties.
            Err(error) if error.kind() == ErrorKind::Unsupported && is_only_windows => {
                patch.update.properties.clear();
                request.fs.update(&request.path, patch.update.clone()).await?;
            }
            updated => updated?,
        }
    }
    Ok(typed(StatusCode::MULTI_STATUS, XML_TYPE, patch.report(&request.href(entry.is_dir()))))
}

impl<'a> Patch<'a> {
    fn read(root_element: &'a Element) -> HttpResult<Self> {
        let (mut patch, mut count) = (Self::default(), 0);
        let mut steps =
            root_element.elements().filter(|step| step.is("set") || step.is("remove")).peekable();
        if steps.peek().is_none() {
            return Err(HttpError::bad_request("propertyupdate needs a set or a remove"));
        }
        for step in steps {
            step.child("prop")
                .ok_or_else(|| HttpError::bad_request("set and remove need a prop"))?;
            for list in step.elements().filter(|list| list.is("prop")) {
                for property in list.elements() {
                    count += 1;
                    check_count(count)?;
                    patch.add(property, step.is("set").then_some(&[root_element, step, list]))?;
                }
            }
        }
        Ok(patch)
    }

    /// Sets `property`, given its `ancestors`, or without them removes it.
    fn add(&mut self, property: &'a Element, ancestors: Option<&[&Element; 3]>) -> HttpResult<()> {
        let name = &property.name;
        if !self.names.contains(&name) {
            self.names.push(name);
        }
        let time = || parse_file_time(&property.text());
        let refusal = match (&*name.namespace, name.local.as_str(), ancestors) {
            (DAV, "getlastmodified" | "lastmodified", Some(_))
            | (MICROSOFT, "Win32LastModifiedTime", Some(_)) => {
                self.update.modified = time();
                self.update.modified.is_none().then_some(Refusal::NotADate)
            }
            // rclone sends checksums along with a time, and fails if they are refused.
            (OWNCLOUD, "checksums", _) | (MICROSOFT, "Win32LastModifiedTime", None) => None,
            _ if Live::of(name).is_some() => Some(Refusal::Protected),
            (namespace, local, _) => {
                if (namespace, local) == (MICROSOFT, "Win32CreationTime") && ancestors.is_some() {
                    self.update.created = time();
                }
                let value = ancestors.map(|ancestors| property.detached(ancestors).into_bytes());
                self.stored_bytes += value.as_ref().map_or(0, Vec::len);
                self.update.properties.push((name.key(), value));
                None
            }
        };
        self.refusals.extend(refusal.map(|refusal| (name, refusal)));
        if self.stored_bytes > MAX_PROPERTY_BYTES {
            let cause = format!("a resource has at most {MAX_PROPERTY_BYTES} bytes of properties");
            return Err(HttpError::too_large(cause));
        }
        Ok(())
    }

    fn refuse_all(&mut self, refusal: Refusal) {
        self.refusals.extend(self.names.iter().map(|&name| (name, refusal)));
    }

    fn report(&self, href: &str) -> String {
        let mut out = format!(
            "{XML_DECLARATION}{MULTISTATUS_START}<D:response><D:href>{}</D:href>",
            escaped(href)
        );
        let rest =
            if self.refusals.is_empty() { StatusCode::OK } else { StatusCode::FAILED_DEPENDENCY };
        let describe = |text| format!("<D:responsedescription>{text}</D:responsedescription>");
        for (refusal, status, detail) in [
            (
                Some(Refusal::Protected),
                StatusCode::FORBIDDEN,
                "<D:error><D:cannot-modify-protected-property/></D:error>".into(),
            ),
            (Some(Refusal::NotADate), StatusCode::CONFLICT, describe("the value is not a date")),
            (
                Some(Refusal::NoRoom),
                StatusCode::INSUFFICIENT_STORAGE,
                describe("there is no room for more properties"),
            ),
            (
                Some(Refusal::NotPermitted),
                StatusCode::FORBIDDEN,
                describe("the storage does not permit it"),
            ),
            (None, rest, String::new()),
        ] {
            let mut names = self
                .names
                .iter()
                .filter(|name| self.refusals.get(*name).copied() == refusal)
                .peekable();
            if names.peek().is_some() || (refusal.is_none() && self.names.is_empty()) {
                out.push_str("<D:propstat><D:prop>");
                names.for_each(|name| name.write_empty(&mut out));
                let _ = write!(
                    out,
                    "</D:prop><D:status>HTTP/1.1 {status}</D:status>{detail}</D:propstat>"
                );
            }
        }
        out + "</D:response>" + MULTISTATUS_END
    }
}
