//! Reads and writes the pieces of ext_proc's messages.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use prost_types::value::Kind;
use prost_types::{Struct, Value};

use crate::engine::{Decision, EXT_PROC_FILTER, Entry};
use crate::limit::UNIT;
use crate::proto::ext_proc::header_option::Action;
use crate::proto::ext_proc::processing_mode::{BodyMode, HeaderMode};
use crate::proto::ext_proc::processing_response::Response;
use crate::proto::ext_proc::{
    BodyMutation, CommonResponse, Continuation, Header, HeaderMutation, HeaderOption, HttpHeaders,
    ImmediateResponse, ProcessingMode, ProcessingRequest, ProcessingResponse, immediate_response,
};

/// Each header as a name and a value. Envoy sends the names in lower case.
pub fn entries(headers: &HttpHeaders) -> Vec<Entry<'_>> {
    let all = headers.headers.iter().flat_map(|map| &map.headers);
    all.map(|header| (&header.key[..], &header.raw_value[..]))
        .collect()
}

/// The first value of the header `wanted`.
pub fn header<'h>(headers: &[Entry<'h>], wanted: &str) -> Option<&'h [u8]> {
    headers
        .iter()
        .find(|(name, _)| *name == wanted.as_bytes())
        .map(|(_, value)| *value)
}

/// The first value of a header, if that is a number.
pub fn number<T: std::str::FromStr>(headers: &[Entry<'_>], name: &str) -> Option<T> {
    str::from_utf8(header(headers, name)?).ok()?.parse().ok()
}

/// A string, a number or a boolean as text.
fn text(value: &Value) -> Option<String> {
    match value.kind.as_ref()? {
        Kind::StringValue(text) => Some(text.clone()),
        Kind::NumberValue(number) => Some(number.to_string()),
        Kind::BoolValue(flag) => Some(flag.to_string()),
        Kind::NullValue(_) | Kind::StructValue(_) | Kind::ListValue(_) => None,
    }
}

/// The client's IP address, without the port that Envoy sends with it.
pub fn remote_address(message: &ProcessingRequest) -> Option<String> {
    let attributes = message.attributes.get(EXT_PROC_FILTER)?;
    let address = text(attributes.fields.get("source.address")?)?;
    Some(address.parse::<SocketAddr>().ok()?.ip().to_string())
}

/// The text at `keys` in a filter's dynamic metadata.
pub fn metadata(message: &ProcessingRequest, filter: &str, keys: &[String]) -> Option<String> {
    let (last, path) = keys.split_last()?;
    let namespaces = &message.metadata_context.as_ref()?.filter_metadata;
    let mut fields = &namespaces.get(filter)?.fields;
    for key in path {
        let Kind::StructValue(inner) = fields.get(key)?.kind.as_ref()? else {
            return None;
        };
        fields = &inner.fields;
    }
    text(fields.get(last)?)
}

/// An answer that changes neither Envoy's mode nor its metadata.
pub fn plain(response: Response) -> ProcessingResponse {
    ProcessingResponse {
        response: Some(response),
        ..Default::default()
    }
}

/// Tells Envoy how to send each body from now on.
pub fn mode(request_body: BodyMode, response_body: BodyMode) -> ProcessingMode {
    ProcessingMode {
        request_body_mode: request_body.into(),
        response_body_mode: response_body.into(),
        // A request that has trailers but no body would otherwise pass while Weir waits for one.
        request_trailer_mode: HeaderMode::Send.into(),
        // With trailers asked for, the stream lasts until the response has ended.
        response_trailer_mode: HeaderMode::Send.into(),
    }
}

/// Sets a header, in place of any that have the same name.
pub fn setting(name: &str, value: &str) -> HeaderOption {
    HeaderOption {
        header: Some(Header {
            key: name.to_ascii_lowercase().into(),
            raw_value: value.into(),
        }),
        append_action: Action::OverwriteIfExistsOrAdd.into(),
    }
}

/// Sets each of these headers.
pub fn settings<'h>(headers: impl Iterator<Item = (&'h str, &'h str)>) -> Vec<HeaderOption> {
    headers.map(|(name, value)| setting(name, value)).collect()
}

/// The headers that a decision has for the client.
pub fn response_headers(decision: &Decision) -> impl Iterator<Item = (&str, &str)> {
    decision
        .headers
        .iter()
        .map(|(name, value)| (&**name, &**value))
}

/// Tells Envoy to go on, with these headers set, and perhaps with another body.
pub fn continuation(set_headers: Vec<HeaderOption>, body: Option<Vec<u8>>) -> Continuation {
    let headers = HeaderMutation {
        set_headers,
        ..HeaderMutation::default()
    };
    continuation_with(headers, body)
}

/// As [`continuation`], with any changes to the headers.
pub fn continuation_with(headers: HeaderMutation, body: Option<Vec<u8>>) -> Continuation {
    let body_mutation = body.map(|body| BodyMutation { body: Some(body) });
    Continuation {
        response: Some(CommonResponse {
            header_mutation: Some(headers),
            body_mutation,
        }),
    }
}

/// Tells Envoy to send the client this response, and not to call the back end.
pub fn immediate<'h>(
    status: u16,
    headers: impl Iterator<Item = (&'h str, &'h str)>,
    body: &str,
) -> Response {
    Response::ImmediateResponse(ImmediateResponse {
        status: Some(immediate_response::Status {
            code: status.into(),
        }),
        headers: Some(HeaderMutation {
            set_headers: settings(headers),
            ..HeaderMutation::default()
        }),
        body: body.into(),
    })
}

/// What Envoy's access log can show of a decision, under the same names as with the rate-limit
/// filter.
pub fn dynamic_metadata(decision: &Decision) -> Struct {
    let mut own = BTreeMap::new();
    own.insert("status".into(), Value::from(decision.status));
    let cost = decision.cost as f64 / UNIT as f64;
    own.insert("cost".into(), cost.into());
    let texts = [
        ("code", &*decision.code),
        ("limit", &decision.limit),
        ("confirmation_token", &decision.confirmation_token),
    ];
    for (name, text) in texts {
        if !text.is_empty() {
            own.insert(name.into(), text.into());
        }
    }
    Struct {
        fields: [(EXT_PROC_FILTER.into(), own.into())].into(),
    }
}
