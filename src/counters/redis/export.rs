//! Reads and writes Redis's counters whole, outside any decision, for backups.

use std::sync::Arc;

use futures_util::future::try_join_all;
use redis::FromRedisValue;
use redis::aio::MultiplexedConnection;
use rmpv::ValueRef;

use super::calls::key_name;
use crate::counters::key::Key;
use crate::limit::fields::{Field, Fields};
use crate::limit::{Millis, NEVER, SECOND, State};
use crate::store::StoreError;
use crate::store::connection::{Call, Connection, answered, unavailable};

const KEYS_AT_ONCE: usize = 200;
/// How long a key outlives its state, as in the script.
const GRACE: Millis = 10 * SECOND;

// Scripts, since the link finds the right node only for those.
const GET: &str = "return redis.call('GET', KEYS[1])";
const SET: &str = "return redis.call('SET', KEYS[1], unpack(ARGV))";

/// Some of one node's counters.
pub struct Scanned {
    pub names: Vec<Vec<u8>>,
    /// The cursor to go on from, unless these were the last.
    pub next: Option<u64>,
}

/// Start with a `cursor` of zero.
pub async fn scan(
    node: &mut MultiplexedConnection,
    prefix: &str,
    cursor: u64,
) -> Result<Scanned, StoreError> {
    // The prefix is the operator's text, and must not be read as a pattern.
    let escaped: String = prefix.chars().flat_map(|c| ['\\', c]).collect();
    let mut scan = redis::cmd("SCAN");
    scan.arg(cursor);
    scan.arg("MATCH").arg(format!("{escaped}{{????????}}*"));
    scan.arg("COUNT").arg(KEYS_AT_ONCE);
    let (next, mut names): (u64, Vec<Vec<u8>>) = answered(scan.query_async(node))
        .await
        .map_err(unavailable)?;
    names.retain(|name| key_of(prefix, name).is_some());
    Ok(Scanned {
        names,
        next: (next != 0).then_some(next),
    })
}

/// The reverse of [`key_name`]. `None` for a reply key, whose name has more than digits.
fn key_of(prefix: &str, name: &[u8]) -> Option<Key> {
    let (tag, rest) = name.strip_prefix(prefix.as_bytes())?.split_at_checked(10)?;
    let home = &tag[1..9];
    let mut key = Key::default();
    hex::decode_to_slice([home, rest].concat(), &mut key.0.0).ok()?;
    Some(key)
}

pub fn export<E: From<StoreError>>(
    connection: &Arc<Connection>,
    now: Millis,
    mut each: impl FnMut(Vec<(Key, State)>) -> Result<(), E>,
) -> Result<(), E> {
    for node in connection.link.connections()? {
        let mut cursor = Some(0);
        while let Some(from) = cursor {
            let mut node = node.clone();
            let found = connection.block_on(|connection| async move {
                scan(&mut node, &connection.prefix, from).await
            })?;
            let mut counters = read_counters(connection, &found.names)?;
            counters.retain(|(_, state)| state.expires() > now);
            if !counters.is_empty() {
                each(counters)?;
            }
            cursor = found.next;
        }
    }
    Ok(())
}

pub fn import(
    connection: &Arc<Connection>,
    mut counters: Vec<(Key, State)>,
    now: Millis,
) -> Result<(), StoreError> {
    counters.retain(|(_, state)| state.expires() > now);
    let set = |(key, state): &(Key, State)| Call {
        source: SET,
        hash: None,
        keys: vec![key_name(&connection.prefix, *key)],
        arguments: set_arguments(state, now),
    };
    for some in counters.chunks(KEYS_AT_ONCE) {
        call_each::<redis::Value>(connection, some.iter().map(set).collect())?;
    }
    Ok(())
}

/// A call for each key, since they may be in different slots.
fn call_each<T: FromRedisValue + Send + 'static>(
    connection: &Arc<Connection>,
    calls: Vec<Call<'static>>,
) -> Result<Vec<T>, StoreError> {
    connection.block_on(|connection| async move {
        Ok(try_join_all(calls.iter().map(|call| connection.link.send(call))).await?)
    })
}

fn read_counters(
    connection: &Arc<Connection>,
    names: &[Vec<u8>],
) -> Result<Vec<(Key, State)>, StoreError> {
    let get = |name: &Vec<u8>| Call {
        source: GET,
        hash: None,
        keys: vec![name.clone()],
        arguments: Vec::new(),
    };
    let values: Vec<Option<Vec<u8>>> = call_each(connection, names.iter().map(get).collect())?;
    let mut counters = Vec::new();
    for (name, value) in names.iter().zip(values) {
        // It may have expired since the scan.
        let Some(value) = value else { continue };
        let Some(counter) = key_of(&connection.prefix, name).zip(read_state(&value)) else {
            let name = String::from_utf8_lossy(name);
            return Err(unavailable(format!("{name} does not hold a counter")));
        };
        counters.push(counter);
    }
    Ok(counters)
}

/// Reads a counter as `lua/terms.lua` describes it.
fn read_state(mut stored: &[u8]) -> Option<State> {
    let value = rmpv::decode::read_value_ref(&mut stored).ok()?;
    let Field::List(list) = read_field(&value)? else {
        return None;
    };
    // All that can follow the array is the `true` that says so.
    State::from_fields(Fields {
        list,
        in_whole_units: !stored.is_empty(),
    })
}

fn read_field(value: &ValueRef<'_>) -> Option<Field> {
    Some(match value {
        ValueRef::Integer(number) => Field::Number(number.as_i64()?),
        ValueRef::String(text) => Field::Identity(text.as_bytes().try_into().ok()?),
        ValueRef::Array(list) => Field::List(list.iter().map(read_field).collect::<Option<_>>()?),
        _ => return None,
    })
}

/// What follows the key in the `SET` command for a state.
fn set_arguments(state: &State, now: Millis) -> Vec<Vec<u8>> {
    let Fields {
        list,
        in_whole_units,
    } = state.to_fields();
    let mut value = Vec::new();
    write_field(&Field::List(list), &mut value);
    if in_whole_units {
        value.push(rmp::Marker::True.to_u8());
    }
    match state.expires() {
        NEVER => vec![value],
        expires => vec![
            value,
            "PX".into(),
            (expires - now + GRACE).to_string().into(),
        ],
    }
}

fn write_field(field: &Field, out: &mut Vec<u8>) {
    // Writing to memory cannot fail.
    match field {
        Field::Number(number) => {
            let _ = rmp::encode::write_sint(out, *number);
        }
        // Redis reads no `bin`, so these bytes go as a string.
        Field::Identity(bytes) => {
            let _ = rmp::encode::write_str_len(out, bytes.len() as u32);
            out.extend(bytes);
        }
        Field::List(list) => {
            let _ = rmp::encode::write_array_len(out, list.len() as u32);
            for field in list {
                write_field(field, out);
            }
        }
    }
}
