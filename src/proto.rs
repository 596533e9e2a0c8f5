//! The generated protobuf types, and their JSON form.

use std::sync::LazyLock;

use bytes::{Buf, BufMut, Bytes};
use prost::encoding::{DecodeContext, WireType, skip_field};
use prost::{DecodeError, Message};
use prost_reflect::{DescriptorPool, DynamicMessage, MessageDescriptor, SerializeOptions};
use prost_types::value::Kind;
use serde_json::Value as Json;

#[allow(clippy::all, clippy::unwrap_used, dead_code)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/protos.rs"));
}

/// The server of `weir.v1.Weir`, which takes and gives the messages of a decision as [`Encoded`].
#[allow(clippy::all, clippy::unwrap_used, dead_code)]
pub(crate) mod served {
    include!(concat!(env!("OUT_DIR"), "/served/weir.v1.rs"));
}

pub use generated::envoy;
pub(crate) use generated::envoy::service::ext_proc::v3 as ext_proc;
pub use generated::weir::v1;

pub(crate) const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// A message that stays in its wire form.
#[derive(Debug, Default)]
pub struct Encoded(pub Bytes);

impl Message for Encoded {
    fn encode_raw(&self, out: &mut impl BufMut) {
        out.put_slice(&self.0);
    }

    fn merge(&mut self, mut message: impl Buf) -> Result<(), DecodeError> {
        self.0 = message.copy_to_bytes(message.remaining());
        Ok(())
    }

    /// Only a message inside another is read field by field, and this one never is.
    fn merge_field(
        &mut self,
        tag: u32,
        kind: WireType,
        message: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        skip_field(kind, tag, message, context)
    }

    fn encoded_len(&self) -> usize {
        self.0.len()
    }

    fn clear(&mut self) {
        self.0.clear();
    }
}

fn descriptor(name: &str) -> Result<MessageDescriptor, String> {
    static POOL: LazyLock<DescriptorPool> =
        LazyLock::new(|| DescriptorPool::decode(DESCRIPTORS).unwrap_or_default());
    POOL.get_message_by_name(name)
        .ok_or_else(|| format!("there is no message {name}"))
}

/// Encodes the message `name` from its proto3 JSON.
pub(crate) fn from_json(name: &str, json: &[u8]) -> Result<Vec<u8>, String> {
    let mut reader =
        serde_json::Deserializer::from_slice(json.strip_prefix(b"\xef\xbb\xbf").unwrap_or(json));
    let message = DynamicMessage::deserialize(descriptor(name)?, &mut reader)
        .and_then(|m| reader.end().map(|()| m));
    message
        .map(|message| message.encode_to_vec())
        .map_err(|error| error.to_string())
}

pub(crate) fn to_json(
    name: &str,
    encoded: &[u8],
    options: &SerializeOptions,
) -> Result<Json, String> {
    let message =
        DynamicMessage::decode(descriptor(name)?, encoded).map_err(|error| error.to_string())?;
    message
        .serialize_with_options(serde_json::value::Serializer, options)
        .map_err(|error| error.to_string())
}

/// A `weir.v1` message as JSON, with every field present under its name in the proto.
pub(crate) fn v1_json(name: &str, message: &impl Message) -> Json {
    let options = SerializeOptions::new()
        .use_proto_field_name(true)
        .skip_default_fields(false)
        .stringify_64_bit_integers(false);
    to_json(
        &format!("weir.v1.{name}"),
        &message.encode_to_vec(),
        &options,
    )
    .unwrap_or_default()
}

pub(crate) fn to_struct(fields: &serde_json::Map<String, Json>) -> prost_types::Struct {
    prost_types::Struct {
        fields: fields
            .iter()
            .map(|(name, value)| (name.clone(), to_value(value)))
            .collect(),
    }
}

fn to_value(json: &Json) -> prost_types::Value {
    let kind = match json {
        Json::Null => Kind::NullValue(0),
        Json::Bool(flag) => Kind::BoolValue(*flag),
        Json::Number(number) => Kind::NumberValue(number.as_f64().unwrap_or_default()),
        Json::String(text) => Kind::StringValue(text.clone()),
        Json::Array(items) => Kind::ListValue(prost_types::ListValue {
            values: items.iter().map(to_value).collect(),
        }),
        Json::Object(fields) => Kind::StructValue(to_struct(fields)),
    };
    prost_types::Value { kind: Some(kind) }
}

pub(crate) fn timestamp(time: i64) -> prost_types::Timestamp {
    prost_types::Timestamp {
        seconds: time.div_euclid(1000),
        nanos: (time.rem_euclid(1000) * 1_000_000) as i32,
    }
}

/// Past the year 9999 or before the year 1, it is the nearest time within them.
pub(crate) fn millis(time: prost_types::Timestamp) -> i64 {
    time.seconds.clamp(-62_135_596_800, 253_402_214_400) * 1000 + i64::from(time.nanos) / 1_000_000
}
