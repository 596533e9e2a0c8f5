//! Work that is cut short, which the interface gives no way to bring about.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::block_in_place;

use super::PagedLedger;
use super::values::{Item, Job, Leases, MemoryValues, RedisValues, ValueStore};
use crate::backend::testing::Redis;
use crate::clock::Clock;
use crate::ledger::tests::{START, report, retentions, spend};
use crate::ledger::{Journal, Ledger, StreamOptions};
use crate::store::StoreError;
use crate::store::connection::{Connection, FORMAT, RedisOptions};
use crate::telemetry::Metrics;

/// As when a replica dies after writing pages, and before writing the head.
#[test]
fn posting_again_adds_nothing() {
    let journal = Arc::<Journal>::default();
    let values = Arc::new(MemoryValues::new(journal.clone()));
    let ledger = PagedLedger::new(
        values.clone(),
        StreamOptions::default(),
        Clock::manual(START),
        Metrics::default(),
    );
    ledger.set_retentions(retentions());
    spend(&journal, "key=a", START, 1);
    ledger.publish_now().unwrap();
    let head = values.read(&["head".into()]).unwrap().remove(0).unwrap();
    report(&ledger).unwrap();
    let lease = ledger.leases.take(Job::Upkeep, Duration::ZERO).unwrap();
    lease.write(vec![Item::put("head".into(), head)]).unwrap();
    drop(lease);
    spend(&journal, "key=a", START, 1);
    assert_eq!(report(&ledger).unwrap(), ["key=a: 2 for 2+0"]);
}

async fn leases_on(redis: &Redis) -> Leases {
    let options = RedisOptions {
        url: redis.url(),
        prefix: "p:".into(),
        ..RedisOptions::default()
    };
    let connection = Connection::new(&options).unwrap();
    connection.link.refresh().await.unwrap();
    connection.record_heartbeat(START, FORMAT.into());
    Leases::new(Arc::new(RedisValues::new(
        connection.into(),
        Arc::default(),
    )))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lease_that_has_passed_to_another_replica_writes_nothing() {
    let redis = Redis::start("");
    let slow = leases_on(&redis).await;
    let other = leases_on(&redis).await;
    block_in_place(|| {
        let lapsing = slow.take(Job::Upkeep, Duration::ZERO).unwrap();
        assert!(other.take(Job::Upkeep, Duration::ZERO).is_err());
        // Dates the lease back to 1970, so that it has lapsed.
        let stored = redis.run("HGET p:{ledger}leases keeping");
        let token = &stored.lines().nth(1).unwrap()[..16];
        redis.run(&format!("HSET p:{{ledger}}leases keeping {token}1"));
        let _taken = other.take(Job::Upkeep, Duration::ZERO).unwrap();
        assert_eq!(
            lapsing.write(vec![Item::put("x".into(), vec![1])]),
            Err(StoreError::Busy)
        );
    });
}
