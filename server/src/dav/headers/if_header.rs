//! The `If` header of RFC 4918 §10.4.

use vfs_core::ETag;

use super::stands_for_etag;
use crate::dav::limits;
use crate::http::{HttpError, HttpResult};

/// Tests that must all come out as wanted.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct List<'a> {
    /// The URL of the resource tested, if not the requested one.
    pub tag: Option<&'a str>,
    /// Each with the result it must have: false after `Not`.
    pub tests: Vec<(bool, Test<'a>)>,
}

/// One condition of the `If` header.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Test<'a> {
    Token(&'a str),
    /// With its quotes.
    ETag(&'a str),
}

impl List<'_> {
    pub fn holds(&self, etag: Option<ETag>, has_token: impl Fn(&str) -> bool) -> bool {
        self.tests.iter().all(|(wanted, test)| {
            *wanted
                == match test {
                    Test::Token(token) => has_token(token),
                    Test::ETag(quoted) => etag.is_some_and(|etag| stands_for_etag(quoted, etag)),
                }
        })
    }
}

pub(crate) fn parse(text: &str) -> HttpResult<Vec<List<'_>>> {
    Parser { rest: text, tests: 0 }
        .lists()
        .map_err(|cause| HttpError::bad_request(format!("the If header is malformed: {cause}")))
}

/// A parser of the `If` header.
struct Parser<'a> {
    rest: &'a str,
    tests: usize,
}

impl<'a> Parser<'a> {
    fn lists(mut self) -> Result<Vec<List<'a>>, String> {
        let (mut lists, mut tag) = (Vec::new(), None);
        while lists.is_empty() || !self.rest.trim().is_empty() {
            if self.eat("<") {
                tag = Some(self.until('>')?);
            }
            if !self.eat("(") {
                return Err("expected '('".into());
            }
            let mut tests = vec![self.test()?];
            while !self.eat(")") {
                tests.push(self.test()?);
            }
            lists.push(List { tag, tests });
        }
        Ok(lists)
    }

    fn test(&mut self) -> Result<(bool, Test<'a>), String> {
        self.tests += 1;
        if self.tests > limits::IF_CONDITIONS {
            return Err(format!("it has more than {} conditions", limits::IF_CONDITIONS));
        }
        let wanted = !self.eat("Not");
        if self.eat("<") {
            return Ok((wanted, Test::Token(self.until('>')?)));
        }
        if !self.eat("[") {
            return Err("expected a <token> or an [ETag]".into());
        }
        // A quoted tag may hold a bracket.
        let start = self.rest.trim_start();
        if self.eat("\"") || self.eat("W/\"") {
            self.until('"')?;
        }
        self.until(']')?;
        Ok((wanted, Test::ETag(start[..start.len() - self.rest.len() - 1].trim_end())))
    }

    fn eat(&mut self, word: &str) -> bool {
        let split = self.rest.trim_start().split_at_checked(word.len());
        let rest =
            split.filter(|(start, _)| start.eq_ignore_ascii_case(word)).map(|(_, rest)| rest);
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }

    fn until(&mut self, end: char) -> Result<&'a str, String> {
        let (before, rest) =
            self.rest.split_once(end).ok_or_else(|| format!("expected '{end}'"))?;
        self.rest = rest;
        Ok(before)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_applies_until_the_next() {
        let lists = parse(r#"</a> (<t:1> ["x]"]) (not<t:2>) <http://h/b>(Not [ W/"y" ])"#).unwrap();
        let expected = [
            (Some("/a"), vec![(true, Test::Token("t:1")), (true, Test::ETag("\"x]\""))]),
            (Some("/a"), vec![(false, Test::Token("t:2"))]),
            (Some("http://h/b"), vec![(false, Test::ETag("W/\"y\""))]),
        ];
        assert_eq!(lists, expected.map(|(tag, tests)| List { tag, tests }));
    }

    #[test]
    fn malformed_headers_are_refused() {
        for text in
            ["", "()", "(<a>", "</a>", "(<a>) </b>", "(Not)", "([\"a)", "(a)", "(<a>) \u{e9}"]
        {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
