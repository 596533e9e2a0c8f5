//! One suite for every back end of the ledger. It uses nothing but the interface.

use std::collections::BTreeMap;

use tokio::runtime::Handle;
use tokio::task::block_in_place;

use super::*;
use crate::backend::Stores;
use crate::backend::testing::{TestBackend, connect};
use crate::clock::Clock;
use crate::digest::Digest;
use crate::limit::{DAY, HOUR, Millis, UNIT, wide_decimal};
use crate::policy::Retention;
use crate::store::StoreError;

/// 2026-03-01T00:00:00Z
pub const START: Millis = 1_772_323_200_000;

pub fn retentions() -> BTreeMap<crate::policy::Name, Retention> {
    let retention = Retention {
        hours: 2 * DAY,
        days: 40 * DAY,
        max_subjects: 1000,
    };
    [("d".into(), retention)].into()
}

/// One request that cost `units`.
pub fn spend(journal: &Journal, subject: &str, hour: Millis, units: i64) {
    let line = Line {
        domain: "d",
        hour,
        subject,
        route: "r",
        dimensions: "",
    };
    let sums = Sums {
        cost: (units * UNIT).into(),
        allowed: 1,
        ..Sums::default()
    };
    SharedTransaction::begin(journal).add(&line, false, &sums);
}

fn describe(subject: &str, sums: &Sums) -> String {
    format!(
        "{subject}: {} for {}+{}",
        wide_decimal(sums.cost),
        sums.allowed,
        sums.refused
    )
}

/// By subject, for the 60 days from the start, read two rows at a time.
fn by_subject() -> Query {
    Query {
        domain: "d".into(),
        from: START,
        to: START + 60 * DAY,
        by: Grouping {
            subject: true,
            ..Grouping::default()
        },
        subject: None,
        page_size: 2,
        page_token: String::new(),
        is_exact: true,
    }
}

/// Every page of [`by_subject`].
pub fn report(ledger: &dyn Ledger) -> Result<Vec<String>, LedgerError> {
    let mut query = by_subject();
    let mut lines = Vec::new();
    loop {
        let page = ledger.report(&query)?;
        lines.extend(
            page.rows
                .iter()
                .map(|(row, sums)| describe(&row.subject, sums)),
        );
        if page.next_page_token.is_empty() {
            lines.sort();
            return Ok(lines);
        }
        query.page_token = page.next_page_token;
    }
}

/// One process with its stores. Its methods block.
struct Replica {
    stores: Stores,
    clock: Clock,
}

impl Replica {
    fn start(backend: &TestBackend, name: &str) -> Self {
        let clock = Clock::manual(START);
        let stores = Handle::current().block_on(connect(&backend.options(name), &clock));
        stores.ledger.set_retentions(retentions());
        Self { stores, clock }
    }

    fn ledger(&self) -> &dyn Ledger {
        &*self.stores.ledger
    }

    fn spend(&self, subject: &str, units: i64) {
        spend(&self.stores.journal, subject, self.clock.now(), units);
    }

    fn raise_alert(&self) {
        let id = Digest::of(b"alert");
        SharedTransaction::begin(&self.stores.journal).alert(id, || Alert {
            id,
            domain: "d".into(),
            subject: "key=a".into(),
            is_listed: false,
            limit: "credits".into(),
            percent: 80,
            used: 80,
            capacity: 100,
            time: START,
            period_end: START + DAY,
        });
    }

    /// Every record after `cursor`, in order. Publishes nothing.
    fn records(&self, cursor: &str) -> Result<Vec<String>, LedgerError> {
        let mut cursor = cursor.to_owned();
        let mut lines = Vec::new();
        loop {
            let reading = self.ledger().read(&cursor)?;
            for record in reading.chunks.iter().flat_map(|chunk| &chunk.records) {
                lines.push(match record {
                    Record::Usage(line, sums) => describe(&line.subject, sums),
                    Record::Alert(alert) => format!("{} at {}%", alert.subject, alert.percent),
                });
            }
            if reading.is_caught_up {
                return Ok(lines);
            }
            cursor = reading.cursor;
        }
    }

    fn deposit_and_keep_up(&self) {
        self.ledger().deposit().unwrap();
        self.ledger().upkeep().unwrap();
    }
}

fn usage_becomes_records_and_reports_once(backend: &TestBackend) {
    let replica = Replica::start(backend, "once");
    replica.spend("key=a", 2);
    replica.spend("key=a", 3);
    assert_eq!(replica.records("").unwrap(), [""; 0]);
    replica.deposit_and_keep_up();
    replica.deposit_and_keep_up();
    assert_eq!(replica.records("").unwrap(), ["key=a: 5 for 2+0"]);

    let cursor = replica.ledger().end().unwrap();
    replica.clock.set(START + HOUR);
    for subject in ["key=a", "key=b", "key=c"] {
        replica.spend(subject, -1);
    }
    replica.ledger().publish_now().unwrap();
    assert_eq!(replica.records(&cursor).unwrap().len(), 3);
    assert_eq!(
        report(replica.ledger()).unwrap(),
        ["key=a: 4 for 3+0", "key=b: -1 for 1+0", "key=c: -1 for 1+0"]
    );
    assert!(matches!(
        replica.records("yesterday"),
        Err(LedgerError::Invalid(_))
    ));
}

fn records_are_delivered_in_order_by_one_holder_of_the_lease(backend: &TestBackend) {
    let replica = Replica::start(backend, "delivery");
    let ledger = replica.ledger();
    for units in [1, 2] {
        replica.spend("key=a", units);
        ledger.publish_now().unwrap();
    }
    let lease = ledger.lease_delivery().unwrap();
    assert!(matches!(
        ledger.lease_delivery(),
        Err(LedgerError::Store(StoreError::Busy))
    ));
    for units in [1, 2] {
        let next = ledger.undelivered().unwrap().unwrap();
        let again = ledger.undelivered().unwrap().unwrap();
        assert_eq!(next.chunk.record_id(0), again.chunk.record_id(0));
        assert!(
            matches!(&next.chunk.records[..], [Record::Usage(_, sums)] if sums.cost == (units * UNIT).into())
        );
        lease.renew().unwrap();
        lease.mark_delivered(next.position).unwrap();
    }
    assert!(ledger.undelivered().unwrap().is_none());
    drop(lease);
    assert!(ledger.lease_delivery().is_ok());
}

fn what_is_past_its_time_is_gone_and_never_zero(backend: &TestBackend) {
    let replica = Replica::start(backend, "old");
    let cursor = replica.ledger().end().unwrap();
    replica.spend("key=a", 1);
    replica.deposit_and_keep_up();
    replica.clock.set(START + 8 * DAY);
    replica.deposit_and_keep_up();
    assert!(matches!(
        replica.records(&cursor),
        Err(LedgerError::Gone(_))
    ));
    assert_eq!(report(replica.ledger()).unwrap(), ["key=a: 1 for 1+0"]);
    replica.clock.set(START + 50 * DAY);
    replica.deposit_and_keep_up();
    assert!(matches!(
        report(replica.ledger()),
        Err(LedgerError::Gone(_))
    ));
}

fn a_deposit_outlasts_its_replica_and_an_alert_is_raised_once(backend: &TestBackend) {
    let first = Replica::start(backend, "restart");
    let is_durable = first.stores.ledger.is_durable();
    first.spend("key=a", 1);
    first.raise_alert();
    first.ledger().deposit().unwrap();
    drop(first);

    let second = Replica::start(backend, "restart");
    second.spend("key=a", 10);
    second.raise_alert();
    second.ledger().publish_now().unwrap();
    let usage = if is_durable {
        "key=a: 11 for 2+0"
    } else {
        "key=a: 10 for 1+0"
    };
    assert_eq!(second.records("").unwrap(), [usage, "key=a at 80%"]);
}

fn an_export_moves_records_sums_and_cursors(backend: &TestBackend) {
    let source = Replica::start(backend, "source");
    source.spend("key=a", 1);
    source.ledger().publish_now().unwrap();
    let cursor = source.ledger().end().unwrap();
    source.spend("key=b", 2);
    let mut pieces = Vec::new();
    let mut keep = |piece| {
        pieces.push(piece);
        Ok(())
    };
    source.ledger().export(&mut keep).unwrap();

    let target = Replica::start(backend, "target");
    assert!(!target.ledger().has_imported(7).unwrap());
    let mut pieces = pieces.into_iter();
    assert_eq!(
        target
            .ledger()
            .import(7, &mut || Ok(pieces.next()))
            .unwrap(),
        2
    );
    assert!(target.ledger().has_imported(7).unwrap());
    assert_eq!(target.records(&cursor).unwrap(), ["key=b: 2 for 1+0"]);
    assert_eq!(
        report(target.ledger()).unwrap(),
        ["key=a: 1 for 1+0", "key=b: 2 for 1+0"]
    );
}

fn only_so_many_unlisted_subjects_get_rows_of_their_own(backend: &TestBackend) {
    let replica = Replica::start(backend, "others");
    let mut retentions = retentions();
    retentions.get_mut("d").unwrap().max_subjects = 1;
    replica.ledger().set_retentions(retentions);
    replica.spend("key=first", 1);
    replica.ledger().publish_now().unwrap();
    replica.spend("key=second", 10);
    replica.spend("key=third", 100);
    replica.spend("key=first", 1);
    let listed = Line {
        domain: "d",
        hour: START,
        subject: "key=listed",
        route: "r",
        dimensions: "",
    };
    let refusal = Sums {
        refused: 1,
        ..Sums::default()
    };
    SharedTransaction::begin(&replica.stores.journal).add(&listed, true, &refusal);
    assert_eq!(
        report(replica.ledger()).unwrap(),
        [
            "(others): 110 for 2+0",
            "key=first: 2 for 2+0",
            "key=listed: 0 for 0+1"
        ]
    );
}

fn a_report_covers_whole_hours(backend: &TestBackend) {
    let replica = Replica::start(backend, "hours");
    replica.spend("key=a", 1);
    replica.clock.set(START + 2 * HOUR);
    let rows_between = |from, to| {
        let page = replica.ledger().report(&Query {
            from,
            to,
            ..by_subject()
        });
        page.map(|page| page.rows.len())
    };
    assert_eq!(rows_between(START, START + HOUR).unwrap(), 1);
    assert_eq!(rows_between(START + HOUR, START + 2 * HOUR).unwrap(), 0);
    assert!(matches!(
        rows_between(START + 1, START + HOUR),
        Err(LedgerError::Invalid(_))
    ));
    assert!(matches!(
        rows_between(START, START + HOUR + 1),
        Err(LedgerError::Invalid(_))
    ));
}

#[tokio::test(flavor = "multi_thread")]
async fn every_store_passes_the_suite() {
    block_in_place(|| {
        for backend in TestBackend::all() {
            usage_becomes_records_and_reports_once(&backend);
            records_are_delivered_in_order_by_one_holder_of_the_lease(&backend);
            what_is_past_its_time_is_gone_and_never_zero(&backend);
            a_deposit_outlasts_its_replica_and_an_alert_is_raised_once(&backend);
            an_export_moves_records_sums_and_cursors(&backend);
            only_so_many_unlisted_subjects_get_rows_of_their_own(&backend);
            a_report_covers_whole_hours(&backend);
        }
    });
}
