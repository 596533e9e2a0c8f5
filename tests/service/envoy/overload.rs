//! An overload slows traffic down and never makes it free, and a decision that Envoy has stopped
//! waiting for is not charged.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use crate::support::envoy::{Envoy, back_end, generated};
use crate::support::{ADMIN_TOKEN, Redis, Weir, eventually, free_port, http, write};

/// Its plans never change, so neither do the prices below.
const RELEASE: &str = "tests/fixtures/release-0.2";
/// What a narrow link carries in each millisecond, at most. Each crowd below sends so much that its
/// last message waits longer than Envoy's timeout of five seconds, however fast the machine is.
const BYTES_IN_A_MILLISECOND: usize = 4000;
const SMALL_PROMPT: &str = r#"{"model": "large", "max_tokens": 1000}"#;

/// One of the release's plans, with this choice for `on_unreachable`.
fn plan(folder: &tempfile::TempDir, domain: &str, on_unreachable: &str) -> String {
    let text = fs::read_to_string(format!("{RELEASE}/policies/{domain}.yaml")).unwrap();
    let text = format!("{text}\non_unreachable: {on_unreachable}\n");
    write(folder, "policy.yaml", text)
}

fn serve(policy: &str, flags: &[&str]) -> Weir {
    Weir::start(&[&["--policy", policy, "--admin-token", ADMIN_TOKEN], flags].concat())
}

/// Starts Envoy on the generated configuration, with a narrow link between it and Weir.
fn overloaded_envoy(policy: &str, weir: &Weir) -> Envoy {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let link = listener.local_addr().unwrap().to_string();
    let target = weir.grpc.clone();
    thread::spawn(move || {
        for envoy in listener.incoming().flatten() {
            let Ok(weir) = TcpStream::connect(&target) else {
                return;
            };
            carry_slowly(envoy.try_clone().unwrap(), weir.try_clone().unwrap());
            carry_slowly(weir, envoy);
        }
    });
    let address = format!("127.0.0.1:{}", free_port());
    let upstream = back_end();
    let flags = [
        "--listen",
        &address,
        "--upstream",
        &upstream,
        "--grpc-addr",
        &link,
    ];
    Envoy::run(&generated(policy, &[], &flags), &address)
}

fn carry_slowly(mut from: TcpStream, mut to: TcpStream) {
    to.set_nodelay(true).unwrap();
    thread::spawn(move || {
        let mut buffer = [0; 10 * BYTES_IN_A_MILLISECOND];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            if to.write_all(&buffer[..length]).is_err() {
                break;
            }
            thread::sleep(Duration::from_millis(
                (length / BYTES_IN_A_MILLISECOND) as u64,
            ));
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}

/// Runs `customer` for each number below `count`, all at once.
fn crowd(count: usize, customer: impl Fn(usize) + Sync) {
    thread::scope(|scope| {
        for number in 0..count {
            let customer = &customer;
            scope.spawn(move || customer(number));
        }
    });
}

/// Posts `body` with this key. The back end sends it back in the `manner` of its `x-echo`.
fn post(envoy: &Envoy, path: &str, key: &str, manner: &str, body: &str) -> http::Response {
    let key = format!("x-api-key: {key}");
    let manner = format!("x-echo: {manner}");
    let headers = [key.as_bytes(), manner.as_bytes()];
    http::send(&envoy.address, &format!("POST {path}"), &headers, body)
}

/// A response's body without the framing of its chunks. It must have no line break of its own.
fn content(response: &http::Response) -> String {
    if response.header("transfer-encoding").is_empty() {
        return response.body.clone();
    }
    response.body.split("\r\n").skip(1).step_by(2).collect()
}

fn a_crowd_of_downloads_is_whole_and_paid_for(on_unreachable: &str) {
    let folder = tempfile::tempdir().unwrap();
    let policy = plan(&folder, "credits", on_unreachable);
    let weir = serve(&policy, &[]);
    let envoy = overloaded_envoy(&policy, &weir);
    let rows = format!(r#"{{"data": [{}]}}"#, ["10"; 100_000].join(","));
    crowd(120, |number| {
        // Envoy holds a response that declares its length, and streams one that does not.
        let manner = ["whole", "chunked"][number % 2];
        let response = post(&envoy, "/v1/candles", &format!("k{number}"), manner, &rows);
        assert_eq!(response.status, 200);
        assert!(content(&response) == rows, "the body is not whole");
    });
    weir.await_metric("weir_receipts_total accepted", 120.0);
    for number in 0..120 {
        let subject = format!("credits api_key=k{number}");
        assert_eq!(weir.used(&subject, "credits"), 200_010.0);
    }
}

#[test]
fn no_download_of_a_crowd_is_free() {
    a_crowd_of_downloads_is_whole_and_paid_for("allow");
}

#[test]
fn no_download_of_a_crowd_is_cut_short() {
    a_crowd_of_downloads_is_whole_and_paid_for("deny");
}

#[test]
fn every_upload_of_a_crowd_is_refused_and_small_requests_are_served() {
    let folder = tempfile::tempdir().unwrap();
    let policy = plan(&folder, "llm", "allow");
    let weir = serve(&policy, &[]);
    let envoy = overloaded_envoy(&policy, &weir);
    // This is more tokens than the model may have in a minute.
    let upload = format!(
        r#"{{"model": "large", "input": "{}"}}"#,
        "x".repeat(200_000)
    );
    crowd(220, |number| {
        let is_small = number % 11 == 0;
        let body = if is_small { SMALL_PROMPT } else { &upload };
        let response = post(&envoy, "/v1/messages", &format!("k{number}"), "whole", body);
        assert_eq!(response.status, if is_small { 200 } else { 400 });
    });
    assert_eq!(weir.metric("weir_decisions_total"), 220.0);
}

/// Starts a request to the LLM plan, and keeps back its body. That is to be [`SMALL_PROMPT`].
fn begin_prompt(envoy: &Envoy, key: &str) -> TcpStream {
    let mut client = TcpStream::connect(&envoy.address).unwrap();
    let length = SMALL_PROMPT.len();
    let headers = format!("host: api\r\nx-api-key: {key}\r\ncontent-length: {length}\r\n");
    write!(client, "POST /v1/messages HTTP/1.1\r\n{headers}\r\n").unwrap();
    client
}

/// Sends the body for [`begin_prompt`], and returns the response's status.
fn finish_prompt(mut client: TcpStream) -> u16 {
    client.write_all(SMALL_PROMPT.as_bytes()).unwrap();
    let mut start = [0; "HTTP/1.1 200".len()];
    client.read_exact(&mut start).unwrap();
    let status = &start["HTTP/1.1 ".len()..];
    str::from_utf8(status).unwrap().parse().unwrap()
}

/// Stops Weir while one request has only its body to send and another has not begun. Both must get
/// `status`, and neither may be charged.
fn assert_a_stall_is_free(weir: &Weir, envoy: &Envoy, status: u16) {
    let ask = |key: &str| post(envoy, "/v1/messages", key, "whole", SMALL_PROMPT).status;
    let half_sent = begin_prompt(envoy, "stalled");
    // By the time that this is answered, Weir has asked for the other's body.
    assert_eq!(ask("before"), 200);
    weir.freeze();
    thread::scope(|scope| {
        scope.spawn(|| assert_eq!(finish_prompt(half_sent), status));
        assert_eq!(ask("stalled"), status);
    });
    weir.signal("CONT");
    assert_eq!(ask("after"), 200);

    assert_eq!(weir.metric("weir_decisions_total"), 2.0);
    weir.await_metric("weir_receipts_total", 2.0);
    for limit in ["requests", "tokens", "budget"] {
        assert_eq!(weir.used("llm api_key=stalled model=large", limit), 0.0);
    }
    let rows = eventually("both served requests are in the ledger", || {
        let rows = weir.lines("report llm --format jsonl");
        (rows.len() >= 2).then_some(rows)
    });
    assert_eq!(rows.len(), 2, "{rows:?}");
}

#[test]
fn a_stall_under_deny_gives_503_and_costs_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let policy = plan(&folder, "llm", "deny");
    let weir = serve(&policy, &[]);
    let envoy = Envoy::start(&policy, &[&weir], &[]);
    assert_a_stall_is_free(&weir, &envoy, 503);
}

/// There each call has a timeout of its own, and the plan lets a request pass after it.
#[test]
fn a_stall_costs_nothing_on_the_last_releases_configuration() {
    let weir = serve(&format!("{RELEASE}/policies/llm.yaml"), &[]);
    let envoy = Envoy::released(RELEASE, "llm", &weir);
    assert_a_stall_is_free(&weir, &envoy, 200);
    assert_eq!(weir.metric("weir_requests_refused_total incomplete"), 2.0);
}

#[test]
fn a_client_that_leaves_while_redis_is_slow_pays_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let redis = Redis::start("");
    let policy = plan(&folder, "credits", "deny");
    let weir = serve(&policy, &["--redis", &redis.url()]);
    let envoy = Envoy::start(&policy, &[&weir], &[]);
    redis.run("CLIENT PAUSE 60000 WRITE");
    let client = http::open(&envoy.address, "GET /v1/status", &[b"x-api-key: k"], "");
    // Weir waits a second for Redis, and then this replica decides by itself.
    thread::sleep(Duration::from_millis(100));
    drop(client);
    weir.await_metric("weir_requests_refused_total incomplete", 1.0);
    redis.run("CLIENT UNPAUSE");

    // A call to Redis waits behind what is owed for the same counter.
    weir.await_metric("weir_store_healthy", 1.0);
    assert_eq!(post(&envoy, "/v1/status", "k", "whole", "").status, 200);
    eventually("only the second request is charged", || {
        (weir.used("credits api_key=k", "credits") == 10.0).then_some(())
    });
    assert_eq!(weir.metric("weir_decisions_total"), 1.0);
}

#[test]
fn a_client_that_leaves_after_its_decision_pays() {
    let folder = tempfile::tempdir().unwrap();
    let policy = plan(&folder, "credits", "deny");
    let weir = serve(&policy, &[]);
    let envoy = Envoy::start(&policy, &[&weir], &[]);
    let headers = [&b"x-api-key: k"[..], b"x-hang: 1"];
    let client = http::open(&envoy.address, "GET /v1/candles", &headers, "");
    weir.await_metric("weir_decisions_total", 1.0);
    drop(client);
    weir.await_metric("weir_receipts_total accepted", 1.0);
    assert_eq!(weir.used("credits api_key=k", "credits"), 10.0);
}
