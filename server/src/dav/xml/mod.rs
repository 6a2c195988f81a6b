//! XML bodies: read into a bounded tree, and written back without losing their meaning.

mod encoding;
mod reader;

use std::sync::Arc;

pub(crate) use self::reader::parse;
use super::{DavRequest, limits};
use crate::http::markup::push_escaped;
use crate::http::{HttpError, HttpResult, RequestBody};

pub(crate) const DAV: &str = "DAV:";
/// A larger body is parsed off the async runtime.
const INLINE_PARSE_BYTES: usize = 32 << 10;

/// An element's namespace, which may be empty, and local name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Name {
    pub namespace: Arc<str>,
    pub local: String,
}

/// An XML element with all that it holds.
#[derive(Debug)]
pub(crate) struct Element {
    pub name: Name,
    /// The name as written, with its prefix.
    tag: String,
    /// As written, namespace declarations included.
    attributes: Vec<(String, String)>,
    children: Vec<Node>,
}

/// A child of an [`Element`].
#[derive(Debug)]
enum Node {
    Element(Element),
    Text(String),
}

/// The root element of the request's body, which must be `DAV:expected`; none for an empty body.
pub(crate) async fn read(
    request: &DavRequest,
    body: &mut RequestBody,
    expected: &str,
) -> HttpResult<Option<Element>> {
    match read_any(request, body).await? {
        Some(root) if !root.is(expected) => Err(HttpError::bad_request(format!(
            "the body must be a {{DAV:}}{expected} element, not {}",
            root.name.key()
        ))),
        root => Ok(root),
    }
}

/// The media type is not checked, for `curl -d` calls everything a form.
pub(crate) async fn read_any(
    request: &DavRequest,
    body: &mut RequestBody,
) -> HttpResult<Option<Element>> {
    let bytes = body.read_whole(limits::XML_BYTES).await?;
    if bytes.trim_ascii().is_empty() {
        return Ok(None);
    }
    let media_type = request.header("Content-Type")?.map(String::from);
    let is_small = bytes.len() <= INLINE_PARSE_BYTES;
    let work = move || parse_body(&bytes, media_type.as_deref()).map(Some);
    if is_small {
        work()
    } else {
        tokio::task::spawn_blocking(work).await.map_err(HttpError::internal)?
    }
}

pub(crate) fn parse_body(bytes: &[u8], media_type: Option<&str>) -> HttpResult<Element> {
    parse(&encoding::decode(bytes, media_type)?)
}

impl Name {
    /// `{namespace}local`, the name under which a dead property is stored.
    pub fn key(&self) -> String {
        format!("{{{}}}{}", self.namespace, self.local)
    }

    pub fn from_key(key: &str) -> Option<Self> {
        let (namespace, local) = key.strip_prefix('{')?.rsplit_once('}')?;
        reader::is_name(local).then(|| Self { namespace: namespace.into(), local: local.into() })
    }

    pub fn write_empty(&self, out: &mut String) {
        self.write_text(out, "");
    }

    /// Writes an element of this name, in a document where `D` means `DAV:`.
    pub fn write_text(&self, out: &mut String, text: &str) {
        let prefix = match &*self.namespace {
            DAV => "D:",
            "" => "",
            reader::XML_NAMESPACE => "xml:",
            _ => "N:",
        };
        out.extend(["<", prefix, &self.local]);
        if prefix == "N:" {
            out.push_str(" xmlns:N=\"");
            push_escaped(out, &self.namespace);
            out.push('"');
        }
        if text.is_empty() {
            return out.push_str("/>");
        }
        out.push('>');
        push_escaped(out, text);
        out.extend(["</", prefix, &self.local, ">"]);
    }
}

impl Element {
    pub fn is(&self, dav_name: &str) -> bool {
        self.name.local == dav_name && &*self.name.namespace == DAV
    }

    pub fn elements(&self) -> impl Iterator<Item = &Self> {
        self.children.iter().filter_map(|node| match node {
            Node::Element(element) => Some(element),
            Node::Text(_) => None,
        })
    }

    pub fn child(&self, dav_name: &str) -> Option<&Self> {
        self.elements().find(|element| element.is(dav_name))
    }

    /// The value of an attribute without a prefix.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    /// Its own text, without that of its children.
    pub fn text(&self) -> String {
        let texts = self.children.iter().filter_map(|node| match node {
            Node::Text(text) => Some(text.as_str()),
            Node::Element(_) => None,
        });
        texts.collect()
    }

    /// The element as XML that means the same anywhere (RFC 4918 §4.3): it takes along the
    /// namespace declarations and `xml:lang` of its `ancestors`, which are given outermost first.
    pub fn detached(&self, ancestors: &[&Self]) -> String {
        let mut attributes: Vec<_> = self.attributes.iter().collect();
        for inherited in ancestors.iter().rev().flat_map(|ancestor| &ancestor.attributes) {
            let name = inherited.0.as_str();
            let applies = name == "xml:lang" || name == "xmlns" || name.starts_with("xmlns:");
            if applies && !attributes.iter().any(|(own, _)| own == name) {
                attributes.push(inherited);
            }
        }
        let mut out = String::new();
        self.write(&mut out, attributes.into_iter());
        out
    }

    /// Its content as XML that means the same anywhere.
    pub fn detached_content(&self, ancestors: &[&Self], limit: usize) -> Option<String> {
        let (ancestors, mut out) = ([ancestors, &[self]].concat(), String::new());
        for node in &self.children {
            match node {
                Node::Element(element) => out.push_str(&element.detached(&ancestors)),
                Node::Text(text) => push_escaped(&mut out, text),
            }
            if out.len() > limit {
                return None;
            }
        }
        Some(out)
    }

    fn write<'a>(&self, out: &mut String, attributes: impl Iterator<Item = &'a (String, String)>) {
        out.extend(["<", &self.tag]);
        for (name, value) in attributes {
            out.extend([" ", name, "=\""]);
            push_escaped(out, value);
            out.push('"');
        }
        out.push('>');
        for node in &self.children {
            match node {
                Node::Element(element) => element.write(out, element.attributes.iter()),
                Node::Text(text) => push_content(out, text),
            }
        }
        out.extend(["</", &self.tag, ">"]);
    }
}

/// Like [`push_escaped`], but leaves alone what needs escaping only in attributes.
fn push_content(out: &mut String, text: &str) {
    for piece in text.split_inclusive(['\n', '\t', '"']) {
        let escapable = piece.trim_end_matches(['\n', '\t', '"']);
        push_escaped(out, escapable);
        out.push_str(&piece[escapable.len()..]);
    }
}
