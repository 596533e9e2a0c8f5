//! The ledger equals what was charged, on bad days.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::Value as Json;
use tokio::sync::RwLock;
use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;
use weir::internal::v1::{self, ledger_record::Kind, weir_client::WeirClient};

use crate::support::receiver::receiver;
use crate::support::weir::{WEBHOOK_SECRET, decide_request};
use crate::support::{ADMIN_TOKEN, Redis, Weir, eventually, free_port, signal, write};

const POLICY: &str = "
domain: d
attributes: { key: {} }
measures: { rows: { estimate: 100 } }
ledger: true
limits: { life: { kind: allowance, by: key, limit: 1_000_000 } }
defaults: { cost: 0.000001 + rows / 7 }
";
const KEYS: usize = 12;

/// In millionths, by subject.
type Costs = BTreeMap<String, i64>;

/// Reads a decimal as millionths, exactly.
fn micros(decimal: &str) -> i64 {
    let (whole, fraction) = decimal.split_once('.').unwrap_or((decimal, ""));
    format!("{whole}{fraction:0<6}").parse().unwrap()
}

fn sum(records: impl IntoIterator<Item = (String, i64)>) -> Costs {
    let mut costs = Costs::new();
    for (subject, cost) in records {
        *costs.entry(subject).or_default() += cost;
    }
    costs
}

fn cost_of(row: &Json) -> (String, i64) {
    (
        row["subject"].as_str().unwrap().into(),
        micros(row["cost"].as_str().unwrap()),
    )
}

/// What the ledger's report says.
fn reported(weir: &Weir) -> Costs {
    sum(weir
        .lines("report d --from 2020-01 --format jsonl")
        .iter()
        .map(cost_of))
}

/// What the limits' counters say.
fn counted(weir: &Weir) -> Costs {
    let used = |key| {
        (
            format!("key={key}"),
            (weir.used(&format!("d key={key}"), "life") * 1e6).round() as i64,
        )
    };
    (0..KEYS).map(used).filter(|(_, used)| *used > 0).collect()
}

/// Decides and settles one request, and returns its subject and its cost.
async fn spend(
    client: &mut WeirClient<Channel>,
    number: usize,
) -> Result<(String, i64), tonic::Status> {
    let subject = format!("key={}", number % KEYS);
    let receipt = client
        .decide(decide_request(&format!("d {subject}")))
        .await?
        .into_inner()
        .receipt;
    let measures = [("rows".into(), number as u64 % 211)].into();
    let settled = client
        .settle(v1::SettleRequest {
            domain: "d".into(),
            receipt,
            status: 200,
            measures,
            ..Default::default()
        })
        .await?;
    Ok((subject, micros(&settled.get_ref().cost)))
}

/// Follows the ledger's stream into `seen`. It dies every so often, and half of the time before it
/// has kept its cursor.
async fn consume(addresses: Vec<String>, seen: Arc<Mutex<BTreeMap<String, (String, i64)>>>) {
    let mut cursor = String::new();
    for (life, address) in addresses.iter().cycle().enumerate() {
        let read = async {
            let request = v1::ReadLedgerRequest {
                cursor: cursor.clone(),
                follow: true,
                ..Default::default()
            };
            let mut request = tonic::Request::new(request);
            request.metadata_mut().insert(
                "authorization",
                format!("Bearer {ADMIN_TOKEN}").parse().unwrap(),
            );
            let mut client = WeirClient::connect(format!("http://{address}"))
                .await
                .ok()?;
            let mut updates = client.read_ledger(request).await.ok()?.into_inner();
            while let Some(update) = updates.message().await.ok()? {
                for record in update.records {
                    let Some(Kind::Usage(usage)) = record.kind else {
                        panic!()
                    };
                    let own = (record.subject, micros(&usage.cost));
                    assert!(
                        seen.lock()
                            .unwrap()
                            .insert(record.id, own.clone())
                            .is_none_or(|old| old == own)
                    );
                }
                if life % 2 == 0 {
                    cursor = update.cursor;
                }
            }
            Some(())
        };
        let _ = timeout(Duration::from_millis(400), read).await;
        sleep(Duration::from_millis(50)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_report_the_stream_and_the_deliveries_equal_the_charges() {
    let folder = tempfile::tempdir().unwrap();
    let redis = Redis::start("");
    // The number of attempts, and the events by their ids.
    let delivered = Arc::new(Mutex::new((0, BTreeMap::new())));
    let kept = delivered.clone();
    let webhook = receiver(move |post| {
        let (attempts, events) = &mut *kept.lock().unwrap();
        *attempts += 1;
        // It fails before it has kept them, or dies after.
        if *attempts % 4 == 1 {
            return Some(500);
        }
        for event in serde_json::from_slice::<Vec<Json>>(&post.body).unwrap() {
            events.insert(event["id"].to_string(), cost_of(&event["data"]));
        }
        (*attempts % 4 != 3).then_some(200)
    });
    let policy = write(&folder, "d.yaml", POLICY);
    let url = redis.url();
    let webhook = format!("http://{webhook}/");
    let addresses: Vec<_> = (0..3)
        .map(|_| format!("127.0.0.1:{}", free_port()))
        .collect();
    let start = |address: &String| {
        let line = format!(
            "--policy {policy} --redis {url} --grpc-addr {address} --admin-token {ADMIN_TOKEN} --webhook-url {webhook} --webhook-secret {WEBHOOK_SECRET}"
        );
        Weir::start(&line.split(' ').collect::<Vec<_>>())
    };
    let mut replicas: Vec<_> = addresses.iter().map(start).collect();
    let streamed = Arc::new(Mutex::new(BTreeMap::new()));
    let consumer = tokio::spawn(consume(addresses.clone(), streamed.clone()));

    // As a load balancer would, a restart takes its replica out first.
    let in_service = Arc::new([const { RwLock::const_new(()) }; 3]);
    let is_over = Arc::new(AtomicBool::new(false));
    let callers: Vec<_> = (0..6)
        .map(|caller| {
            let address = addresses[caller % 3].clone();
            let in_service = in_service.clone();
            let is_over = is_over.clone();
            tokio::spawn(async move {
                let mut spent = Vec::new();
                while !is_over.load(Relaxed) {
                    let _in_service = in_service[caller % 3].read().await;
                    let mut client = WeirClient::connect(format!("http://{address}"))
                        .await
                        .unwrap();
                    for _ in 0..10 {
                        spent.push(spend(&mut client, spent.len() * 7 + caller).await.unwrap());
                    }
                }
                spent
            })
        })
        .collect();
    for turn in 0..6 {
        sleep(Duration::from_millis(600)).await;
        if turn == 3 {
            signal(&redis.process, "STOP");
            block_in_place(|| replicas[0].await_log("answering without Redis"));
            sleep(Duration::from_millis(1200)).await;
            signal(&redis.process, "CONT");
        }
        let _out = in_service[turn % 3].write().await;
        block_in_place(|| {
            assert!(replicas.remove(0).terminate().success());
            replicas.push(start(&addresses[turn % 3]));
        });
    }
    is_over.store(true, Relaxed);
    let spent = futures_util::future::try_join_all(callers)
        .await
        .unwrap()
        .concat();
    assert!(spent.len() > 200, "{}", spent.len());
    let charged = sum(spent);

    block_in_place(|| {
        let equals = |what, costs: &dyn Fn() -> Costs| {
            eventually(what, || (costs() == charged).then_some(()))
        };
        equals("the counters agree", &|| counted(&replicas[0]));
        equals("the report agrees", &|| reported(&replicas[1]));
        equals("the stream agrees", &|| {
            sum(streamed.lock().unwrap().values().cloned())
        });
        equals("the deliveries agree", &|| {
            sum(delivered.lock().unwrap().1.values().cloned())
        });
    });
    assert!(!consumer.is_finished() && delivered.lock().unwrap().0 > 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn on_disk_the_ledger_agrees_with_the_counters_after_any_crash() {
    let folder = tempfile::tempdir().unwrap();
    let policy = write(&folder, "d.yaml", POLICY);
    let data = folder.path().join("data");
    let start = || {
        Weir::start(&[
            "--policy",
            &policy,
            "--data-dir",
            data.to_str().unwrap(),
            "--admin-token",
            ADMIN_TOKEN,
        ])
    };
    let mut weir = start();
    let mut before = 0;
    // The lengths differ, so that the kills fall at different points between two saves.
    for life in [1100, 1230, 1370, 1510] {
        for caller in 0..8 {
            let mut client = weir.client().await;
            tokio::spawn(async move {
                let mut number = caller;
                while spend(&mut client, number).await.is_ok() {
                    number += 5;
                }
            });
        }
        sleep(Duration::from_millis(life)).await;
        block_in_place(|| reported(&weir));
        sleep(Duration::from_millis(life - 500)).await;
        drop(weir);
        weir = start();
        let costs = reported(&weir);
        assert_eq!(costs, counted(&weir));
        assert!(std::mem::replace(&mut before, costs.values().sum()) < before);
    }
    let (subject, cost) = spend(&mut weir.client().await, 1).await.unwrap();
    let expected = reported(&weir)[&subject] + cost;
    spend(&mut weir.client().await, 1).await.unwrap();
    assert!(weir.terminate().success());
    assert_eq!(
        reported(&start())[&subject],
        expected,
        "SIGTERM loses nothing"
    );
}

#[test]
fn a_dead_receiver_shows_and_holds_nothing_up() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", silent.local_addr().unwrap());
    let weir = Weir::start(&[
        "--policy",
        "policies/saas.yaml",
        "--webhook-url",
        &url,
        "--webhook-secret",
        WEBHOOK_SECRET,
    ]);
    weir.ask("saas api_key=k endpoint=/a");
    let waiting = silent.accept().unwrap();
    assert_eq!(weir.ask("saas api_key=k endpoint=/a")["allowed"], true);
    drop((silent, waiting));
    weir.await_log("delivery is failing");
    let health = weir.get("/healthcheck");
    assert!(
        health.status == 200 && health.body.contains("\ndelivery: "),
        "{health:?}"
    );
    eventually("the lag shows", || {
        (weir.metric("weir_delivery_lag_seconds") > 0.0).then_some(())
    });
    assert!(weir.terminate().success());
}
