//! Writes the fields of a `ProcessingResponse`. An answer has either [`put_go_on`] or
//! [`put_immediate`], and may have the others before or after that.

use super::request::Part;
use crate::engine::{Decision, EXT_PROC_FILTER};
use crate::proto::ext_proc::header_option::Action;
use crate::proto::ext_proc::processing_mode::{BodyMode, HeaderMode};
use crate::server::messages::fields::{
    body_mutation, common_response, continuation, header_mutation, header_option, http_status,
    immediate_response, processing_mode, processing_response, raw_header, value,
};
use crate::server::messages::metadata;
use crate::server::messages::wire::{put_bytes, put_message, put_number};

/// What Envoy is to change in a request or a response.
#[derive(Default)]
pub struct Changes<'c> {
    /// Each replaces any header of the same name.
    pub set_headers: Vec<(&'c str, &'c str)>,
    pub remove_headers: &'c [&'c str],
    /// What replaces the body that the message had.
    pub body: Option<&'c [u8]>,
}

/// Tells Envoy to go on after its message about `part`. Trailers cannot be changed.
pub fn put_go_on(out: &mut Vec<u8>, part: Part, changes: &Changes<'_>) {
    let field = match part {
        Part::RequestHeaders => processing_response::REQUEST_HEADERS,
        Part::RequestBody => processing_response::REQUEST_BODY,
        Part::RequestTrailers => processing_response::REQUEST_TRAILERS,
        Part::ResponseHeaders => processing_response::RESPONSE_HEADERS,
        Part::ResponseBody => processing_response::RESPONSE_BODY,
        Part::ResponseTrailers => processing_response::RESPONSE_TRAILERS,
    };
    put_message(out, field, |out| {
        if !matches!(part, Part::RequestTrailers | Part::ResponseTrailers) {
            put_message(out, continuation::RESPONSE, |out| put_changes(out, changes));
        }
    });
}

/// Writes the fields of a `CommonResponse`.
fn put_changes(out: &mut Vec<u8>, changes: &Changes<'_>) {
    put_message(out, common_response::HEADER_MUTATION, |out| {
        for (name, value) in &changes.set_headers {
            put_setting(out, name, value);
        }
        for name in changes.remove_headers {
            put_bytes(out, header_mutation::REMOVE_HEADERS, name.as_bytes());
        }
    });
    if let Some(body) = changes.body {
        put_message(out, common_response::BODY_MUTATION, |out| {
            // An empty one must be sent too, or Envoy would keep the body that it has.
            put_message(out, body_mutation::BODY, |out| out.extend_from_slice(body));
        });
    }
}

/// Writes one of a `HeaderMutation`'s headers to set.
fn put_setting(out: &mut Vec<u8>, name: &str, value: &str) {
    put_message(out, header_mutation::SET_HEADERS, |out| {
        put_message(out, header_option::HEADER, |out| {
            put_message(out, raw_header::KEY, |out| {
                out.extend(name.bytes().map(|byte| byte.to_ascii_lowercase()));
            });
            put_bytes(out, raw_header::RAW_VALUE, value.as_bytes());
        });
        let action = Action::OverwriteIfExistsOrAdd;
        put_number(out, header_option::APPEND_ACTION, action as u64);
    });
}

/// Tells Envoy to send the client this response, and not to call the back end.
pub fn put_immediate<'h>(
    out: &mut Vec<u8>,
    status: u16,
    headers: impl Iterator<Item = (&'h str, &'h str)>,
    body: &str,
) {
    put_message(out, processing_response::IMMEDIATE_RESPONSE, |out| {
        put_message(out, immediate_response::STATUS, |out| {
            put_number(out, http_status::CODE, status.into());
        });
        put_message(out, immediate_response::HEADERS, |out| {
            for (name, value) in headers {
                put_setting(out, name, value);
            }
        });
        put_bytes(out, immediate_response::BODY, body.as_bytes());
    });
}

/// Tells Envoy how to send each body from now on.
pub fn put_mode(out: &mut Vec<u8>, request_body: BodyMode, response_body: BodyMode) {
    let send = HeaderMode::Send as u64;
    put_message(out, processing_response::MODE_OVERRIDE, |out| {
        put_number(out, processing_mode::REQUEST_BODY_MODE, request_body as u64);
        put_number(
            out,
            processing_mode::RESPONSE_BODY_MODE,
            response_body as u64,
        );
        // A request that has trailers but no body would otherwise pass while Weir waits for one.
        put_number(out, processing_mode::REQUEST_TRAILER_MODE, send);
        // With trailers asked for, the stream lasts until the response has ended.
        put_number(out, processing_mode::RESPONSE_TRAILER_MODE, send);
    });
}

/// Writes what Envoy's access log can show of a decision, in the filter's namespace.
pub fn put_metadata(out: &mut Vec<u8>, decision: &Decision) {
    put_message(out, processing_response::DYNAMIC_METADATA, |out| {
        metadata::put_entry(out, EXT_PROC_FILTER, |out| {
            put_message(out, value::STRUCT_VALUE, |out| {
                metadata::put_decision(out, decision);
            });
        });
    });
}

#[cfg(test)]
mod tests {
    use prost::Message as _;
    use prost_types::value::Kind;

    use super::*;
    use crate::proto::ext_proc::processing_response::Response;
    use crate::proto::ext_proc::{ProcessingMode, ProcessingResponse};

    #[test]
    fn prost_reads_what_is_written() {
        let changes = Changes {
            set_headers: vec![("X-Left", "7")],
            remove_headers: &["content-length"],
            body: Some(&[]),
        };
        let mut out = Vec::new();
        put_metadata(&mut out, &Decision::default());
        put_go_on(&mut out, Part::ResponseBody, &changes);
        put_mode(&mut out, BodyMode::Buffered, BodyMode::Streamed);
        let read = ProcessingResponse::decode(&out[..]).unwrap();

        let Some(Response::ResponseBody(go_on)) = read.response else {
            panic!("{read:?}");
        };
        let common = go_on.response.unwrap();
        assert_eq!(common.body_mutation.unwrap().body, Some(Vec::new()));
        let mutation = common.header_mutation.unwrap();
        assert_eq!(mutation.remove_headers, ["content-length"]);
        let setting = &mutation.set_headers[0];
        assert_eq!(setting.append_action(), Action::OverwriteIfExistsOrAdd);
        let header = setting.header.as_ref().unwrap();
        assert_eq!(header.key, b"x-left");
        assert_eq!(header.raw_value, b"7");

        let mode = ProcessingMode {
            request_body_mode: BodyMode::Buffered.into(),
            response_body_mode: BodyMode::Streamed.into(),
            request_trailer_mode: HeaderMode::Send.into(),
            response_trailer_mode: HeaderMode::Send.into(),
        };
        assert_eq!(read.mode_override, Some(mode));

        let namespaces = read.dynamic_metadata.unwrap().fields;
        let Some(Kind::StructValue(own)) = &namespaces[EXT_PROC_FILTER].kind else {
            panic!("{namespaces:?}");
        };
        assert_eq!(own.fields["status"], 200.0.into());
    }
}
