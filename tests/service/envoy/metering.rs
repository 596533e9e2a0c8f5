//! Behind a real Envoy, an unusual response is charged for what it delivered, and not for what was
//! reserved. These are single examples; the audit draws many more.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use serde_json::{Value as Json, json};

use crate::support::envoy::{Envoy, add_filter, generated};
use crate::support::{ADMIN_TOKEN, Weir, eventually, free_port, http, write};

const PATIENCE: Duration = Duration::from_secs(60);
const EVENTS: &str = "200 OK\r\ncontent-type: text/event-stream";

/// Weir and Envoy, with the test itself as the back end.
struct Bench {
    weir: Weir,
    envoy: Envoy,
    back_end: TcpListener,
}

/// Both ends of a request that has reached the back end.
struct Exchange {
    client: TcpStream,
    back_end: TcpStream,
    request: http::Request,
}

/// What a key has been charged.
#[derive(Debug, PartialEq)]
enum Bill {
    Exact(f64),
    Estimated(f64),
}

impl Bench {
    fn start(policy: &str) -> Self {
        Self::with_filter(policy, None)
    }

    /// `lua` is the script of a further filter, which comes last before the router.
    fn with_filter(policy: &str, lua: Option<&str>) -> Self {
        let weir = Weir::start(&["--policy", policy, "--admin-token", ADMIN_TOKEN]);
        let back_end = TcpListener::bind("127.0.0.1:0").unwrap();
        back_end.set_nonblocking(true).unwrap();
        let upstream = back_end.local_addr().unwrap().to_string();
        let address = format!("127.0.0.1:{}", free_port());
        let flags = ["--listen", &address, "--upstream", &upstream];
        let mut config = generated(policy, &[&weir], &flags);
        if let Some(lua) = lua {
            let typed_config = json!({
                "@type": "type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua",
                "default_source_code": { "inline_string": lua },
            });
            config = add_filter(&config, typed_config, "envoy.filters.http.router");
        }
        Self {
            envoy: Envoy::run(&config, &address),
            weir,
            back_end,
        }
    }

    /// Sends a request, and takes it at the back end. `line` is the method and path.
    #[track_caller]
    fn open(&self, line: &str, key: &str, body: &str) -> Exchange {
        let key = format!("x-api-key: {key}");
        let client = http::open(&self.envoy.address, line, &[key.as_bytes()], body);
        client.set_read_timeout(Some(PATIENCE)).unwrap();
        let (back_end, _) = eventually("the request is served", || self.back_end.accept().ok());
        back_end.set_nonblocking(false).unwrap();
        Exchange {
            client,
            request: http::read_request(&back_end).unwrap(),
            back_end,
        }
    }

    /// Waits until the one request of `key` is settled, and returns its charge, on which the ledger
    /// and the counter of `limit` must agree.
    #[track_caller]
    fn bill(&self, domain: &str, limit: &str, key: &str) -> Bill {
        let subject = format!("{domain} api_key={key}");
        let report = format!("report {subject} --from 2020-01 --format jsonl");
        let row = eventually("the request is settled", || {
            let row = self.weir.lines(&report).pop();
            row.filter(|row| row["unsettled"] == 0)
        });
        let cost: f64 = row["cost"].as_str().unwrap().parse().unwrap();
        assert_eq!(self.weir.used(&subject, limit), cost, "{row}");
        assert_eq!(row["allowed"], 1, "{row}");
        if row["estimated"] == 0 {
            assert_eq!(row["estimated_cost"], "0", "{row}");
            Bill::Exact(cost)
        } else {
            assert_eq!(row["estimated_cost"], row["cost"], "{row}");
            Bill::Estimated(cost)
        }
    }

    #[track_caller]
    fn dollars(&self, key: &str) -> Bill {
        self.bill("llm", "budget", key)
    }

    #[track_caller]
    fn credits(&self, key: &str) -> Bill {
        self.bill("credits", "credits", key)
    }
}

impl Exchange {
    /// Sends the start of a response. `head` is the status line from its code on, and any headers.
    fn begin(&mut self, head: &str, body: impl AsRef<[u8]>) {
        let head = format!("HTTP/1.1 {head}\r\nconnection: close\r\n\r\n");
        let bytes = [head.as_bytes(), body.as_ref()].concat();
        self.back_end.write_all(&bytes).unwrap();
    }

    /// Sends a whole response, and returns what the client gets.
    fn answer(mut self, head: &str, body: impl AsRef<[u8]>) -> http::Response {
        let length = body.as_ref().len();
        self.begin(&format!("{head}\r\ncontent-length: {length}"), body);
        self.close()
    }

    /// Closes the back end's connection, and returns what the client gets.
    fn close(mut self) -> http::Response {
        drop(self.back_end);
        let mut raw = Vec::new();
        self.client.read_to_end(&mut raw).unwrap();
        http::Response::parse(&raw)
    }

    /// Has the client read up to `text`.
    fn read_until(&mut self, text: &str) {
        let mut raw = Vec::new();
        let mut buffer = [0; 16_384];
        while !String::from_utf8_lossy(&raw).contains(text) {
            let length = self.client.read(&mut buffer).unwrap();
            assert!(length > 0, "the stream ended before {text}");
            raw.extend(&buffer[..length]);
        }
    }

    /// Has the client read up to `text` and hang up, and waits until the back end is told.
    fn leave_after(mut self, text: &str) {
        self.read_until(text);
        drop(self.client);
        let _ = self.back_end.read(&mut [0]);
    }
}

fn event(data: Json) -> String {
    format!("data: {data}\n\n")
}

/// A request to Anthropic for a stream. With 32,000 as `max_tokens` it reserves $0.48.
fn streamed_message(max_tokens: Option<u32>) -> String {
    let messages = json!([{ "role": "user", "content": "Hello" }]);
    let mut body = json!({ "model": "large", "stream": true, "messages": messages });
    if let Some(max_tokens) = max_tokens {
        body["max_tokens"] = max_tokens.into();
    }
    body.to_string()
}

#[test]
fn a_providers_error_costs_nothing() {
    let bench = Bench::start("policies/llm.yaml");
    let error = json!({ "type": "error", "error": { "type": "overloaded_error" } });
    let cases = [
        ("400 Bad Request", error.to_string(), 400),
        ("429 Too Many Requests", error.to_string(), 429),
        (EVENTS, event(error), 200),
    ];
    for (head, body, status) in cases {
        let key = status.to_string();
        let exchange = bench.open("POST /v1/messages", &key, &streamed_message(Some(32_000)));
        assert!(bench.weir.used(&format!("llm api_key={key}"), "budget") >= 0.48);
        assert_eq!(exchange.answer(head, body).status, status);
        assert_eq!(bench.dollars(&key), Bill::Exact(0.0), "{head}");
    }
}

#[test]
fn a_client_that_leaves_pays_for_what_was_delivered() {
    let bench = Bench::start("policies/llm.yaml");
    // The input is 10 tokens at $3 a million, and the output is at $15.
    for (max_tokens, tokens, cost) in [(Some(32_000), 5, 0.000105), (None, 8_000, 0.12003)] {
        let usage = json!({ "input_tokens": 10, "output_tokens": 1 });
        let mut stream = event(json!({ "type": "message_start", "message": { "usage": usage } }));
        for _ in 0..tokens / 5 {
            let delta = json!({ "type": "text_delta", "text": "word".repeat(5) });
            stream += &event(json!({ "type": "content_block_delta", "delta": delta }));
        }
        stream += &event(json!({ "type": "ping" }));

        let key = tokens.to_string();
        let mut exchange = bench.open("POST /v1/messages", &key, &streamed_message(max_tokens));
        exchange.begin(EVENTS, stream);
        exchange.leave_after("ping");
        assert_eq!(bench.dollars(&key), Bill::Estimated(cost));
    }
    bench.weir.await_metric("weir_estimates_total cut", 2.0);
}

#[test]
fn a_photo_is_not_taken_for_text() {
    let bench = Bench::start("policies/llm.yaml");
    // This is 130 KB, in base64.
    let url = format!("data:image/jpeg;base64,{}", "/9j/".repeat(130 * 1024 / 3));
    let content = json!([
        { "type": "text", "text": "What is this?" },
        { "type": "image_url", "image_url": { "url": url } },
    ]);
    let body = json!({ "model": "large", "messages": [{ "role": "user", "content": content }] });
    let exchange = bench.open("POST /v1/chat/completions", "k", &body.to_string());
    assert_eq!(exchange.request.body, body.to_string().as_bytes());
    let usage = json!({ "usage": { "prompt_tokens": 1000, "completion_tokens": 100 } });
    assert_eq!(exchange.answer("200 OK", usage.to_string()).status, 200);
    assert_eq!(bench.dollars("k"), Bill::Exact(0.0045));
}

#[test]
fn a_response_with_no_rows_pays_the_base() {
    let bench = Bench::start("policies/credits.yaml");
    let cases = [
        ("head", "HEAD", "200 OK", ""),
        ("no-content", "GET", "204 No Content", ""),
        ("null", "GET", "200 OK", r#"{"data":null}"#),
        ("no-data", "GET", "200 OK", r#"{"meta":{"count":0}}"#),
    ];
    for (key, method, head, body) in cases {
        let exchange = bench.open(&format!("{method} /v1/candles?limit=1000"), key, "");
        let response = exchange.answer(head, body);
        assert_eq!(response.header("x-credits-used"), "10", "{key}");
        assert_eq!(bench.credits(key), Bill::Exact(10.0), "{key}");
    }
}

#[test]
fn a_held_response_that_never_arrives_pays_the_base() {
    let bench = Bench::start("policies/credits.yaml");
    let mut exchange = bench.open("GET /v1/candles?limit=1000", "k", "");
    exchange.begin("200 OK\r\ncontent-length: 5000", r#"{"data":[[1],[2],"#);
    assert_eq!(exchange.close().status, 502);
    assert_eq!(bench.credits("k"), Bill::Estimated(10.0));
}

#[test]
fn rows_are_counted_past_nan_and_in_brotli() {
    let bench = Bench::start("policies/credits.yaml");
    let rows = |row: &str| format!(r#"{{"data": [{}]}}"#, [row; 100].join(", "));
    let mut brotli = brotli::CompressorWriter::new(Vec::new(), 4096, 5, 22);
    brotli.write_all(rows("[1, 2.5]").as_bytes()).unwrap();
    let cases = [
        ("nan", "200 OK", rows("[1, NaN]").into_bytes()),
        ("br", "200 OK\r\ncontent-encoding: br", brotli.into_inner()),
    ];
    for (key, head, body) in cases {
        let response = bench.open("GET /v1/candles", key, "").answer(head, body);
        assert_eq!(response.header("x-credits-used"), "210", "{key}");
        assert_eq!(bench.credits(key), Bill::Exact(210.0), "{key}");
    }
}

const SHOP: &str = r#"
domain: shop
attributes:
  key: { from: header x-api-key }
  path: { type: path, from: path }
  note: { default: none, from: SOURCE }
limits:
  credits: { kind: allowance, by: key, limit: 5 }
  seats: { kind: hold, by: key, limit: 5 }
routes:
  buy: { path: /buy, cost: 0, earn: { credits: "response.status == 200 ? 1_000 : 0" } }
  book: { path: /book, guards: [{ require: note != "no" }], charge: [seats] }
  cancel: { path: /cancel, cost: 0, release: { seats: "response.status == 200 ? 1 : 0" } }
"#;

/// The use of the shop's seats, and what remains of its credits.
fn seats_and_credits(weir: &Weir, key: &str) -> (f64, Json) {
    let usage = weir.get(&format!("/v1/usage?domain=shop&key={key}")).json();
    let mut limits = usage["limits"].as_array().unwrap().iter();
    let credits = limits.find(|limit| limit["name"] == "credits").unwrap();
    let seats = weir.used(&format!("shop key={key}"), "seats");
    (seats, credits["remaining"].clone())
}

#[test]
fn an_earning_or_a_release_that_reads_the_response_waits_for_it() {
    // A source in the body makes Envoy use ext_proc, and not the rate-limit filter.
    for source in ["query note", "body note"] {
        let folder = tempfile::tempdir().unwrap();
        let bench = Bench::start(&write(&folder, "shop.yaml", SHOP.replace("SOURCE", source)));
        let mut settled = 0.0;
        for (status, seats, credits) in [(200, 0.0, "1005"), (402, 1.0, "5"), (404, 1.0, "5")] {
            let key = status.to_string();
            bench.open("POST /book", &key, "").answer("200 OK", "");
            let buying = bench.open("POST /buy", &key, "");
            let cancelling = bench.open("POST /cancel", &key, "");
            assert_eq!(seats_and_credits(&bench.weir, &key), (1.0, json!("5")));

            buying.answer(&format!("{status} X"), "");
            cancelling.answer(&format!("{status} X"), "");
            settled += 2.0;
            bench
                .weir
                .await_metric("weir_receipts_total accepted", settled);
            let found = seats_and_credits(&bench.weir, &key);
            assert_eq!(found, (seats, json!(credits)), "{status} with {source}");
        }
    }
}

const EXTRAS: &str = "
domain: d
attributes:
  api_key: { from: header x-api-key }
  path: { type: path, from: path }
measures:
  extras: { from: metadata own extras, estimate: 50, optional: true }
  rows: { from: header x-rows, estimate: 20, optional: true }
limits: { spend: { kind: allowance, by: api_key, limit: 1_000 } }
routes:
  extras: { path: /extras, cost: 10 + extras }
  rows: { path: /rows, cost: 10 + rows }
ledger: true
";

/// Stands for a filter of the user's own, which sets a measure when it sees a word in the body.
const SETS_EXTRAS: &str = r#"
function envoy_on_response(handle)
  for chunk in handle:bodyChunks() do
    if chunk:getBytes(0, chunk:length()):find("seven") then
      handle:streamInfo():dynamicMetadata():set("own", "extras", 7)
    end
  end
end"#;

#[test]
fn a_measure_in_metadata_can_come_until_the_response_ends() {
    // With `after_settling` Envoy uses ext_proc, and not the rate-limit filter.
    for after_settling in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let reply = json!({ "after_settling": after_settling, "headers": { "x-cost": "${cost}" } });
        let policy = write(&folder, "policy.yaml", format!("{EXTRAS}reply: {reply}"));
        let bench = Bench::with_filter(&policy, Some(SETS_EXTRAS));
        let bill = |key| bench.bill("d", "spend", key);

        let mut exchange = bench.open("GET /extras", "late", "");
        exchange.begin("200 OK", "text");
        exchange.read_until("text");
        exchange.back_end.write_all(b"seven").unwrap();
        drop(exchange.back_end);
        assert_eq!(bill("late"), Bill::Exact(17.0));

        let exchange = bench.open("GET /extras", "never", "");
        exchange.answer("200 OK", "text");
        assert_eq!(bill("never"), Bill::Exact(10.0));

        let mut exchange = bench.open("GET /extras", "cut", "");
        exchange.begin("200 OK", "text");
        exchange.leave_after("text");
        assert_eq!(bill("cut"), Bill::Estimated(60.0));

        // A route that reads only headers waits for nothing, and a cut takes nothing from it.
        let mut exchange = bench.open("GET /rows", "rows", "");
        exchange.begin("200 OK", "text");
        let shown = if after_settling { 10 } else { 30 };
        exchange.leave_after(&format!("x-cost: {shown}"));
        assert_eq!(bill("rows"), Bill::Exact(10.0));
        assert_eq!(bench.weir.metric("weir_estimates_total cut"), 1.0);
    }
}
