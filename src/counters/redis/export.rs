//! Reads and writes Redis's counters whole, outside any decision.

use futures_util::future::try_join_all;
use redis::aio::MultiplexedConnection;
use rmpv::ValueRef;

use super::RedisStore;
use super::script::key_name;
use crate::limit::fields::{Field, Fields};
use crate::limit::{Millis, NEVER, SECOND, State};
use crate::store::connection::link::{Call, answered, unavailable};
use crate::store::{Key, Secret, StoreError};

const KEYS_AT_ONCE: usize = 200;
/// As in the script.
const GRACE: Millis = 10 * SECOND;

const GET: &str = "return redis.call('GET', KEYS[1])";
const SET: &str = "return redis.call('SET', KEYS[1], unpack(ARGV))";
const SET_SIGNING_KEY: &str = "return redis.call('HSET', KEYS[1], 'signing_key', ARGV[1])";

/// The next cursor, and some of one node's counters.
pub async fn scan(
    node: &mut MultiplexedConnection,
    prefix: &str,
    cursor: u64,
) -> Result<(u64, Vec<Vec<u8>>), StoreError> {
    let escaped: String = prefix.chars().flat_map(|c| ['\\', c]).collect();
    let mut scan = redis::cmd("SCAN");
    scan.arg(cursor)
        .arg("MATCH")
        .arg(format!("{escaped}{{????????}}*"));
    scan.arg("COUNT").arg(KEYS_AT_ONCE);
    let (next, mut names): (u64, Vec<Vec<u8>>) = answered(scan.query_async(node))
        .await
        .map_err(unavailable)?;
    names.retain(|name| key_of(prefix, name).is_some());
    Ok((next, names))
}

/// `None` for a journal, whose name has more than digits.
fn key_of(prefix: &str, name: &[u8]) -> Option<Key> {
    let (tag, rest) = name.strip_prefix(prefix.as_bytes())?.split_at_checked(10)?;
    let mut key = Key::default();
    hex::decode_to_slice([&tag[1..9], rest].concat(), &mut key.0.0)
        .ok()
        .map(|()| key)
}

fn read_field(value: &ValueRef<'_>) -> Option<Field> {
    Some(match value {
        ValueRef::Integer(number) => Field::Number(number.as_i64()?),
        ValueRef::String(text) => Field::Identity(text.as_bytes().try_into().ok()?),
        ValueRef::Array(list) => Field::List(list.iter().map(read_field).collect::<Option<_>>()?),
        _ => return None,
    })
}

fn read_state(mut stored: &[u8]) -> Option<State> {
    let value = rmpv::decode::read_value_ref(&mut stored).ok()?;
    let Field::List(list) = read_field(&value)? else {
        return None;
    };
    State::from_fields(Fields {
        list,
        in_whole_units: !stored.is_empty(),
    })
}

fn write_field(field: &Field, out: &mut Vec<u8>) {
    // Writing to memory cannot fail.
    match field {
        Field::Number(number) => _ = rmp::encode::write_sint(out, *number),
        // Redis reads no `bin`, so these bytes go as a string.
        Field::Identity(bytes) => {
            _ = rmp::encode::write_str_len(out, bytes.len() as u32);
            out.extend(bytes);
        }
        Field::List(list) => {
            _ = rmp::encode::write_array_len(out, list.len() as u32);
            list.iter().for_each(|field| write_field(field, out));
        }
    }
}

fn set_arguments(state: &State, now: Millis) -> Vec<Vec<u8>> {
    let Fields {
        list,
        in_whole_units,
    } = state.to_fields();
    let mut value = Vec::new();
    write_field(&Field::List(list), &mut value);
    value.extend(in_whole_units.then_some(rmp::Marker::True.to_u8()));
    match state.expires() {
        NEVER => vec![value],
        expires => vec![
            value,
            "PX".into(),
            (expires - now + GRACE).to_string().into(),
        ],
    }
}

impl RedisStore {
    fn call_each<T: redis::FromRedisValue + Send + 'static>(
        &self,
        calls: Vec<Call<'static>>,
    ) -> Result<Vec<T>, StoreError> {
        self.wait_for(|queues| async move {
            Ok(try_join_all(calls.iter().map(|call| queues.link.send(call))).await?)
        })
    }

    pub fn export_counters<E: From<StoreError>>(
        &self,
        mut each: impl FnMut(Vec<(Key, State)>) -> Result<(), E>,
    ) -> Result<(), E> {
        for node in self.queues.link.connections()? {
            let mut cursor = Some(0);
            while let Some(from) = cursor {
                let mut node = node.clone();
                let (next, names) =
                    self.wait_for(
                        |queues| async move { scan(&mut node, &queues.prefix, from).await },
                    )?;
                each(self.read_counters(&names)?)?;
                cursor = Some(next).filter(|next| *next != 0);
            }
        }
        Ok(())
    }

    fn read_counters(&self, names: &[Vec<u8>]) -> Result<Vec<(Key, State)>, StoreError> {
        let get = |name: &Vec<u8>| Call {
            source: GET,
            hash: None,
            keys: vec![name.clone()],
            arguments: Vec::new(),
        };
        let values: Vec<Option<Vec<u8>>> = self.call_each(names.iter().map(get).collect())?;
        let read = |(name, value): (&Vec<u8>, Option<Vec<u8>>)| {
            let counter = key_of(&self.queues.prefix, name).zip(read_state(&value?));
            let name = String::from_utf8_lossy(name);
            Some(counter.ok_or_else(|| unavailable(format!("{name} does not hold a counter"))))
        };
        names.iter().zip(values).filter_map(read).collect()
    }

    pub fn import_counters(
        &self,
        counters: &[(Key, State)],
        now: Millis,
    ) -> Result<(), StoreError> {
        let set = |(key, state): &(Key, State)| Call {
            source: SET,
            hash: None,
            keys: vec![key_name(&self.queues.prefix, *key)],
            arguments: set_arguments(state, now),
        };
        counters.chunks(KEYS_AT_ONCE).try_for_each(|some| {
            self.call_each::<redis::Value>(some.iter().map(set).collect())
                .map(drop)
        })
    }

    pub fn import_signing_key(&self, key: Secret) -> Result<(), StoreError> {
        let keys = vec![self.shared_key("meta")];
        let arguments = vec![key.into()];
        let call = Call {
            source: SET_SIGNING_KEY,
            hash: None,
            keys,
            arguments,
        };
        self.call_each::<i64>(vec![call]).map(drop)
    }
}
