//! Just enough of the protobuf wire format to read without copying and write without allocating.
//! Generated types would refuse a value that is not UTF-8, which Envoy does send.

use prost::encoding::{decode_varint, encode_varint};

pub struct Malformed;

pub enum Field<'a> {
    Number(u64),
    Bytes(&'a [u8]),
    Fixed,
}

/// The next field of `message` and its number, or `None` at the end.
#[inline]
pub fn next_field<'a>(message: &mut &'a [u8]) -> Result<Option<(u64, Field<'a>)>, Malformed> {
    let varint = |message: &mut &[u8]| match **message {
        [byte @ ..0x80, ref rest @ ..] => {
            *message = rest;
            Ok(byte.into())
        }
        _ => decode_varint(message).map_err(|_| Malformed),
    };
    if message.is_empty() {
        return Ok(None);
    }
    let key = varint(message)?;
    let field = match key & 7 {
        0 => Field::Number(varint(message)?),
        2 => {
            let length = usize::try_from(varint(message)?).map_err(|_| Malformed)?;
            Field::Bytes(message.split_off(..length).ok_or(Malformed)?)
        }
        kind @ (1 | 5) => message
            .split_off(..if kind == 1 { 8 } else { 4 })
            .map(|_| Field::Fixed)
            .ok_or(Malformed)?,
        _ => return Err(Malformed),
    };
    Ok(Some((key >> 3, field)))
}

/// The number inside a `UInt32Value` or `UInt64Value`.
pub fn unwrap_number(mut wrapper: &[u8]) -> Result<u64, Malformed> {
    let mut number = 0;
    while let Some(field) = next_field(&mut wrapper)? {
        if let (1, Field::Number(value)) = field {
            number = value;
        }
    }
    Ok(number)
}

// Field numbers below are under 16, so a key is one byte.

/// Leaves out zero, as proto3 does.
pub fn put_number(out: &mut Vec<u8>, field: u8, value: u64) {
    if value != 0 {
        out.push(field << 3);
        encode_varint(value, out);
    }
}

pub fn put_double(out: &mut Vec<u8>, field: u8, value: f64) {
    out.push(field << 3 | 1);
    out.extend_from_slice(&value.to_le_bytes());
}

/// Leaves out an empty value, as proto3 does.
pub fn put_bytes(out: &mut Vec<u8>, field: u8, value: &[u8]) {
    if !value.is_empty() {
        put_message(out, field, |out| out.extend_from_slice(value));
    }
}

/// Guesses that the length fits one byte, and makes room afterwards if it does not.
#[inline]
pub fn put_message(out: &mut Vec<u8>, field: u8, write: impl FnOnce(&mut Vec<u8>)) {
    out.extend_from_slice(&[field << 3 | 2, 0]);
    let start = out.len();
    write(out);
    match out.len() - start {
        length @ ..0x80 => out[start - 1] = length as u8,
        length => widen_length(out, start, length),
    }
}

#[cold]
fn widen_length(out: &mut Vec<u8>, start: usize, length: usize) {
    let mut varint = Vec::new();
    encode_varint(length as u64, &mut varint);
    out.splice(start - 1..start, varint);
}
