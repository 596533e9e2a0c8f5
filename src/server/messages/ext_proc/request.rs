//! Reads a `ProcessingRequest`, without copying its headers or its body.

use std::net::SocketAddr;
use std::sync::OnceLock;

use bytes::Bytes;
use prost::Message as _;
use prost_types::Value;
use prost_types::value::Kind;

use crate::engine::{EXT_PROC_FILTER, Entry};
use crate::proto::ext_proc::ProcessingRequest;
use crate::server::messages::fields::{
    header_map, http_body, http_headers, processing_request, raw_header,
};
use crate::server::messages::wire::{Field, Malformed, next_field};

/// Room for the headers of most requests and responses.
const USUAL_HEADERS: usize = 16;

/// The part of an HTTP exchange that a message is about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Part {
    RequestHeaders,
    RequestBody,
    RequestTrailers,
    ResponseHeaders,
    ResponseBody,
    ResponseTrailers,
}

/// One message from Envoy.
pub struct Message {
    pub part: Part,
    /// The request or the response ends with this part.
    pub end_of_stream: bool,
    /// The body, or the encoded `HeaderMap`.
    content: Bytes,
    encoded: Bytes,
    /// For what Envoy sends beside the part. Few policies read that, so it is decoded on demand.
    decoded: OnceLock<Box<ProcessingRequest>>,
}

impl Message {
    /// `None` if the bytes are no `ProcessingRequest`, or one without a part that Weir knows.
    pub fn decode(encoded: Bytes) -> Option<Self> {
        let (part, mut fields) = find_part(&encoded).ok()??;
        let has_headers = matches!(part, Part::RequestHeaders | Part::ResponseHeaders);
        let (content_field, end_field) = if has_headers {
            (http_headers::HEADERS, http_headers::END_OF_STREAM)
        } else {
            (http_body::BODY, http_body::END_OF_STREAM)
        };
        let mut content: &[u8] = &[];
        let mut end_of_stream = false;
        while let Some(field) = next_field(&mut fields).ok()? {
            match field {
                (number, Field::Bytes(bytes)) if number == content_field => content = bytes,
                (number, Field::Number(flag)) if number == end_field => end_of_stream = flag != 0,
                _ => {}
            }
        }
        if has_headers {
            read_headers(content, |_| {}).ok()?;
        }
        Some(Self {
            part,
            end_of_stream,
            content: encoded.slice_ref(content),
            encoded,
            decoded: OnceLock::new(),
        })
    }

    /// The name and value of each header, for a part that has them. The names are in lower case.
    pub fn headers(&self) -> Vec<Entry<'_>> {
        let mut headers = Vec::with_capacity(USUAL_HEADERS);
        // They were checked when the message was decoded.
        let _ = read_headers(&self.content, |header| headers.push(header));
        headers
    }

    /// The bytes, for a part that is a body.
    pub fn body(&self) -> &[u8] {
        &self.content
    }

    /// The client's IP address, without the port that Envoy sends with it.
    pub fn remote_address(&self) -> Option<String> {
        let attributes = self.decoded().attributes.get(EXT_PROC_FILTER)?;
        let address = text(attributes.fields.get("source.address")?)?;
        Some(address.parse::<SocketAddr>().ok()?.ip().to_string())
    }

    /// The text at `keys` in a filter's dynamic metadata.
    pub fn metadata(&self, filter: &str, keys: &[String]) -> Option<String> {
        let (last, path) = keys.split_last()?;
        let namespaces = &self.decoded().metadata_context.as_ref()?.filter_metadata;
        let mut fields = &namespaces.get(filter)?.fields;
        for key in path {
            let Kind::StructValue(inner) = fields.get(key)?.kind.as_ref()? else {
                return None;
            };
            fields = &inner.fields;
        }
        text(fields.get(last)?)
    }

    /// Metadata that cannot be decoded counts as absent.
    fn decoded(&self) -> &ProcessingRequest {
        let decode = || ProcessingRequest::decode(self.encoded.clone()).unwrap_or_default();
        self.decoded.get_or_init(|| decode().into())
    }
}

/// The message's part, with that part's own fields.
fn find_part(mut message: &[u8]) -> Result<Option<(Part, &[u8])>, Malformed> {
    let mut found = None;
    while let Some((number, field)) = next_field(&mut message)? {
        let part = match number {
            processing_request::REQUEST_HEADERS => Part::RequestHeaders,
            processing_request::REQUEST_BODY => Part::RequestBody,
            processing_request::REQUEST_TRAILERS => Part::RequestTrailers,
            processing_request::RESPONSE_HEADERS => Part::ResponseHeaders,
            processing_request::RESPONSE_BODY => Part::ResponseBody,
            processing_request::RESPONSE_TRAILERS => Part::ResponseTrailers,
            _ => continue,
        };
        let Field::Bytes(fields) = field else {
            return Err(Malformed);
        };
        found = Some((part, fields));
    }
    Ok(found)
}

/// Gives `each` every header of a `HeaderMap`.
fn read_headers<'m>(mut map: &'m [u8], mut each: impl FnMut(Entry<'m>)) -> Result<(), Malformed> {
    while let Some(field) = next_field(&mut map)? {
        let (header_map::HEADERS, Field::Bytes(mut header)) = field else {
            continue;
        };
        let mut name: &[u8] = &[];
        let mut value: &[u8] = &[];
        while let Some(field) = next_field(&mut header)? {
            match field {
                (raw_header::KEY, Field::Bytes(text)) => name = text,
                (raw_header::RAW_VALUE, Field::Bytes(text)) => value = text,
                _ => {}
            }
        }
        each((name, value));
    }
    Ok(())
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::ext_proc::processing_request::Request;
    use crate::proto::ext_proc::{Header, HeaderMap, HttpBody, HttpHeaders};

    fn encode(request: Request) -> Bytes {
        let message = ProcessingRequest {
            request: Some(request),
            ..Default::default()
        };
        message.encode_to_vec().into()
    }

    #[test]
    fn it_reads_what_prost_writes_and_nothing_that_is_cut_short() {
        let sent: [Entry<'_>; 3] = [(b"a", b"\xff"), (b"empty", b""), (b"a", &[b'x'; 300])];
        let headers = sent.map(|(name, value)| Header {
            key: name.into(),
            raw_value: value.into(),
        });
        let encoded = encode(Request::ResponseHeaders(HttpHeaders {
            headers: Some(HeaderMap {
                headers: headers.into(),
            }),
            end_of_stream: true,
        }));
        let head = Message::decode(encoded.clone()).unwrap();
        assert_eq!(head.part, Part::ResponseHeaders);
        assert_eq!(head.headers(), sent);
        assert!(head.end_of_stream);
        for length in 0..encoded.len() {
            assert!(Message::decode(encoded.slice(..length)).is_none());
        }

        let chunk = Message::decode(encode(Request::RequestBody(HttpBody {
            body: "text".into(),
            end_of_stream: false,
        })));
        let chunk = chunk.unwrap();
        assert_eq!(chunk.part, Part::RequestBody);
        assert_eq!(chunk.body(), b"text");
        assert!(!chunk.end_of_stream);
    }
}
