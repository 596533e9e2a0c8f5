//! Converts between protobuf messages and JSON.

use std::sync::LazyLock;

use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage, MessageDescriptor, SerializeOptions};
use prost_types::value::Kind;
use serde_json::Value as Json;

use super::DESCRIPTORS;
use crate::json::BYTE_ORDER_MARK;

/// Finds a message's description by its full name, such as `weir.v1.Decision`.
fn descriptor(name: &str) -> Result<MessageDescriptor, String> {
    static POOL: LazyLock<DescriptorPool> =
        LazyLock::new(|| DescriptorPool::decode(DESCRIPTORS).unwrap_or_default());
    POOL.get_message_by_name(name)
        .ok_or_else(|| format!("there is no message {name}"))
}

/// Encodes the message `name` from its proto3 JSON.
pub(crate) fn from_json(name: &str, json: &[u8]) -> Result<Vec<u8>, String> {
    let json = json.strip_prefix(BYTE_ORDER_MARK).unwrap_or(json);
    let mut reader = serde_json::Deserializer::from_slice(json);
    let message = DynamicMessage::deserialize(descriptor(name)?, &mut reader)
        .map_err(|error| error.to_string())?;
    // Without this, any text after the message would be ignored.
    reader.end().map_err(|error| error.to_string())?;
    Ok(message.encode_to_vec())
}

/// Decodes the message `name`, and gives its proto3 JSON.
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

/// Gives a `weir.v1` message as JSON, with every field present under its name in the proto.
pub(crate) fn v1_json(name: &str, message: &impl Message) -> Json {
    let options = SerializeOptions::new()
        .use_proto_field_name(true)
        .skip_default_fields(false)
        .stringify_64_bit_integers(false);
    let full_name = format!("weir.v1.{name}");
    to_json(&full_name, &message.encode_to_vec(), &options).unwrap_or_default()
}

/// Converts a JSON object to a `google.protobuf.Struct`, in which every number is a double.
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
