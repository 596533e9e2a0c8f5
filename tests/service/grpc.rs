//! `ShouldRateLimit`, from its replies down to its framing, and `/json`.

use bytes::Bytes;
use prost::Message;
use serde_json::json;
use tonic::Code;
use weir::internal::envoy::service::ratelimit::v3::rate_limit_service_client::RateLimitServiceClient;
use weir::internal::v1;

use crate::support::weir::{THOUSAND, admitted, decide_request, envoy_request};
use crate::support::{Weir, http, write};

fn serving(policy: &str, args: &[&str]) -> (Weir, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    (
        Weir::start(&[&["--policy", &write(&folder, "policy.yaml", policy)], args].concat()),
        folder,
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_in_flight_admit_exactly_the_limit() {
    for kind in [
        "token_bucket, per: 31d",
        "fixed_window, per: 36500d",
        "sliding_window, per: day",
    ] {
        let (weir, _folder) = serving(
            &THOUSAND.replace("allowance, by: key", &format!("{kind}, by: key")),
            &["--threads", "4"],
        );
        let channels = futures_util::future::join_all((0..4).map(|_| weir.channel())).await;
        assert_eq!(admitted(&channels, "d key=k", 2500, 256).await, 1000);
        assert_eq!(weir.used("d group=g", "shared"), 1000.0);
        assert_eq!(weir.metric("weir_decision_duration_seconds_count"), 2500.0);
    }
}

#[test]
fn json_gives_the_whole_reply_and_large_values_saturate() {
    let policy = "domain: d\nattributes: { a: {}, b: {} }\nlimits: { big: { kind: sliding_window, limit: 10_000_000_000, per: 2h } }";
    let (weir, _folder) = serving(policy, &[]);
    let ask = |hits: &str| {
        let descriptors = json!([{ "entries": [{ "key": "a", "value": "1" }], "hitsAddend": hits }, { "entries": [{ "key": "b", "value": "2" }] }]);
        weir.post(
            "/json",
            &json!({ "domain": "d", "hits_addend": 7, "descriptors": descriptors }),
        )
    };
    let limit =
        json!({ "requestsPerUnit": u32::MAX, "unit": "HOUR", "name": "big", "unitMultiplier": 2 });
    let status = json!({ "code": "OK", "currentLimit": limit, "limitRemaining": u32::MAX, "durationUntilReset": "7200s" });
    let first = ask("5000000000").json();
    assert_eq!(
        (&first["statuses"], &first["dynamicMetadata"]),
        (
            &json!([status, status]),
            &json!({ "status": 200.0, "cost": 5e9 })
        )
    );
    assert_eq!(
        first["responseHeadersToAdd"][1],
        json!({ "key": "x-ratelimit-remaining", "value": "5000000000" })
    );

    let refused = ask("5000000001");
    let metadata = json!({ "status": 429.0, "cost": 0.0, "code": "rate_limited", "limit": "big" });
    assert_eq!(
        (
            refused.status,
            &refused.json()["overallCode"],
            &refused.json()["dynamicMetadata"]
        ),
        (429, &json!("OVER_LIMIT"), &metadata)
    );
    let whole = weir
        .post(
            "/json",
            &json!({ "domain": "d", "hitsAddend": 7, "descriptors": [{}] }),
        )
        .json();
    assert_eq!(whole["dynamicMetadata"]["cost"], 7.0);
    assert_eq!(weir.post("/json", &json!({ "domian": "d" })).status, 400);
    assert_eq!(
        weir.post("/json", &json!({ "domain": "d" })).json()["error"],
        "the request has no descriptors"
    );
    assert_eq!(
        http::send(&weir.http, "POST /json", &[], &" ".repeat((1 << 20) + 1)).status,
        413
    );
}

#[tokio::test]
async fn only_an_operators_mistakes_are_errors() {
    let (weir, _folder) = serving(THOUSAND, &[]);
    let mut client = RateLimitServiceClient::new(weir.channel().await);
    let descriptors = |count| {
        let mut request = envoy_request("d key=k");
        request.descriptors = vec![request.descriptors[0].clone(); count];
        request
    };
    for (request, code) in [
        (envoy_request(" key=k"), Code::InvalidArgument),
        (descriptors(0), Code::InvalidArgument),
        (descriptors(1024), Code::Ok),
        (descriptors(1025), Code::ResourceExhausted),
        (
            envoy_request(&format!("d{}", " a=b".repeat(32_768))),
            Code::Ok,
        ),
        (
            envoy_request(&format!("d{}", " a=b".repeat(32_769))),
            Code::ResourceExhausted,
        ),
        (
            envoy_request(&format!("d key={}", "k".repeat(4_000_000))),
            Code::Ok,
        ),
        (
            envoy_request(&format!("d key={}", "k".repeat(4 << 20))),
            Code::ResourceExhausted,
        ),
    ] {
        assert_eq!(
            client
                .should_rate_limit(request)
                .await
                .map_or_else(|status| status.code(), |_| Code::Ok),
            code
        );
    }
    // Far more than the connection's window, which must therefore be given back.
    assert_eq!(
        admitted(
            &[weir.channel().await],
            &format!("d key=k pad={}", "x".repeat(8000)),
            1000,
            8
        )
        .await,
        999
    );
    assert_eq!(
        admitted(&[weir.channel().await], "unknown key=k", 3, 1).await,
        3
    );
    weir.await_log("no policy has this domain");
    assert_eq!(
        (
            weir.log().matches("no policy has").count(),
            weir.metric("weir_unknown_domain_requests_total")
        ),
        (1, 3.0)
    );
}

/// Sends `pieces` as DATA frames, and ends the request only if `finish` is set. Returns the HTTP
/// and gRPC statuses.
async fn raw_call(
    weir: &Weir,
    header: (&str, &str),
    pieces: &[&[u8]],
    finish: bool,
) -> (u16, String) {
    let (mut client, connection) =
        h2::client::handshake(tokio::net::TcpStream::connect(&weir.grpc).await.unwrap())
            .await
            .unwrap();
    tokio::spawn(connection);
    let mut request = ::http::Request::post(
        "http://weir/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit",
    )
    .body(())
    .unwrap();
    for (name, value) in [("content-type", "application/grpc"), header] {
        request.headers_mut().insert(
            ::http::HeaderName::try_from(name).unwrap(),
            value.parse().unwrap(),
        );
    }
    let (response, mut stream) = client.send_request(request, false).unwrap();
    for piece in pieces {
        let _ = stream.send_data(Bytes::copy_from_slice(piece), false);
        tokio::task::yield_now().await;
    }
    if finish {
        let _ = stream.send_data(Bytes::new(), true);
    }
    let (head, mut body) = response.await.unwrap().into_parts();
    let mut trailers = head.headers;
    if head.status == 200 && !trailers.contains_key("grpc-status") {
        while body.data().await.is_some() {}
        trailers = body.trailers().await.unwrap().unwrap();
    }
    (
        head.status.as_u16(),
        trailers
            .get("grpc-status")
            .map_or("", |status| status.to_str().unwrap())
            .into(),
    )
}

#[tokio::test]
async fn framing_follows_grpc() {
    let (weir, _folder) = serving(THOUSAND, &[]);
    let message = envoy_request("d key=k").encode_to_vec();
    // A gRPC message follows a byte that says whether it is compressed, and four for its length.
    let frame = [&[0, 0, 0, 0, message.len() as u8], &message[..]].concat();
    let plain = ("te", "trailers");
    let status = |code: Code| (200, (code as i32).to_string());
    assert_eq!(
        raw_call(&weir, plain, &frame.chunks(1).collect::<Vec<_>>(), true).await,
        status(Code::Ok)
    );
    assert_eq!(
        raw_call(&weir, plain, &[&frame[..9]], true).await,
        status(Code::InvalidArgument)
    );
    assert_eq!(
        raw_call(&weir, plain, &[&frame, &frame], true).await,
        status(Code::InvalidArgument)
    );
    assert_eq!(
        raw_call(&weir, plain, &[&[0, 0, 0, 0, 2, 0x12, 0x7f]], true).await,
        status(Code::InvalidArgument)
    );
    assert_eq!(
        raw_call(&weir, plain, &[&[1], &frame[1..]], true).await,
        status(Code::Unimplemented)
    );
    assert_eq!(
        raw_call(&weir, plain, &[&[0, 0x7f, 0, 0, 0]], false).await,
        status(Code::ResourceExhausted)
    );
    assert_eq!(
        raw_call(&weir, ("grpc-timeout", "20m"), &[&frame[..9]], false).await,
        status(Code::DeadlineExceeded)
    );
    assert_eq!(
        raw_call(&weir, ("content-type", "text/plain"), &[&frame], true)
            .await
            .0,
        415
    );
    assert_eq!(weir.used("d key=k", "own"), 1.0);
}

#[tokio::test]
async fn a_stream_answers_batches_in_order() {
    let (weir, _folder) = serving(THOUSAND, &[]);
    let batch = |count, last: &str| v1::DecideBatch {
        requests: [
            vec![decide_request("d key=k"); count],
            vec![decide_request(last)],
        ]
        .concat(),
    };
    let batches = [
        batch(600, "d"),
        batch(600, "d key=other"),
        batch(1, " key=k"),
    ];
    let mut answers = weir
        .client()
        .await
        .decide_stream(tokio_stream::iter(batches))
        .await
        .unwrap()
        .into_inner();
    for expected in [
        [vec![200; 600], vec![400]].concat(),
        [vec![200; 400], vec![429; 200], vec![200]].concat(),
    ] {
        let decisions = answers.message().await.unwrap().unwrap().decisions;
        assert_eq!(
            decisions
                .iter()
                .map(|decision| decision.status)
                .collect::<Vec<_>>(),
            expected
        );
    }
    assert_eq!(
        answers.message().await.unwrap_err().code(),
        Code::InvalidArgument
    );
    assert_eq!(
        weir.metric("weir_decisions_total"),
        1202.0,
        "nothing of a malformed batch is decided"
    );
    let mut answers = weir
        .client()
        .await
        .decide_stream(tokio_stream::iter([batch(4096, "d")]))
        .await
        .unwrap()
        .into_inner();
    assert_eq!(
        answers.message().await.unwrap_err().code(),
        Code::ResourceExhausted
    );
}

#[tokio::test]
async fn connections_and_subscribers_are_capped() {
    let (weir, _folder) = serving(
        THOUSAND,
        &["--max-connections", "2", "--max-subscribers", "1"],
    );
    let mut first = weir.client().await;
    let mut second = weir.client().await;
    let watching = first
        .watch_usage(v1::WatchUsageRequest::default())
        .await
        .unwrap();
    assert_eq!(
        second
            .watch_usage(v1::WatchUsageRequest::default())
            .await
            .unwrap_err()
            .code(),
        Code::ResourceExhausted
    );
    assert_eq!(weir.command("ask d key=k").0, 1);
    weir.await_log("--max-connections are open");
    assert_eq!(weir.get("/healthcheck").status, 200);
    // The place comes free once the server sees that the stream has gone.
    drop(watching);
    while second
        .watch_usage(v1::WatchUsageRequest::default())
        .await
        .is_err()
    {}
}

#[tokio::test]
async fn a_cancelled_decision_is_not_charged_but_a_cancelled_settlement_lands() {
    abandon_calls(Leaving::ByCancelling).await;
    abandon_calls(Leaving::ByClosing).await;
}

/// How a client stops waiting for its calls.
#[derive(PartialEq)]
enum Leaving {
    ByCancelling,
    ByClosing,
}

/// The server is stopped while the calls arrive and are abandoned, so it reads all that together.
async fn abandon_calls(leaving: Leaving) {
    let (weir, _folder) = serving(
        &format!("{THOUSAND}defaults: {{ refund_when: response.status == 500 }}"),
        &[],
    );
    let receipt = weir.ask("d key=refunded")["receipt"].take();
    let settlement = format!(
        "d weir.receipt={} weir.status=500",
        receipt.as_str().unwrap()
    );
    let socket = tokio::net::TcpStream::connect(&weir.grpc).await.unwrap();
    socket.set_nodelay(true).unwrap();
    let (mut client, mut connection) = h2::client::handshake(socket).await.unwrap();
    let mut pings = connection.ping_pong().unwrap();
    let connection = tokio::spawn(connection);
    pings.ping(h2::Ping::opaque()).await.unwrap();
    weir.freeze();
    let mut open_calls = Vec::new();
    let should_rate_limit = "envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
    let batch = v1::DecideBatch {
        requests: vec![decide_request("d key=k")],
    };
    for (method, message) in [
        (should_rate_limit, envoy_request("d key=k").encode_to_vec()),
        (
            "weir.v1.Weir/Decide",
            decide_request("d key=k").encode_to_vec(),
        ),
        ("weir.v1.Weir/DecideStream", batch.encode_to_vec()),
        (
            should_rate_limit,
            envoy_request(&settlement).encode_to_vec(),
        ),
    ] {
        let request = ::http::Request::post(format!("http://weir/{method}"))
            .header("content-type", "application/grpc");
        let (response, mut stream) = client
            .send_request(request.body(()).unwrap(), false)
            .unwrap();
        let frame = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
        // Each turn lets the connection's task write.
        stream.send_data(frame.into(), true).unwrap();
        tokio::task::yield_now().await;
        if leaving == Leaving::ByCancelling {
            stream.send_reset(h2::Reason::CANCEL);
            tokio::task::yield_now().await;
        }
        open_calls.push(response);
    }
    if leaving == Leaving::ByClosing {
        connection.abort();
        assert!(connection.await.is_err());
    }
    weir.signal("CONT");
    weir.await_metric("weir_receipts_total accepted", 1.0);
    weir.await_metric("weir_requests_refused_total incomplete", 2.0);
    assert_eq!(
        [
            weir.used("d key=k", "own"),
            weir.used("d key=refunded", "own")
        ],
        [0.0; 2]
    );
}
