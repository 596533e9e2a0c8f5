//! The ledger, on a fake clock.

use std::collections::BTreeMap;

use tokio::task::block_in_place;

use super::*;
use crate::ledger::StreamOptions;
use crate::ledger::{
    LedgerError, Line, Query, Record, SharedTransaction, Sums, parse_time, this_month,
};
use crate::limit::{DAY, HOUR, MINUTE, wide_decimal};
use crate::policy::Name;
use crate::telemetry::Measured;

pub const POLICY: &str = "
domain: d
attributes:
  key: {}
  model: { values: [small, 'a,b=c'], default: small }
  tier: { values: [free, pro], default: free }
  units: { type: decimal, default: 1 }
  metered: { type: boolean, default: false }
measures: { rows: { estimate: 10 } }
overrides: { key: { listed: { tier: free } } }
ledger: { dimensions: [model], max_subjects: 20, keep_hours: 2d, keep_days: 40d }
limits:
  credits: { kind: balance, by: key, limit: 100, per: month, overage: 20, thresholds: [80%, 100%] }
routes:
  metered: { when: metered, cost: rows / 4 }
  flat: { cost: units }
";

/// An engine on `backend` that keeps a ledger.
pub async fn keeping(backend: &TestBackend, name: &str, policy: &str) -> Engine {
    keeping_in(backend.options(name), policy).await
}

async fn keeping_in(stores: StoreOptions, policy: &str) -> Engine {
    let engine = EngineOptions {
        keeps_ledger: true,
        ..EngineOptions::default()
    };
    connected(
        Policies::parse(policy).unwrap(),
        stores,
        Options {
            engine,
            ..Options::default()
        },
    )
    .await
}

impl Engine {
    /// Every row of a report as sorted lines. It reads three at a time, so that paging is tested
    /// too.
    fn try_report(&self, by: &str, from: Millis, to: Millis) -> Result<Vec<String>, LedgerError> {
        let by: Vec<_> = by.split(',').map(String::from).collect();
        let mut query = Query {
            domain: "d".into(),
            from,
            to,
            by: usage::grouping(self, "d", &by).unwrap(),
            subject: None,
            page_size: 3,
            page_token: String::new(),
            is_exact: true,
        };
        let mut lines = Vec::new();
        loop {
            let page = block_in_place(|| self.stores.ledger.report(&query))?;
            lines.extend(page.rows.into_iter().map(|(row, sums)| {
                let start = row
                    .start
                    .map(|start| format!("+{}h", (start - START) / HOUR));
                let group = [
                    row.subject,
                    start.unwrap_or_default(),
                    row.route,
                    row.dimensions,
                ];
                let group: Vec<_> = group.into_iter().filter(|own| !own.is_empty()).collect();
                format!("{}: {}", group.join(" "), describe(&sums))
            }));
            query.page_token = page.next_page_token;
            if query.page_token.is_empty() {
                lines.sort();
                return Ok(lines);
            }
        }
    }

    /// The report on the 60 days from the start.
    pub fn report(&self, by: &str) -> Vec<String> {
        self.try_report(by, START, START + 60 * DAY).unwrap()
    }

    /// The records by their ids, and the cursor after them.
    pub fn records(&self, cursor: &str) -> Result<(BTreeMap<String, String>, String), LedgerError> {
        let view = |chunk: &crate::ledger::Chunk<Name>| -> Vec<_> {
            let line = |record: &Record<Name>| match record {
                Record::Usage(line, sums) => format!("{}: {}", line.subject, describe(sums)),
                Record::Alert(alert) => format!("{} at {}%", alert.subject, alert.percent),
            };
            let records = chunk.records.iter().enumerate();
            records
                .map(|(index, record)| (chunk.record_id(index), line(record)))
                .collect()
        };
        block_in_place(|| {
            self.stores.ledger.publish_now()?;
            let mut all = BTreeMap::new();
            let mut cursor = cursor.to_owned();
            loop {
                let reading = self.stores.ledger.read(&cursor)?;
                for (id, line) in reading.chunks.iter().flat_map(view) {
                    assert_eq!(all.insert(id, line), None, "a record came twice");
                }
                cursor = reading.cursor;
                if reading.is_caught_up {
                    return Ok((all, cursor));
                }
            }
        })
    }

    /// The thresholds that have been raised, sorted.
    fn alerts(&self) -> Vec<String> {
        let lines = self.records("").unwrap().0.into_values();
        let mut alerts: Vec<_> = lines.filter(|line| line.ends_with('%')).collect();
        alerts.sort();
        alerts
    }

    /// Does what a server's background task would do for the ledger.
    fn run_upkeep(&self) {
        block_in_place(|| {
            self.stores.ledger.deposit().unwrap();
            self.stores.ledger.upkeep().unwrap();
        });
    }
}

/// Writes sums as `7 for 2+1`: the cost, and the requests allowed and refused. Any overage and
/// measures follow.
fn describe(sums: &Sums) -> String {
    let mut text = format!(
        "{} for {}+{}",
        wide_decimal(sums.cost),
        sums.allowed,
        sums.refused
    );
    if sums.overage != 0 {
        text += &format!(" over {}", wide_decimal(sums.overage));
    }
    for measured in &sums.measures {
        text += &format!(" {} {}", measured.name, wide_decimal(measured.millionths));
    }
    text
}

#[tokio::test(flavor = "multi_thread")]
async fn every_store_sums_by_subject_route_time_and_dimension() {
    for backend in TestBackend::all() {
        let engine = keeping(&backend, "sums", POLICY).await;
        engine.advance(HOUR - MINUTE);
        let metered = engine.ask("d key=a metered=true").await;
        engine.ask("d key=a units=0.000001 model=a,b=c").await;
        engine
            .decide(&Request {
                dry_run: true,
                ..request("d key=a")
            })
            .await;
        let (before, cursor) = engine.records("").unwrap();
        engine.advance(2 * MINUTE);
        engine.respond(&metered, Some(200), Some(3)).await;
        engine.respond(&metered, Some(200), Some(3)).await;
        let late = engine.records(&cursor).unwrap().0;
        assert_eq!(
            Vec::from_iter(late.values()),
            ["key=a: -1.75 for 0+0 rows 3"]
        );
        assert!(
            before
                .iter()
                .all(|(id, line)| engine.records("").unwrap().0[id] == *line)
        );

        engine.advance(DAY);
        assert_eq!(
            engine.statuses("d key=b units=55", 3).await,
            [200, 200, 429]
        );
        assert_eq!(
            engine.report("subject"),
            [
                "key=a: 0.750001 for 2+0 rows 3",
                "key=b: 110 for 2+1 over 10"
            ]
        );
        assert_eq!(
            engine.report("hour"),
            ["+0h: 0.750001 for 2+0 rows 3", "+25h: 110 for 2+1 over 10"]
        );
        assert_eq!(
            engine.report("day,Model,route"),
            [
                "+0h flat model=a%2Cb%3Dc: 0.000001 for 1+0",
                "+0h metered model=small: 0.75 for 1+0 rows 3",
                "+24h flat model=small: 110 for 2+1 over 10",
            ]
        );
        let part = engine
            .try_report("month", START + HOUR, START + 26 * HOUR)
            .unwrap();
        assert_eq!(part, ["+0h: 110 for 2+1 over 10"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_store_keeps_decimal_measures_exactly() {
    for backend in TestBackend::all() {
        let engine = keeping(&backend, "decimal", POLICY).await;
        let line = Line {
            domain: "d",
            hour: START,
            subject: "key=a",
            route: "metered",
            dimensions: "",
        };
        let sums = Sums {
            measures: vec![Measured {
                name: "usd".into(),
                millionths: 420,
                is_decimal: true,
            }],
            ..Sums::default()
        };
        for total in ["0.00042", "0.00084"] {
            SharedTransaction::begin(&engine.stores.journal).add(&line, false, &sums);
            let expected = format!("key=a: 0 for 0+0 usd {total}");
            assert_eq!(engine.report("subject"), [expected]);
        }
        let records = engine.records("").unwrap().0;
        assert_eq!(
            Vec::from_iter(records.values()),
            ["key=a: 0 for 0+0 usd 0.00042"; 2]
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn reports_match_a_naive_sum_whenever_the_ledger_is_kept() {
    let engine = keeping(&TestBackend::Memory, "", POLICY).await;
    let mut random = fastrand::Rng::with_seed(1);
    let mut charged = Vec::new();
    for _ in 0..1500 {
        engine.advance(random.i64(0..3 * MINUTE));
        let key = random.u8(0..15);
        let units = random.i64(0..3_000_000);
        let decision = engine
            .ask(&format!(
                "d key={key} units={}",
                crate::limit::decimal(units)
            ))
            .await;
        charged.push((
            engine.clock.now(),
            key,
            decision.cost,
            decision.is_allowed(),
        ));
        if random.u8(0..10) == 0 {
            engine.run_upkeep();
        }
    }
    for (from, to) in [(0, 48), (5, 24), (24, 30), (7, 9), (23, 72)] {
        let range = START + from * HOUR..START + to * HOUR;
        let mut sums = BTreeMap::<u8, Sums>::new();
        for &(_, key, cost, is_allowed) in charged.iter().filter(|(at, ..)| range.contains(at)) {
            let allowed = is_allowed.into();
            let refused = (!is_allowed).into();
            sums.entry(key).or_default().add(&Sums {
                cost: cost.into(),
                allowed,
                refused,
                ..Sums::default()
            });
        }
        let mut expected: Vec<_> = sums
            .iter()
            .map(|(key, sums)| format!("key={key}: {}", describe(sums)))
            .collect();
        expected.sort();
        let report = engine
            .try_report("subject", range.start, range.end)
            .unwrap();
        let report: Vec<_> = report
            .iter()
            .map(|line| line.split(" over").next().unwrap())
            .collect();
        assert_eq!(report, expected, "{from} to {to}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn made_up_keys_take_no_customers_row() {
    let engine = keeping(&TestBackend::Memory, "", POLICY).await;
    for _ in 0..2 {
        engine.ask("d key=regular").await;
        engine.run_upkeep();
        engine.advance(HOUR);
    }
    for day in 0..2 {
        for key in 0..500 {
            engine.ask(&format!("d key=made-up-{day}-{key}")).await;
        }
        for customer in ["regular", "listed", "paying tier=pro"] {
            engine.ask(&format!("d key={customer}")).await;
        }
        engine.run_upkeep();
        engine.advance(DAY);
        engine.run_upkeep();
    }
    let report = engine.report("subject");
    let (made_up, rest): (Vec<_>, Vec<_>) =
        report.iter().partition(|line| line.contains("made-up"));
    assert_eq!(
        made_up.len(),
        2 * 19,
        "those who came once make room the next day"
    );
    assert_eq!(
        rest,
        [
            "(others): 962 for 962+0",
            "key=listed: 2 for 2+0",
            "key=paying: 2 for 2+0",
            "key=regular: 4 for 4+0"
        ]
    );
    engine.assert_metric("weir_ledger_overflow_total{domain=\"d\"} 962");

    let strict = keeping(
        &TestBackend::Memory,
        "",
        &POLICY.replace("key: {}", "key: { known_only: true }"),
    )
    .await;
    strict.ask("d key=guess").await;
    assert_eq!(strict.report("subject"), ["(others): 0 for 0+1"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_threshold_is_raised_once_in_a_period_over_all_replicas() {
    let backend = TestBackend::Redis(vec![crate::backend::testing::Redis::start("")]);
    let replicas = [
        keeping(&backend, "p", POLICY).await,
        keeping(&backend, "p", POLICY).await,
    ];
    replicas[0].ask("d key=a units=79").await;
    let estimated = replicas[0].ask("d key=a metered=true").await;
    replicas[0].respond(&estimated, Some(200), Some(0)).await;
    assert_eq!(replicas[0].alerts(), [""; 0], "a reservation is no use");
    for replica in replicas.iter().cycle().take(4) {
        replica.ask("d key=a").await;
        assert_eq!(replica.alerts(), ["key=a at 80%"]);
    }
    assert_eq!(replicas[1].ask("d key=a units=50").await.status, 429);
    assert_eq!(replicas[1].alerts(), ["key=a at 100%", "key=a at 80%"]);
    replicas[0].advance(31 * DAY);
    replicas[0].ask("d key=a units=80").await;
    assert_eq!(
        replicas[0].alerts(),
        ["key=a at 100%", "key=a at 80%", "key=a at 80%"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_past_its_retention_goes_and_says_so() {
    for backend in TestBackend::all() {
        let engine = keeping(&backend, "old", POLICY).await;
        let (_, start) = engine.records("").unwrap();
        engine.ask("d key=a").await;
        let (_, after_first) = engine.records("").unwrap();
        engine.run_upkeep();
        engine.advance(8 * DAY);
        engine.ask("d key=a").await;
        engine.run_upkeep();
        assert!(matches!(engine.records(&start), Err(LedgerError::Gone(_))));
        assert!(matches!(
            engine.records("0123-4"),
            Err(LedgerError::Gone(_))
        ));
        assert!(matches!(
            engine.records("yesterday"),
            Err(LedgerError::Invalid(_))
        ));
        assert_eq!(engine.records(&after_first).unwrap().0.len(), 1);
        let hours = engine
            .try_report("hour", START, START + 9 * DAY)
            .unwrap_err()
            .to_string();
        assert!(
            hours.starts_with("hours before 2026-03-01T01:00:00Z"),
            "{hours}"
        );
        assert_eq!(engine.report("day"), ["+0h: 1 for 1+0", "+192h: 1 for 1+0"]);

        engine.advance(50 * DAY);
        engine.run_upkeep();
        assert!(matches!(
            engine.try_report("day", START, START + DAY),
            Err(LedgerError::Gone(_))
        ));
        if let TestBackend::Redis(nodes) = &backend {
            let keys: Vec<_> = nodes.iter().flat_map(|node| node.keys()).collect();
            assert!(
                !keys
                    .iter()
                    .any(|key| key.contains("page/") || key.contains("chunk/")),
                "{keys:?}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn records_wait_for_their_delivery_as_long_as_there_is_room() {
    let stream = StreamOptions {
        most_records: 3,
        is_delivered: true,
        ..Default::default()
    };
    let engine = keeping_in(
        StoreOptions {
            stream,
            ..StoreOptions::default()
        },
        POLICY,
    )
    .await;
    let add = async |days: i64| {
        engine.advance(days * DAY + HOUR);
        engine.ask("d key=a").await;
        engine.run_upkeep();
        engine.records("").unwrap().0.len()
    };
    assert_eq!([add(0).await, add(10).await], [1, 2]);
    let lease = engine.stores.ledger.lease_delivery().unwrap();
    lease.mark_delivered(0).unwrap();
    assert_eq!([add(0).await, add(0).await, add(0).await], [2, 3, 3]);
    engine.assert_metric("weir_records_undelivered_total 1");
    assert_eq!(engine.report("subject"), ["key=a: 5 for 5+0"]);
}

#[test]
fn times_are_read_as_people_write_them() {
    for text in [
        "2026-03",
        "2026-03-01",
        "2026-03-01T00:00:00Z",
        " 2026-02-28T16:00-08:00",
        "2026-03-01 00:00",
        "1772323200",
    ] {
        assert_eq!(parse_time(text), Ok(START), "{text}");
    }
    assert!(
        ["2026", "20260301", "March", "2026-02-30"]
            .iter()
            .all(|text| parse_time(text).is_err())
    );
    assert_eq!(this_month(START - 1), (START - 28 * DAY, START));
    assert_eq!(this_month(START), (START, START + 31 * DAY));
}

#[test]
fn a_policy_says_what_is_wrong_with_its_ledger() {
    for (old, new, message) in [
        ("[model]", "[key]", "a dimension is a boolean"),
        ("80%", "0.8", "expected a whole percentage"),
        ("2d,", "5m,", "`keep_hours` is at least 1h"),
        ("ledger: {", "#", "need `ledger: true`"),
    ] {
        let error = Policies::parse(&POLICY.replace(old, new))
            .err()
            .unwrap()
            .to_string();
        assert!(error.contains(message), "{error}");
    }
}
