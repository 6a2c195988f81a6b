//! The XML parser, with its limits.

use std::collections::HashSet;
use std::sync::Arc;

use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::{Element, Name, Node};
use crate::dav::limits;
use crate::http::markup::is_xml_char;
use crate::http::{HttpError, HttpResult};

pub(super) const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";
const XMLNS_NAMESPACE: &str = "http://www.w3.org/2000/xmlns/";
const MAX_ATTRIBUTES: usize = 128;

/// A value, or why the XML is not well-formed.
type Checked<T> = Result<T, String>;

/// Reads a document. What it accepts is well-formed with namespaces, since parts of it are stored
/// and later sent to other clients, whose whole listing one flaw would break.
pub(crate) fn parse(text: &str) -> HttpResult<Element> {
    let mut reader = Reader::from_str(text);
    Builder::default().build(&mut reader).map_err(|cause| {
        let read = &text.as_bytes()[..text.len().min(reader.buffer_position() as usize)];
        let line = 1 + read.iter().filter(|&&byte| byte == b'\n').count();
        HttpError::bad_request(format!("the XML is refused at line {line}: {cause:.300}"))
    })
}

/// An XML name without a colon.
pub(super) fn is_name(name: &str) -> bool {
    let may_start = |c| {
        matches!(c, 'A'..='Z' | '_' | 'a'..='z' | '\u{C0}'..='\u{D6}' | '\u{D8}'..='\u{F6}'
            | '\u{F8}'..='\u{2FF}' | '\u{370}'..='\u{37D}' | '\u{37F}'..='\u{1FFF}'
            | '\u{200C}'..='\u{200D}' | '\u{2070}'..='\u{218F}' | '\u{2C00}'..='\u{2FEF}'
            | '\u{3001}'..='\u{D7FF}' | '\u{F900}'..='\u{FDCF}' | '\u{FDF0}'..='\u{FFFD}'
            | '\u{10000}'..='\u{EFFFF}')
    };
    let may_follow = |c| matches!(c, '-' | '.' | '0'..='9' | '\u{B7}' | '\u{300}'..='\u{36F}' | '\u{203F}'..='\u{2040}');
    name.starts_with(may_start) && name.chars().all(|c| may_start(c) || may_follow(c))
}

/// The tree of a document that is being read.
#[derive(Default)]
struct Builder {
    /// The open elements, each with how many bindings were in scope before it.
    open: Vec<(Element, usize)>,
    /// Prefixes in scope with their namespaces, innermost last. They are kept here because
    /// quick-xml's own resolver leaves references in a namespace unexpanded.
    bindings: Vec<(String, Arc<str>)>,
    root: Option<Element>,
    nodes: usize,
}

impl Builder {
    fn build(mut self, reader: &mut Reader<&[u8]>) -> Checked<Element> {
        reader.config_mut().expand_empty_elements = true;
        loop {
            match reader.read_event().map_err(|error| error.to_string())? {
                Event::Start(start) => self.start(&start)?,
                Event::End(_) => self.end(),
                Event::Text(text) => self.text(&text.xml10_content())?,
                Event::CData(text) => self.text(&text.xml10_content())?,
                Event::GeneralRef(reference) => self.reference(&reference)?,
                Event::DocType(_) => return Err("a DTD is not allowed".into()),
                Event::Eof => return self.root.ok_or_else(|| "the document is incomplete".into()),
                _ => {}
            }
        }
    }

    fn start(&mut self, start: &BytesStart) -> Checked<()> {
        if self.root.is_some() {
            return Err("there is more than one root element".into());
        }
        if self.open.len() == limits::XML_DEPTH {
            return Err(format!("elements nest deeper than {}", limits::XML_DEPTH));
        }
        let (outer_bindings, mut attributes) = (self.bindings.len(), Vec::new());
        for attribute in start.attributes() {
            let attribute = attribute.map_err(|error| error.to_string())?;
            if attributes.len() == MAX_ATTRIBUTES || self.bindings.len() == MAX_ATTRIBUTES {
                return Err(format!("more than {MAX_ATTRIBUTES} attributes or namespaces"));
            }
            let value = attribute.normalized_value(XmlVersion::Implicit1_0);
            let (name, value) = (attribute.key.into_inner(), value.map_err(|e| e.to_string())?);
            check_characters(&value)?;
            if let Some(prefix) = declared_prefix(name) {
                self.bind(name, prefix, &value)?;
            }
            attributes.push((name.to_owned(), value.into_owned()));
        }
        let mut seen = HashSet::new();
        for (name, _) in attributes.iter().filter(|(name, _)| declared_prefix(name).is_none()) {
            if !seen.insert(self.resolve(name, false)?) {
                return Err(format!("the attribute {name} is given twice"));
            }
        }
        self.nodes += 1 + attributes.len();
        if self.nodes > limits::XML_NODES {
            return Err(format!("more than {} elements and attributes", limits::XML_NODES));
        }
        let tag = start.name().into_inner();
        let (name, tag) = (self.resolve(tag, true)?, tag.to_owned());
        self.open.push((Element { name, tag, attributes, children: Vec::new() }, outer_bindings));
        Ok(())
    }

    fn bind(&mut self, attribute: &str, prefix: &str, namespace: &str) -> Checked<()> {
        let is_allowed = (attribute == "xmlns" || (is_name(prefix) && !namespace.is_empty()))
            && (prefix == "xml") == (namespace == XML_NAMESPACE)
            && prefix != "xmlns"
            && namespace != XMLNS_NAMESPACE;
        if !is_allowed {
            return Err(format!("the declaration {attribute}={namespace:?} is not allowed"));
        }
        check_length(attribute).and(check_length(namespace))?;
        self.bindings.push((prefix.to_owned(), namespace.into()));
        Ok(())
    }

    fn resolve(&self, written: &str, takes_default: bool) -> Checked<Name> {
        check_length(written)?;
        if !written.splitn(2, ':').all(is_name) {
            return Err(format!("{written:?} is not a valid name"));
        }
        let (prefix, local) = written.split_once(':').unwrap_or(("", written));
        let bound = self.bindings.iter().rev().find(|(bound, _)| bound == prefix);
        let namespace = match (prefix, bound) {
            ("", None) => Arc::default(),
            ("", _) if !takes_default => Arc::default(),
            (_, Some((_, namespace))) => namespace.clone(),
            ("xml", None) => XML_NAMESPACE.into(),
            (_, None) => return Err(format!("the prefix {prefix} is not declared")),
        };
        Ok(Name { namespace, local: local.to_owned() })
    }

    fn end(&mut self) {
        let Some((element, outer_bindings)) = self.open.pop() else { return };
        self.bindings.truncate(outer_bindings);
        match self.open.last_mut() {
            Some((parent, _)) => parent.children.push(Node::Element(element)),
            None => self.root = Some(element),
        }
    }

    fn text(&mut self, text: &str) -> Checked<()> {
        check_characters(text)?;
        match self.open.last_mut().map(|(parent, _)| &mut parent.children) {
            None if text.trim_ascii().is_empty() => {}
            None => return Err("there is text outside the root element".into()),
            Some(siblings) => match siblings.last_mut() {
                Some(Node::Text(earlier)) => earlier.push_str(text),
                _ => siblings.push(Node::Text(text.to_owned())),
            },
        }
        Ok(())
    }

    fn reference(&mut self, reference: &BytesRef) -> Checked<()> {
        if let Some(c) = reference.resolve_char_ref().map_err(|error| error.to_string())? {
            return self.text(c.encode_utf8(&mut [0; 4]));
        }
        let name = reference.xml10_content();
        self.text(resolve_xml_entity(&name).ok_or_else(|| format!("unknown entity &{name};"))?)
    }
}

fn declared_prefix(attribute: &str) -> Option<&str> {
    if attribute == "xmlns" { Some("") } else { attribute.strip_prefix("xmlns:") }
}

fn check_characters(text: &str) -> Checked<()> {
    match text.chars().find(|&c| !is_xml_char(c)) {
        Some(c) => Err(format!("XML cannot hold the character U+{:04X}", u32::from(c))),
        None => Ok(()),
    }
}

fn check_length(name: &str) -> Checked<()> {
    match name.len() > limits::XML_NAME_BYTES {
        true => Err(format!("a name or namespace is longer than {} bytes", limits::XML_NAME_BYTES)),
        false => Ok(()),
    }
}
