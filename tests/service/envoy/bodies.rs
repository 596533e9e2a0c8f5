//! Behind a real Envoy, prices come from what the client and the back end really send.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::support::envoy::{Envoy, Gateway, add_filter, back_end, generated};
use crate::support::{Weir, eventually, free_port, http, write};

fn orders(count: usize) -> String {
    json!({ "orders": vec![json!({}); count] }).to_string()
}

#[test]
fn a_batch_counts_as_the_orders_that_it_has() {
    let gateway = Gateway::start("exchange");
    let place = |headers: &[&str], body: &str| {
        gateway
            .send(
                "POST /spot/orders/place?batch_size=1",
                "demo-trader",
                headers,
                body,
            )
            .status
    };
    assert_eq!(place(&[], &orders(80)), 200);
    assert_eq!(
        gateway.weir.used("exchange account=demo", "open_orders"),
        80.0
    );
    assert_eq!(gateway.weir.metric("weir_cost_charged_total place"), 3.0);
    assert_eq!(place(&["x-status: 422"], &orders(5)), 422);
    gateway
        .weir
        .await_metric("weir_receipts_total accepted", 2.0);

    let deep = format!("{}{}", "[".repeat(200), "]".repeat(200));
    let huge = " ".repeat(5 << 20);
    assert_eq!(
        [place(&[], "{"), place(&[], &deep), place(&[], &huge)],
        [400, 400, 413]
    );
    assert_eq!(place(&["content-encoding: gzip"], &orders(9)), 400);
    assert_eq!(
        place(&["connection: upgrade", "upgrade: websocket"], &orders(9)),
        400
    );
    assert_eq!(
        gateway.weir.used("exchange account=demo", "open_orders"),
        80.0
    );
    // A route that needs no body takes any.
    assert_eq!(
        gateway.send("POST /spot/upload", "k", &[], &huge).status,
        200
    );
}

#[test]
fn a_chunked_body_is_priced_and_bounded_too() {
    let gateway = Gateway::start("exchange");
    let place = |body: &str| {
        let mut stream = TcpStream::connect(&gateway.address).unwrap();
        let head = "POST /spot/orders/place HTTP/1.1\r\nhost: t\r\nx-api-key: demo-trader\r\ntransfer-encoding: chunked";
        let _ = write!(
            stream,
            "{head}\r\n\r\n{:x}\r\n{body}\r\n0\r\n\r\n",
            body.len()
        );
        let mut status = [0; 12];
        stream.read_exact(&mut status).unwrap();
        String::from_utf8_lossy(&status[9..]).into_owned()
    };
    let padded = |size: usize| orders(7) + &" ".repeat(size);
    assert_eq!(
        [place(&padded(3 << 20)), place(&padded(4 << 20))],
        ["200", "413"]
    );
    assert_eq!(
        gateway.weir.used("exchange account=demo", "open_orders"),
        7.0
    );
}

#[tokio::test]
async fn a_request_with_trailers_and_no_body_is_decided() {
    let gateway = Gateway::start("json-rpc");
    let socket = tokio::net::TcpStream::connect(&gateway.address)
        .await
        .unwrap();
    let (mut client, connection) = h2::client::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    let request = ::http::Request::post("http://api/v2/k").body(()).unwrap();
    let (response, mut body) = client.send_request(request, false).unwrap();
    body.send_trailers(
        [("a".parse().unwrap(), "b".parse().unwrap())]
            .into_iter()
            .collect(),
    )
    .unwrap();
    assert_eq!(response.await.unwrap().status(), 400);
}

#[test]
fn a_bearer_token_is_one_key_however_it_is_written() {
    let policy = "
domain: d
attributes:
  key: { secret: true, from: [bearer, header x-api-key] }
  tags: { type: integer, default: 0, from: count header x-tags }
limits: { all: { kind: allowance, by: key, limit: 100 } }
defaults: { cost: 1 + tags }";
    // A policy that reads the body goes through ext_proc instead of the rate-limit filter.
    let needs_body = policy.replace(
        "from: count header x-tags",
        "from: [count header x-tags, count body]",
    );
    for gateway in [Gateway::on_policy(policy), Gateway::on_policy(&needs_body)] {
        let status = |headers: &[&[u8]]| http::send(&gateway.address, "GET /", headers, "").status;
        assert_eq!(status(&[b"authorization: Bearer KEY"]), 200);
        assert_eq!(
            status(&[
                b"Authorization: bearer   KEY",
                b"x-tags: a, b",
                b"x-tags: c"
            ]),
            200
        );
        assert_eq!(
            status(&[b"x-api-key: KEY", b"authorization: Basic eDp5"]),
            200
        );
        assert_eq!(
            status(&[b"authorization: Bearer KEY", b"x-api-key: other"]),
            400
        );
        assert_eq!(
            status(&[b"authorization: Bearer KEY", b"authorization: Bearer other"]),
            400
        );
        assert_eq!(status(&[b"authorization: Bearer caf\xe9"]), 200);
        assert_eq!(
            (
                gateway.weir.used("d key=KEY", "all"),
                gateway.weir.metric("weir_decisions_total")
            ),
            (6.0, 6.0)
        );
    }
}

#[test]
fn rows_are_counted_however_the_response_comes() {
    let gateway = Gateway::start("credits");
    let rows = |padding: usize| {
        json!({ "note": "é".repeat(padding), "data": vec![[1, 2]; 100] }).to_string()
    };
    // The headers are final only where the response is known to be small enough to hold back.
    for (turn, (manner, padding, shown)) in [
        ("whole", 0, "210"),
        ("gzip", 0, "210"),
        ("chunked", 0, "1010"),
        ("whole", 1 << 20, "1010"),
    ]
    .into_iter()
    .enumerate()
    {
        let response = gateway.send(
            "POST /v1/candles?limit=500",
            "k",
            &[&format!("x-echo: {manner}")],
            &rows(padding),
        );
        assert_eq!(
            (response.status, &*response.header("x-credits-used")),
            (200, shown),
            "{manner}"
        );
        assert_eq!(
            gateway.weir.used("credits api_key=k", "credits"),
            210.0 * (turn + 1) as f64,
            "{manner}"
        );
    }
    let seen = gateway
        .call("GET /v1/candles", "k", &["accept-encoding: br"])
        .body;
    assert!(seen.contains("accept-encoding: identity") && !seen.contains(": br"));
}

#[test]
fn a_stream_that_did_not_ask_for_usage_is_made_to() {
    let gateway = Gateway::start("llm");
    let seen = |body: &str| {
        gateway
            .send("POST /v1/chat/completions", "k", &["x-echo: whole"], body)
            .body
    };
    // The response comes in chunks, since hiding an event could change its length.
    let rewritten = seen(
        r#"{"model": "small", "stream": true, "n": 1.0, "stream_options": {"Include_Usage": false, "a": 1}}"#,
    );
    assert_eq!(
        rewritten.lines().nth(1).unwrap(),
        r#"{"model":"small","stream":true,"n":1.0,"stream_options":{"a":1,"include_usage":true}}"#
    );
    let asking = r#"{"model": "small", "stream": true, "stream_options": {"include_usage": true}}"#;
    assert_eq!(seen(asking), asking);
    assert_eq!(seen(r#"{"model": "small"}"#), r#"{"model": "small"}"#);
}

const STREAMS: &str = "
domain: d
attributes: { key: { from: header x-api-key } }
measures: { tokens: { from: body usage.tokens, estimate: '1000' } }
limits:
  tokens: { kind: allowance, by: key, limit: 1_000_000_000 }
  open: { kind: in_flight, by: key, limit: 2 }
defaults: { cost: tokens }";

/// Has the back end stream `events` and then hang. Returns once the response has reached `until`.
fn open_stream(address: &str, events: &str, until: &str) -> TcpStream {
    let headers: [&[u8]; 2] = [b"x-api-key: k", b"x-echo: chunked endless events"];
    let mut stream = http::open(address, "POST /", &headers, events);
    let mut seen = Vec::new();
    while !seen.ends_with(until.as_bytes()) {
        let mut byte = [0];
        stream.read_exact(&mut byte).unwrap();
        seen.extend(byte);
    }
    stream
}

#[test]
fn a_stream_that_is_cut_off_is_settled_once_with_the_last_values_seen() {
    let gateway = Gateway::on_policy(STREAMS);
    let events = "data: {\"usage\": {\"tokens\": 5}}\n\ndata: {\"usage\": {\"tokens\": 70}}\n\n: $";
    drop(open_stream(&gateway.address, events, "$"));
    gateway.weir.await_metric("weir_receipts_total", 1.0);
    assert_eq!(gateway.weir.used("d key=k", "tokens"), 70.0);

    // The second has seen no usage, so it keeps its estimate of 1000.
    let _open = [
        open_stream(&gateway.address, events, "$"),
        open_stream(&gateway.address, ": $", "$"),
    ];
    let Gateway { weir, envoy, .. } = gateway;
    drop(envoy);
    weir.await_metric("weir_receipts_total", 3.0);
    assert_eq!(
        (weir.used("d key=k", "tokens"), weir.used("d key=k", "open")),
        (1140.0, 0.0)
    );
}

#[test]
fn requests_in_flight_are_limited_through_both_filters() {
    let by_header = STREAMS.replace("body usage.tokens", "header x-tokens");
    let settled_early = format!("{by_header}\nreply: {{ after_settling: true }}");
    for policy in [STREAMS, &by_header, &settled_early] {
        let gateway = Gateway::on_policy(policy);
        let in_flight = |count: f64| {
            eventually("so many are in flight", || {
                (gateway.weir.used("d key=k", "open") == count).then_some(())
            })
        };
        let first = open_stream(&gateway.address, ": $", "$");
        assert_eq!(gateway.call("GET /", "k", &[]).status, 200);
        in_flight(1.0);
        let waiting = http::open(
            &gateway.address,
            "GET /",
            &[b"x-api-key: k", b"x-hang: 1"],
            "",
        );
        in_flight(2.0);
        assert_eq!(
            ["k", "other"].map(|key| gateway.call("GET /", key, &[]).status),
            [429, 200]
        );
        drop((first, waiting));
        in_flight(0.0);
        gateway.weir.await_metric("weir_receipts_total", 4.0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn two_thousand_streams_are_open_at_once_and_none_unasked() {
    let gateway = Gateway::on_policy(&STREAMS.replace("limit: 2 ", "limit: 2_000 "));
    let burst = async || {
        let socket = tokio::net::TcpStream::connect(&gateway.address)
            .await
            .unwrap();
        let (mut client, connection) = h2::client::handshake(socket).await.unwrap();
        let send = |_| {
            let request = ::http::Request::get("http://api/").header("x-api-key", "k");
            let request = request
                .header("x-echo", "chunked endless events")
                .body(())
                .unwrap();
            client.send_request(request, true).unwrap().0
        };
        tokio::spawn(connection);
        futures_util::future::try_join_all((0..700).map(send))
            .await
            .unwrap()
    };
    let responses = futures_util::future::join_all([burst(), burst(), burst()]).await;
    let with = |status: u16| {
        responses
            .iter()
            .flatten()
            .filter(|response| response.status() == status)
            .count()
    };
    assert_eq!(
        (with(200), with(429), gateway.weir.used("d key=k", "open")),
        (2000, 100, 2000.0)
    );
    drop(responses);
    gateway
        .weir
        .await_metric("weir_receipts_total accepted", 2000.0);
    assert_eq!(gateway.weir.used("d key=k", "open"), 0.0);
}

#[test]
fn a_back_end_that_is_down_is_refunded_and_a_missing_weir_obeys_the_policy() {
    for (domain, without_weir) in [("llm", "upstream connect error"), ("trading-api", "")] {
        let weir = Weir::start(&["--policy", "policies"]);
        let policy = format!("policies/{domain}.yaml");
        let address = format!("127.0.0.1:{}", free_port());
        let nowhere = format!("127.0.0.1:{}", free_port());
        let _envoy = Envoy::run(
            &generated(
                &policy,
                &[&weir],
                &["--listen", &address, "--upstream", &nowhere],
            ),
            &address,
        );
        let (line, subject, limit) = match domain {
            "llm" => ("POST /v1/messages", "llm api_key=demo-free", "budget"),
            _ => ("POST /v1/trades", "trading-api api_key=demo-free", "spend"),
        };
        let send = || {
            http::send(
                &address,
                line,
                &[b"x-api-key: demo-free"],
                r#"{"model": "large", "amount": 5}"#,
            )
        };
        assert_eq!(send().status, 503);
        weir.await_metric("weir_receipts_total accepted", 1.0);
        assert_eq!(weir.used(subject, limit), 0.0);
        drop(weir);
        assert_eq!(send().body.split(" or ").next(), Some(without_weir));
    }
}

#[test]
fn the_address_the_host_and_the_size_of_any_body_are_read() {
    let policy = "
domain: d
attributes:
  remote_address: { type: ip, from: remote_address }
  host: { from: 'header :authority' }
  size: { type: integer, from: body_size }
limits: { bytes: { kind: allowance, by: [remote_address, host], limit: 100 } }
defaults: { cost: size }";
    let gateway = Gateway::on_policy(policy);
    assert_eq!(
        gateway
            .send("PUT /", "k", &["x-forwarded-for: 192.0.2.1"], "not JSON")
            .status,
        200
    );
    assert_eq!(
        gateway
            .weir
            .used("d remote_address=127.0.0.1 host=test", "bytes"),
        8.0
    );
}

#[test]
fn a_replica_that_stops_settles_the_streams_that_outlast_its_wait() {
    let folder = tempfile::tempdir().unwrap();
    let policy = write(&folder, "policy.yaml", STREAMS);
    let data = folder.path().join("data");
    let args = ["--policy", &policy, "--data-dir", data.to_str().unwrap()];
    let weir = Weir::start(&[&args[..], &["--stream-drain-timeout", "1s"]].concat());
    let envoy = Envoy::start(&policy, &[&weir], &[]);
    let _open = open_stream(
        &envoy.address,
        "data: {\"usage\": {\"tokens\": 70}}\n\n: $",
        "$",
    );
    assert!(weir.terminate().success());
    let weir = Weir::start(&args);
    assert_eq!(
        (weir.used("d key=k", "tokens"), weir.used("d key=k", "open")),
        (70.0, 0.0)
    );
}

#[test]
fn other_filters_metadata_reaches_ext_proc() {
    let folder = tempfile::tempdir().unwrap();
    let policy = STREAMS.replace("header x-api-key", "metadata own claims user");
    let policy = write(
        &folder,
        "policy.yaml",
        policy.replace("body usage.tokens", "[metadata own tokens, body n]"),
    );
    let weir = Weir::start(&["--policy", &policy]);
    let address = format!("127.0.0.1:{}", free_port());
    let config = generated(
        &policy,
        &[&weir],
        &["--listen", &address, "--upstream", &back_end()],
    );

    // It stands for the user's own authentication.
    let kind = "type.googleapis.com/envoy.extensions.filters.http.set_metadata.v3.Config";
    let metadata = json!([{ "metadata_namespace": "own", "value": { "claims": { "user": "u" }, "tokens": 12 } }]);
    let typed_config = json!({ "@type": kind, "metadata": metadata });
    let config = add_filter(&config, typed_config, "envoy.filters.http.ext_proc");
    let _envoy = Envoy::run(&config, &address);
    assert_eq!(http::send(&address, "GET /", &[], "").status, 200);
    weir.await_metric("weir_receipts_total accepted", 1.0);
    assert_eq!(weir.used("d key=u", "tokens"), 12.0);
}
