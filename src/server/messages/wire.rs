//! Just enough of the protobuf wire format to read without copying and write without allocating.
//! Generated types would refuse a value that is not UTF-8, which Envoy does send, and would allocate
//! for every entry and header.

use prost::encoding::{decode_varint, encode_varint};

pub struct Malformed;

pub enum Field<'a> {
    Number(u64),
    Bytes(&'a [u8]),
    Fixed,
}

/// The next field of `message` and its number, or `None` at the end.
pub fn next_field<'a>(message: &mut &'a [u8]) -> Result<Option<(u64, Field<'a>)>, Malformed> {
    let varint = |message: &mut &[u8]| decode_varint(message).map_err(|_| Malformed);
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

/// The key and the value of an entry.
pub fn read_pair(mut entry: &[u8]) -> Result<(&[u8], &[u8]), Malformed> {
    let mut pair = [&[][..]; 2];
    while let Some(field) = next_field(&mut entry)? {
        if let (number @ (1 | 2), Field::Bytes(text)) = field {
            pair[number as usize - 1] = text;
        }
    }
    Ok(pair.into())
}

fn put_key(out: &mut Vec<u8>, field: u8, kind: u8) {
    match field {
        ..16 => out.push(field << 3 | kind),
        _ => out.extend_from_slice(&[0x80 | field << 3 | kind, field >> 4]),
    }
}

/// Leaves out zero, as proto3 does.
pub fn put_number(out: &mut Vec<u8>, field: u8, value: u64) {
    if value != 0 {
        put_varint(out, field, value);
    }
}

pub fn put_varint(out: &mut Vec<u8>, field: u8, value: u64) {
    put_key(out, field, 0);
    encode_varint(value, out);
}

pub fn put_double(out: &mut Vec<u8>, field: u8, value: f64) {
    put_key(out, field, 1);
    out.extend_from_slice(&value.to_le_bytes());
}

/// Leaves out an empty value, as proto3 does.
pub fn put_bytes(out: &mut Vec<u8>, field: u8, value: &[u8]) {
    if !value.is_empty() {
        put_message(out, field, |out| out.extend_from_slice(value));
    }
}

/// A header, or an entry of a map of strings.
pub fn put_pair(out: &mut Vec<u8>, field: u8, key: &str, value: &str) {
    put_message(out, field, |out| {
        put_bytes(out, 1, key.as_bytes());
        put_bytes(out, 2, value.as_bytes());
    });
}

/// Guesses that the length fits one byte, and makes room afterwards if it does not.
pub fn put_message(out: &mut Vec<u8>, field: u8, write: impl FnOnce(&mut Vec<u8>)) {
    put_key(out, field, 2);
    out.push(0);
    let start = out.len();
    write(out);
    match out.len() - start {
        length @ ..0x80 => out[start - 1] = length as u8,
        length => widen_length(out, start, length),
    }
}

/// Makes room at `start` for each further byte of the length.
fn widen_length(out: &mut Vec<u8>, mut start: usize, mut length: usize) {
    while length >= 0x80 {
        out[start - 1] = length as u8 | 0x80;
        length >>= 7;
        out.insert(start, length as u8);
        start += 1;
    }
}
