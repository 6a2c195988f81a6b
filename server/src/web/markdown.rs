//! Markdown as HTML that is safe inside our own pages: raw HTML stays text, links have a harmless
//! scheme, and nothing is loaded from another site.

use std::collections::HashMap;
use std::fmt;

use percent_encoding::percent_decode_str;
use pulldown_cmark::{CodeBlockKind, Event, HeadingLevel, LinkType, Options, Parser, Tag, TagEnd};

use crate::http::markup::escaped;

/// Every link grows by its folder's href, so a small text could make a huge page.
const HTML_BYTES: usize = 4 << 20;
/// Keeps a document's ids apart from the page's.
const ID_PREFIX: &str = "md-";
/// How many more cells the tables of a text may have than it has bytes.
const SPARE_CELLS: usize = 10_000;

/// Renders `text`, which lies in the folder whose href is `base`. None if the result is too large.
pub(super) fn render(text: &str, base: &str) -> Option<String> {
    let text = without_front_matter(text);
    let mut options = Options::ENABLE_STRIKETHROUGH | Options::ENABLE_TASKLISTS;
    options.set(Options::ENABLE_TABLES, most_cells(text) <= text.len() + SPARE_CELLS);
    // A pass of its own names the headings, since their text comes after their start.
    let mut ids = heading_ids(Parser::new_ext(text, options)).into_iter();
    // The page's own heading is the first level.
    let lower = |level| HeadingLevel::try_from(level as usize + 1).unwrap_or(HeadingLevel::H6);
    // The event that ends each open link or image.
    let (mut ends, mut is_in_comment) = (Vec::new(), false);
    let events = Parser::new_ext(text, options).filter_map(|event| match event {
        Event::InlineHtml(html) => (!html.starts_with("<!--")).then_some(Event::Text(html)),
        Event::Html(html) => Some(Event::Text(without_comments(&html, &mut is_in_comment).into())),
        Event::Start(Tag::HtmlBlock) => Some(Event::Start(Tag::Paragraph)),
        Event::End(TagEnd::HtmlBlock) => {
            is_in_comment = false;
            Some(Event::End(TagEnd::Paragraph))
        }
        Event::Start(Tag::Heading { level, .. }) => {
            let (id, classes, attrs) = (ids.next().map(Into::into), Vec::new(), Vec::new());
            Some(Event::Start(Tag::Heading { level: lower(level), id, classes, attrs }))
        }
        Event::End(TagEnd::Heading(level)) => Some(Event::End(TagEnd::Heading(lower(level)))),
        // Its language would become a class.
        Event::Start(Tag::CodeBlock(_)) => {
            Some(Event::Start(Tag::CodeBlock(CodeBlockKind::Indented)))
        }
        Event::TaskListMarker(is_done) => {
            Some(Event::Text(if is_done { "☑ " } else { "☐ " }.into()))
        }
        Event::Start(tag @ (Tag::Link { .. } | Tag::Image { .. })) => {
            let (start, end) = link_or_image(tag, base)
                // A link cannot hold another, as it would for a badge from elsewhere.
                .filter(|(_, end)| {
                    *end == TagEnd::Image || ends.last() != Some(&Some(TagEnd::Link))
                })
                .unzip();
            ends.push(end);
            start
        }
        Event::End(TagEnd::Link | TagEnd::Image) => ends.pop().flatten().map(Event::End),
        other => Some(other),
    });
    let mut html = Bounded(String::new());
    pulldown_cmark::html::write_html_fmt(&mut html, events).ok()?;
    // The policy forbids style attributes. The text's own '<' has been escaped, so these are tags.
    let html = html.0.replace("<th style=\"text-align: ", "<th class=\"align-");
    let html = html.replace("<td style=\"text-align: ", "<td class=\"align-");
    // A wide table scrolls, also by keys.
    let html = html.replace("<table>", "<table tabindex=\"0\">");
    Some(html.replace("<a href=", "<a rel=\"nofollow noreferrer\" href="))
}

pub(super) fn render_plain(text: &str) -> String {
    format!("<pre>{}</pre>", escaped(text))
}

/// Drops the YAML block with which a text may begin. The parser's own option would also hide what
/// stands between two rules further down.
fn without_front_matter(text: &str) -> &str {
    let mut lines = text.split_inclusive('\n');
    let (Some(rule), Some(first)) = (lines.next(), lines.next()) else { return text };
    if rule.trim_end() != "---" || !first.contains(':') {
        return text;
    }
    let mut length = rule.len() + first.len();
    for line in lines {
        length += line.len();
        if matches!(line.trim_end(), "---" | "...") {
            return &text[length..];
        }
    }
    text
}

/// An upper bound on the cells of all tables. The parser fills short rows up, so 500 kB of text could
/// take gigabytes before the first byte of HTML is written.
fn most_cells(text: &str) -> usize {
    let (mut cells, mut columns) = (0usize, 0);
    for line in text.lines() {
        // An empty line ends any table.
        if line.trim_matches([' ', '\t']).is_empty() {
            columns = 0;
        }
        for row in line.split('\r') {
            if row.contains('-') && row.chars().all(|c| "|-:>".contains(c) || c.is_whitespace()) {
                columns = columns.max(row.matches('|').count() + 1);
            }
            cells = cells.saturating_add(columns);
        }
    }
    cells
}

/// One line of raw HTML. A comment may have begun on an earlier line, and end on a later one.
fn without_comments(mut line: &str, is_in_comment: &mut bool) -> String {
    let mut shown = String::new();
    loop {
        let parts = line.split_once(if *is_in_comment { "-->" } else { "<!--" });
        if !*is_in_comment {
            shown.push_str(parts.map_or(line, |(before, _)| before));
        }
        let Some((_, after)) = parts else { return shown };
        (line, *is_in_comment) = (after, !*is_in_comment);
    }
}

/// The events that start and end it. None if only its text is to be shown.
fn link_or_image<'a>(tag: Tag<'a>, base: &str) -> Option<(Event<'a>, TagEnd)> {
    let (is_image, link_type, url, title, id) = match tag {
        Tag::Link { link_type: LinkType::Email, .. } => {
            return Some((Event::Start(tag), TagEnd::Link));
        }
        Tag::Link { link_type, dest_url, title, id } => (false, link_type, dest_url, title, id),
        Tag::Image { link_type, dest_url, title, id } => (true, link_type, dest_url, title, id),
        _ => return None,
    };
    let scheme = url.split_once(':').map(|(scheme, _)| scheme.to_ascii_lowercase());
    let (target, is_here) = match scheme.as_deref().filter(|it| !it.contains(['/', '?', '#'])) {
        Some("http" | "https" | "mailto") => (url.to_string(), false),
        Some(_) => return None,
        None if url.starts_with("//") => (url.to_string(), false),
        None if url.starts_with('/') => (url.to_string(), true),
        None => match url.strip_prefix('#') {
            Some(heading) => (fragment(heading), false),
            None => (format!("{base}{url}"), true),
        },
    };
    let tag = if is_image && is_here {
        // A query could ask for work, such as a zip, on behalf of whoever merely looks.
        let dest_url = target.split('?').next().unwrap_or_default().to_owned().into();
        Tag::Image { link_type, dest_url, title, id }
    } else {
        let target = if is_here { formatted(target) } else { target };
        Tag::Link { link_type, dest_url: target.into(), title, id }
    };
    let end = tag.to_end();
    Some((Event::Start(tag), end))
}

/// A link to another Markdown file leads to its formatted page.
fn formatted(href: String) -> String {
    let (path, heading) = href.split_once('#').unwrap_or((&href, ""));
    let ending = path.rsplit_once('.').map(|(_, ending)| ending.to_ascii_lowercase());
    if path.contains('?') || !matches!(ending.as_deref(), Some("md" | "markdown")) {
        return href;
    }
    match heading {
        "" => format!("{path}?markdown"),
        _ => format!("{path}?markdown{}", fragment(heading)),
    }
}

/// The fragment that leads to a heading, from that of a link.
fn fragment(heading: &str) -> String {
    format!("#{ID_PREFIX}{}", percent_decode_str(heading).decode_utf8_lossy().to_lowercase())
}

/// An id for each heading, made of its words as on GitHub, so that a table of contents works.
fn heading_ids(events: Parser) -> Vec<String> {
    let (mut ids, mut open, mut uses) = (Vec::new(), None, HashMap::new());
    for event in events {
        match event {
            Event::Start(Tag::Heading { .. }) => open = Some(ID_PREFIX.to_owned()),
            Event::End(TagEnd::Heading(_)) => {
                let Some(id) = open.take() else { continue };
                let earlier: &mut usize = uses.entry(id.clone()).or_default();
                ids.push(if *earlier == 0 { id } else { format!("{id}-{earlier}") });
                *earlier += 1;
            }
            Event::Text(text) | Event::Code(text) => {
                let Some(id) = &mut open else { continue };
                let kept = text.chars().filter(|&c| c.is_alphanumeric() || " -_".contains(c));
                id.extend(
                    kept.map(|c| if c == ' ' { '-' } else { c }).flat_map(char::to_lowercase),
                );
            }
            _ => {}
        }
    }
    ids
}

/// A string that refuses to grow beyond [`HTML_BYTES`].
struct Bounded(String);

impl fmt::Write for Bounded {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if self.0.len() + text.len() > HTML_BYTES {
            return Err(fmt::Error);
        }
        self.0.write_str(text)
    }
}
