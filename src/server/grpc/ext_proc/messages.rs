//! Reads and writes the pieces of ext_proc's messages.

use std::net::SocketAddr;

use prost_types::Value;
use prost_types::value::Kind;
use serde_json::json;

use crate::engine::{Decision, EXT_PROC_FILTER, Entry};
use crate::limit::UNIT;
use crate::proto::ext_proc::header_option::Action;
use crate::proto::ext_proc::processing_mode::{BodyMode, HeaderMode};
use crate::proto::ext_proc::processing_response::Response;
use crate::proto::ext_proc::{
    BodyMutation, CommonResponse, Continuation, Header, HeaderMutation, HeaderOption, HttpHeaders,
    ImmediateResponse, ProcessingMode, ProcessingRequest, immediate_response,
};

pub fn entries(headers: &HttpHeaders) -> Vec<Entry<'_>> {
    let all = headers.headers.iter().flat_map(|map| &map.headers);
    all.map(|header| (&header.key[..], &header.raw_value[..]))
        .collect()
}

pub fn header<'h>(headers: &[Entry<'h>], wanted: &str) -> Option<&'h [u8]> {
    headers
        .iter()
        .find(|(name, _)| *name == wanted.as_bytes())
        .map(|(_, value)| *value)
}

pub fn number<T: std::str::FromStr>(headers: &[Entry<'_>], name: &str) -> Option<T> {
    str::from_utf8(header(headers, name)?).ok()?.parse().ok()
}

fn text(value: &Value) -> Option<String> {
    match value.kind.as_ref()? {
        Kind::StringValue(text) => Some(text.clone()),
        Kind::NumberValue(number) => Some(number.to_string()),
        Kind::BoolValue(flag) => Some(flag.to_string()),
        Kind::NullValue(_) | Kind::StructValue(_) | Kind::ListValue(_) => None,
    }
}

pub fn remote_address(message: &ProcessingRequest) -> Option<String> {
    let address = text(
        message
            .attributes
            .get(EXT_PROC_FILTER)?
            .fields
            .get("source.address")?,
    )?;
    Some(address.parse::<SocketAddr>().ok()?.ip().to_string())
}

pub fn metadata(message: &ProcessingRequest, filter: &str, keys: &[String]) -> Option<String> {
    let (last, path) = keys.split_last()?;
    let mut fields = &message
        .metadata_context
        .as_ref()?
        .filter_metadata
        .get(filter)?
        .fields;
    for key in path {
        let Kind::StructValue(inner) = fields.get(key)?.kind.as_ref()? else {
            return None;
        };
        fields = &inner.fields;
    }
    text(fields.get(last)?)
}

/// With trailers asked for, the stream lasts until the response has ended. And a request that has
/// trailers but no body would otherwise pass while Weir waits for one.
pub fn mode(request_body: BodyMode, response_body: BodyMode) -> ProcessingMode {
    ProcessingMode {
        request_body_mode: request_body.into(),
        response_body_mode: response_body.into(),
        request_trailer_mode: HeaderMode::Send.into(),
        response_trailer_mode: HeaderMode::Send.into(),
    }
}

fn mutation<'h>(headers: impl Iterator<Item = (&'h str, &'h str)>) -> Option<HeaderMutation> {
    let set = |(name, value): (&str, &str)| HeaderOption {
        header: Some(Header {
            key: name.to_ascii_lowercase().into(),
            raw_value: value.into(),
        }),
        append_action: Action::OverwriteIfExistsOrAdd.into(),
    };
    Some(HeaderMutation {
        set_headers: headers.map(set).collect(),
    })
}

pub fn response_headers(decision: &Decision) -> impl Iterator<Item = (&str, &str)> {
    decision
        .headers
        .iter()
        .map(|(name, value)| (&**name, &**value))
}

/// Go on, with these headers set, and perhaps another body.
pub fn continuation<'h>(
    headers: impl Iterator<Item = (&'h str, &'h str)>,
    body: Option<String>,
) -> Continuation {
    let body_mutation = body.map(|body| BodyMutation { body: body.into() });
    Continuation {
        response: Some(CommonResponse {
            header_mutation: mutation(headers),
            body_mutation,
        }),
    }
}

pub fn immediate<'h>(
    status: u16,
    headers: impl Iterator<Item = (&'h str, &'h str)>,
    body: &str,
) -> Response {
    Response::ImmediateResponse(ImmediateResponse {
        status: Some(immediate_response::Status {
            code: status.into(),
        }),
        headers: mutation(headers),
        body: body.into(),
    })
}

/// For access logs, as the rate-limit filter has it.
pub fn dynamic_metadata(decision: &Decision) -> Option<prost_types::Struct> {
    let mut own = json!({ "status": decision.status, "cost": decision.cost as f64 / UNIT as f64 });
    let texts = [
        ("code", &*decision.code),
        ("limit", &decision.limit),
        ("confirmation_token", &decision.confirmation_token),
    ];
    for (name, text) in texts.into_iter().filter(|(_, text)| !text.is_empty()) {
        own[name] = text.into();
    }
    json!({ EXT_PROC_FILTER: own })
        .as_object()
        .map(crate::proto::to_struct)
}
