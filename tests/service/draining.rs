//! A replica that is told to stop while Envoy has streams open on it.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::ExitStatus;

use serde_json::json;
use weir::internal::v1;

use crate::support::envoy::{Envoy, generated};
use crate::support::{Redis, Weir, eventually, free_port, http, write};

const LLM: &str = "policies/llm.yaml";
const WAITING: &str = "waiting for open streams";
const CUT: &str = "did not end in time";
const CHAT: &str = r#"{"model": "large", "stream": true, "max_tokens": 32000,
    "stream_options": {"include_usage": true}, "messages": [{"role": "user", "content": "Hi"}]}"#;
const FIRST_EVENT: &str = "data: {\"choices\": [{\"delta\": {\"content\": \"Hello\"}}]}\n\n";
const LAST_EVENTS: &str = "data: {\"choices\": [], \"usage\": {\"prompt_tokens\": 5000, \
    \"completion_tokens\": 4000}}\n\ndata: [DONE]\n\n";
/// What the usage in [`LAST_EVENTS`] costs.
const DOLLARS: f64 = 0.075;

/// Envoy, in front of a back end whose part the test plays.
struct Provider {
    envoy: Envoy,
    listener: TcpListener,
}

/// Both ends of a response that has begun.
struct Stream {
    client: TcpStream,
    back_end: TcpStream,
}

#[track_caller]
fn read_until(stream: &mut TcpStream, end: &str) {
    let mut seen = Vec::new();
    while !seen.ends_with(end.as_bytes()) {
        let mut byte = [0];
        if let Err(error) = stream.read_exact(&mut byte) {
            panic!("{error} after {}", String::from_utf8_lossy(&seen));
        }
        seen.extend(byte);
    }
}

fn chunk(text: &str) -> String {
    format!("{:x}\r\n{text}\r\n", text.len())
}

impl Provider {
    fn start(policy: &str, replicas: &[&Weir]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let upstream = listener.local_addr().unwrap().to_string();
        let address = format!("127.0.0.1:{}", free_port());
        let flags = ["--listen", &address, "--upstream", &upstream];
        let envoy = Envoy::run(&generated(policy, replicas, &flags), &address);
        Self { envoy, listener }
    }

    /// Takes the next request, and answers with `start`.
    fn answer(&self, start: &str) -> TcpStream {
        let (mut back_end, _) = eventually("a request comes", || self.listener.accept().ok());
        back_end.set_nonblocking(false).unwrap();
        read_until(&mut back_end, "\r\n\r\n");
        back_end.write_all(start.as_bytes()).unwrap();
        back_end
    }

    /// Starts a chat, and reads its first event.
    fn open(&self, key: &str) -> Stream {
        let key = format!("x-api-key: {key}");
        let line = "POST /v1/chat/completions";
        let mut client = http::open(&self.envoy.address, line, &[key.as_bytes()], CHAT);
        let head = "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-type: text/event-stream\r\n\
            transfer-encoding: chunked\r\n\r\n";
        let back_end = self.answer(&format!("{head}{}", chunk(FIRST_EVENT)));
        read_until(&mut client, "Hello");
        Stream { client, back_end }
    }
}

impl Stream {
    /// Sends the rest, and checks that the client gets it all.
    fn finish(mut self) {
        write!(self.back_end, "{}{}", chunk(LAST_EVENTS), chunk("")).unwrap();
        read_until(&mut self.client, "[DONE]");
        read_until(&mut self.client, "\r\n0\r\n\r\n");
    }
}

#[track_caller]
fn await_exit(weir: &mut Weir) -> ExitStatus {
    eventually("it has stopped", || weir.process.0.try_wait().unwrap())
}

fn spent(weir: &Weir, key: &str) -> f64 {
    weir.used(&format!("llm api_key={key}"), "budget")
}

fn decisions(weir: &Weir) -> f64 {
    weir.metric("weir_decisions_total")
}

#[test]
fn a_stream_outlasts_sigterm_and_pays_its_real_usage_while_another_replica_takes_over() {
    let redis = Redis::start("");
    let start = || Weir::start(&["--policy", "policies", "--redis", &redis.url()]);
    let mut old = start();
    let mut other = start();
    let provider = Provider::start(LLM, &[&old, &other]);
    let stream = provider.open("long");
    if decisions(&old) == 0.0 {
        std::mem::swap(&mut old, &mut other);
    }

    old.signal("TERM");
    old.await_log(WAITING);
    assert!(old.log().contains(r#""streams":1,"seconds_left":600"#));
    assert_eq!(old.get("/healthcheck").status, 503);
    let decision = old.ask("credits api_key=k endpoint=/v1/candles rows_requested=500");
    let settle =
        json!({ "domain": "credits", "receipt": decision["receipt"], "measures": { "rows": 100 } });
    assert_eq!(other.post("/v1/settle", &settle).status, 200);
    assert_eq!(old.used("credits api_key=k", "credits"), 210.0);
    // Envoy takes turns between replicas until it has seen the health check fail.
    let mut chats = 0;
    eventually("new requests go to the other replica", || {
        let before = decisions(&other);
        for _ in 0..4 {
            chats += 1;
            provider.open(&format!("short{chats}")).finish();
        }
        (decisions(&other) == before + 4.0).then_some(())
    });

    stream.finish();
    assert!(await_exit(&mut old).success());
    assert!(!old.log().contains(CUT), "{}", old.log());
    assert_eq!(spent(&other, "long"), DOLLARS);
    for chat in 1..=chats {
        assert_eq!(spent(&other, &format!("short{chat}")), DOLLARS);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn subscriptions_on_one_connection_do_not_cut_the_wait_for_a_last_stream_short() {
    let redis = Redis::start("");
    let flags = ["--policy", LLM, "--redis", &redis.url()];
    // Equal timeouts leave no time for a lull, so an open stream is one of the last moment.
    let timeouts = ["--shutdown-timeout", "1m", "--stream-drain-timeout", "1m"];
    let mut weir = Weir::start(&[flags, timeouts].concat());
    let provider = Provider::start(LLM, &[&weir]);
    let stream = provider.open("last");
    let mut client = weir.client().await;
    let mut subscriptions = Vec::new();
    for _ in 0..4 {
        let request = v1::WatchUsageRequest::default();
        subscriptions.push(client.watch_usage(request).await.unwrap());
    }

    weir.signal("TERM");
    eventually("its port is closed", || {
        TcpStream::connect(&weir.grpc).err()
    });
    // Real time, in which a replica that did not wait would settle the stream.
    std::thread::sleep(std::time::Duration::from_millis(500));
    stream.finish();
    assert!(await_exit(&mut weir).success());
    assert_eq!(spent(&Weir::start(&flags), "last"), DOLLARS);
}

#[test]
fn the_only_replica_goes_on_deciding_until_its_streams_end() {
    let data = tempfile::tempdir().unwrap();
    let flags = ["--policy", LLM, "--data-dir", data.path().to_str().unwrap()];
    let mut weir = Weir::start(&flags);
    let provider = Provider::start(LLM, &[&weir]);
    let early = provider.open("early");

    weir.signal("TERM");
    weir.await_log(WAITING);
    // Real time, in which Envoy's health checks fail. It shows that in no other way.
    std::thread::sleep(std::time::Duration::from_millis(1500));
    let late = provider.open("late");
    early.finish();
    provider.open("later").finish();
    late.finish();
    assert!(await_exit(&mut weir).success());
    assert!(!weir.log().contains(CUT), "{}", weir.log());

    let next = Weir::start(&flags);
    for key in ["early", "late", "later"] {
        assert_eq!(spent(&next, key), DOLLARS, "{key}");
    }
}

#[test]
fn a_second_signal_or_the_timeout_settles_what_is_open_and_saves() {
    for (timeout, second_signal) in [("10m", Some("TERM")), ("10m", Some("INT")), ("1s", None)] {
        let data = tempfile::tempdir().unwrap();
        let flags = ["--policy", LLM, "--data-dir", data.path().to_str().unwrap()];
        let timeouts = [
            "--shutdown-timeout",
            "300ms",
            "--stream-drain-timeout",
            timeout,
        ];
        let mut weir = Weir::start(&[flags, timeouts].concat());
        let provider = Provider::start(LLM, &[&weir]);
        let mut stream = provider.open("k");
        write!(stream.back_end, "{}", chunk(LAST_EVENTS)).unwrap();
        read_until(&mut stream.client, "[DONE]");

        weir.signal("TERM");
        weir.await_log(WAITING);
        if let Some(signal) = second_signal {
            weir.signal(signal);
        }
        assert!(await_exit(&mut weir).success());
        weir.await_log(CUT);
        assert_eq!(spent(&Weir::start(&flags), "k"), DOLLARS);
    }
}

#[test]
fn a_websocket_is_settled_and_goes_on_without_the_replica() {
    let policy = "
domain: d
on_unreachable: deny
attributes: { key: { from: header x-api-key } }
measures: { tokens: { from: body usage.tokens, estimate: '1000' } }
limits: { life: { kind: allowance, by: key, limit: 1_000_000 } }
defaults: { cost: 'response.status == 101 ? 7 : tokens' }";
    let folder = tempfile::tempdir().unwrap();
    let policy = write(&folder, "policy.yaml", policy);
    let data = folder.path().join("data").display().to_string();
    let flags = ["--policy", &policy, "--data-dir", &data];
    let mut weir = Weir::start(&flags);
    let provider = Provider::start(&policy, &[&weir]);
    let upgrade = "connection: upgrade\r\nupgrade: websocket\r\n\r\n";
    let mut client = TcpStream::connect(&provider.envoy.address).unwrap();
    write!(
        client,
        "GET / HTTP/1.1\r\nhost: api\r\nx-api-key: k\r\n{upgrade}"
    )
    .unwrap();
    let mut back_end = provider.answer(&format!("HTTP/1.1 101 X\r\n{upgrade}"));
    read_until(&mut client, "\r\n\r\n");

    weir.signal("TERM");
    assert!(await_exit(&mut weir).success());
    assert!(!weir.log().contains(CUT), "{}", weir.log());
    client.write_all(b"ping").unwrap();
    read_until(&mut back_end, "ping");
    back_end.write_all(b"pong").unwrap();
    read_until(&mut client, "pong");
    assert_eq!(Weir::start(&flags).used("d key=k", "life"), 7.0);
}

#[test]
fn with_nothing_owed_a_redis_that_is_away_is_no_failure() {
    let mut redis = Redis::start("");
    let mut weir = Weir::start(&["--policy", LLM, "--redis", &redis.url()]);
    redis.crash(|| {
        weir.await_metric("weir_store_healthy", 0.0);
        weir.signal("TERM");
        assert!(await_exit(&mut weir).success(), "{}", weir.log());
    });
}
