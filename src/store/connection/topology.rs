//! Finds out what is behind an address, with commands that a restricted user may run.

use redis::aio::MultiplexedConnection;
use redis::{FromRedisValue, RedisResult, Value};

pub const LAST_SLOT: u16 = 16383;

/// The slots after those of the range before, up to `last`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct SlotRange {
    pub last: u16,
    /// Of the primary that has them.
    pub address: String,
}

/// What a server says that it is.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Kind {
    /// It says that it is one server, as some sharded services do too.
    Standalone,
    Cluster,
    /// It does not say, so it may spread the keys over any number of servers.
    #[default]
    Proxy,
}

/// Some proxies close the connection at this question. Fails only for a read-only replica.
pub async fn kind(connection: &mut MultiplexedConnection) -> Result<Kind, String> {
    let fields: Vec<String> = match redis::cmd("HELLO")
        .arg(2)
        .query_async::<Vec<Value>>(connection)
        .await
    {
        Ok(values) => values
            .iter()
            .map(|value| String::from_redis_value_ref(value).unwrap_or_default())
            .collect(),
        // Redis before version 6 has no HELLO.
        Err(_) => {
            let info: String = redis::cmd("INFO")
                .query_async(connection)
                .await
                .unwrap_or_default();
            let pairs = info.lines().filter_map(|line| line.trim().split_once(':'));
            pairs
                .flat_map(|(name, value)| [name.trim_start_matches("redis_").into(), value.into()])
                .collect()
        }
    };
    let field = |name: &str| {
        fields
            .as_chunks()
            .0
            .iter()
            .find(|[own, _]| own == name)
            .map(|[_, value]| value.as_str())
    };
    match (field("mode"), field("role")) {
        (Some("cluster"), _) => Ok(Kind::Cluster),
        (_, Some("replica" | "slave")) => Err("it is a read-only replica".into()),
        (Some("standalone"), _) => Ok(Kind::Standalone),
        _ => Ok(Kind::Proxy),
    }
}

/// Asks the node of a Cluster that is at `address`.
pub async fn ranges(
    connection: &mut MultiplexedConnection,
    address: &str,
) -> RedisResult<Vec<SlotRange>> {
    let slots: Vec<Vec<Value>> = redis::cmd("CLUSTER")
        .arg("SLOTS")
        .query_async(connection)
        .await?;
    let mut ranges: Vec<SlotRange> = slots
        .iter()
        .filter_map(|range| slot_range(range, address))
        .collect();
    ranges.sort();
    Ok(ranges)
}

/// Reads one entry of `CLUSTER SLOTS`: the first slot, the last, the primary, and then replicas.
fn slot_range(entry: &[Value], asked: &str) -> Option<SlotRange> {
    let [_, Value::Int(last), Value::Array(primary), ..] = entry else {
        return None;
    };
    let [host, Value::Int(port), ..] = &primary[..] else {
        return None;
    };
    let host = String::from_redis_value_ref(host).unwrap_or_default();
    Some(SlotRange {
        last: (*last).try_into().ok()?,
        address: with_host_of(&format!("{host}:{port}"), asked),
    })
}

/// A node leaves the host out to mean the one that it was reached at.
pub fn with_host_of(address: &str, asked: &str) -> String {
    // An IPv6 address may start with a colon too.
    let lacks_host = address.starts_with(':') && address.matches(':').count() == 1;
    match asked.rsplit_once(':') {
        Some((host, _)) if lacks_host => format!("{host}{address}"),
        _ => address.into(),
    }
}

/// The address of the primary that a sentinel knows by `name`.
pub async fn primary(
    sentinel: &mut MultiplexedConnection,
    name: &str,
) -> RedisResult<Option<String>> {
    let primary: Option<(String, u16)> = redis::cmd("SENTINEL")
        .arg("get-master-addr-by-name")
        .arg(name)
        .query_async(sentinel)
        .await?;
    Ok(primary.map(|(host, port)| format!("{host}:{port}")))
}

/// As a Cluster works it out, for a key that has a hash tag.
pub fn slot_of(key: &[u8]) -> u16 {
    let tag = key.split(|byte| b"{}".contains(byte)).nth(1).unwrap_or(key);
    crc16::State::<crc16::XMODEM>::calculate(tag) & LAST_SLOT
}
