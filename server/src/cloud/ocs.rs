//! The envelope of the Open Collaboration Services, in JSON or XML.

use axum::http::header::{ACCEPT, CACHE_CONTROL};
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri};
use axum::response::Response;
use serde_json::{Value, json};

use crate::http::markup::{XML_DECLARATION, XML_TYPE, push_escaped};
use crate::http::typed;

pub(super) fn parameter(uri: &Uri, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(uri.query()?.as_bytes());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value.into())
}

fn unstored(mut response: Response) -> Response {
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// A plain answer in JSON.
pub(crate) fn json(value: &Value) -> Response {
    unstored(typed(StatusCode::OK, "application/json; charset=utf-8", value.to_string()))
}

/// A successful answer with `data`, in the format that the request asks for.
pub(crate) fn respond(uri: &Uri, headers: &HeaderMap, data: Value) -> Response {
    let code = if uri.path().contains("/ocs/v1.php/") { 100 } else { 200 };
    let meta = json!({ "status": "ok", "statuscode": code, "message": "OK" });
    let content = json!({ "meta": meta, "data": data });
    let accepted = headers.get(ACCEPT).and_then(|it| it.to_str().ok()).unwrap_or_default();
    if parameter(uri, "format").map_or(accepted.contains("application/json"), |it| it == "json") {
        return json(&json!({ "ocs": content }));
    }
    let mut out = String::from(XML_DECLARATION);
    write_element(&mut out, "ocs", &content);
    unstored(typed(StatusCode::OK, XML_TYPE, out))
}

/// The keys of `value` are the server's own, and so fit for elements' names.
fn write_element(out: &mut String, name: &str, value: &Value) {
    out.extend(["<", name, ">"]);
    match value {
        Value::Object(fields) => fields.iter().for_each(|(key, it)| write_element(out, key, it)),
        Value::Array(items) => items.iter().for_each(|item| write_element(out, "element", item)),
        Value::String(text) => push_escaped(out, text),
        Value::Number(number) => out.push_str(&number.to_string()),
        Value::Bool(true) => out.push('1'),
        Value::Bool(false) | Value::Null => {}
    }
    out.extend(["</", name, ">"]);
}
