//! Just enough of the protobuf wire format to read without copying and write without allocating.
//! Generated types would refuse a value that is not UTF-8, which Envoy does send, and would allocate
//! for every entry and header.
//!
//! A message is a run of fields. Each starts with a key, which holds the field's number and its
//! wire type. Keys, lengths and most numbers are varints: seven bits to a byte, the lowest first.

use prost::encoding::{decode_varint, encode_varint};

use super::fields::{pair, wrapper};
use crate::engine::Entry;

/// The wire type takes this many of a key's lowest bits, and the field's number takes the rest.
const TYPE_BITS: u32 = 3;
const TYPE_MASK: u64 = (1 << TYPE_BITS) - 1;

// The wire types.
const VARINT: u64 = 0;
const FIXED_64: u64 = 1;
const LENGTH_DELIMITED: u64 = 2;
const FIXED_32: u64 = 5;

/// How many bits of a number one byte of a varint holds.
const VARINT_BITS: u32 = 7;
/// This bit is set in every byte of a varint but the last. A smaller number takes one byte.
const CONTINUES: u8 = 0x80;

/// The bytes are not a protobuf message.
pub struct Malformed;

/// The value of a field.
pub enum Field<'a> {
    /// An integer, a boolean or an enum.
    Number(u64),
    /// A string, bytes or a nested message.
    Bytes(&'a [u8]),
    /// A value of fixed width. No field that Weir reads has one, so it is only skipped.
    Fixed,
}

/// Takes the next field off `message`, and returns its number and its value, or `None` at the end.
pub fn next_field<'a>(message: &mut &'a [u8]) -> Result<Option<(u64, Field<'a>)>, Malformed> {
    if message.is_empty() {
        return Ok(None);
    }
    let key = take_varint(message)?;
    let field = match key & TYPE_MASK {
        VARINT => Field::Number(take_varint(message)?),
        LENGTH_DELIMITED => {
            let length = usize::try_from(take_varint(message)?).map_err(|_| Malformed)?;
            Field::Bytes(take_bytes(message, length)?)
        }
        FIXED_64 => {
            take_bytes(message, size_of::<u64>())?;
            Field::Fixed
        }
        FIXED_32 => {
            take_bytes(message, size_of::<u32>())?;
            Field::Fixed
        }
        _ => return Err(Malformed),
    };
    Ok(Some((key >> TYPE_BITS, field)))
}

fn take_varint(message: &mut &[u8]) -> Result<u64, Malformed> {
    decode_varint(message).map_err(|_| Malformed)
}

fn take_bytes<'a>(message: &mut &'a [u8], length: usize) -> Result<&'a [u8], Malformed> {
    message.split_off(..length).ok_or(Malformed)
}

/// The number inside a `UInt32Value` or `UInt64Value`.
pub fn unwrap_number(mut message: &[u8]) -> Result<u64, Malformed> {
    let mut number = 0;
    while let Some(field) = next_field(&mut message)? {
        if let (wrapper::VALUE, Field::Number(value)) = field {
            number = value;
        }
    }
    Ok(number)
}

/// The key and the value of an entry. One that is left out is empty.
pub fn read_pair(mut message: &[u8]) -> Result<Entry<'_>, Malformed> {
    let mut key: &[u8] = &[];
    let mut value: &[u8] = &[];
    while let Some(field) = next_field(&mut message)? {
        match field {
            (pair::KEY, Field::Bytes(text)) => key = text,
            (pair::VALUE, Field::Bytes(text)) => value = text,
            _ => {}
        }
    }
    Ok((key, value))
}

/// Writes a key of one or two bytes, which is enough for a field number below 2,048.
fn put_key(out: &mut Vec<u8>, field: u64, wire_type: u64) {
    let key = field << TYPE_BITS | wire_type;
    if key < CONTINUES.into() {
        out.push(key as u8);
    } else {
        out.extend_from_slice(&[key as u8 | CONTINUES, (key >> VARINT_BITS) as u8]);
    }
}

/// Writes an integer, a boolean or an enum. It leaves out zero, as proto3 does.
pub fn put_number(out: &mut Vec<u8>, field: u64, value: u64) {
    if value != 0 {
        put_varint(out, field, value);
    }
}

/// Writes a number even if it is zero, as an `optional` field needs.
pub fn put_varint(out: &mut Vec<u8>, field: u64, value: u64) {
    put_key(out, field, VARINT);
    encode_varint(value, out);
}

pub fn put_double(out: &mut Vec<u8>, field: u64, value: f64) {
    put_key(out, field, FIXED_64);
    out.extend_from_slice(&value.to_le_bytes());
}

/// Writes a string or bytes. It leaves out an empty value, as proto3 does.
pub fn put_bytes(out: &mut Vec<u8>, field: u64, value: &[u8]) {
    if !value.is_empty() {
        put_message(out, field, |out| out.extend_from_slice(value));
    }
}

/// Writes a header, or an entry of a map of strings.
pub fn put_pair(out: &mut Vec<u8>, field: u64, key: &str, value: &str) {
    put_message(out, field, |out| {
        put_bytes(out, pair::KEY, key.as_bytes());
        put_bytes(out, pair::VALUE, value.as_bytes());
    });
}

/// Writes a nested message, whose fields `write` appends.
pub fn put_message(out: &mut Vec<u8>, field: u64, write: impl FnOnce(&mut Vec<u8>)) {
    put_key(out, field, LENGTH_DELIMITED);
    // The length comes first, but is known only afterwards. One byte is usually enough for it.
    out.push(0);
    let start = out.len();
    write(out);
    let length = out.len() - start;
    if length < CONTINUES.into() {
        out[start - 1] = length as u8;
    } else {
        widen_length(out, start, length);
    }
}

/// Writes a length that needs more than the one byte before `start`, moving the message along.
fn widen_length(out: &mut Vec<u8>, mut start: usize, mut length: usize) {
    while length >= CONTINUES.into() {
        out[start - 1] = length as u8 | CONTINUES;
        length >>= VARINT_BITS;
        out.insert(start, length as u8);
        start += 1;
    }
}
