//! What the fuzz targets run. Each takes arbitrary bytes and must neither panic nor hang.
//!
//! The limiters here keep their counters in memory, so a call never waits, and `now_or_never` runs
//! it to its end without a runtime.

use std::cell::RefCell;

use futures_util::FutureExt;

use crate::engine::{Body, Entry, Http, Meter, ResponseSummary};
use crate::json::Amount;
use crate::limit::Millis;
use crate::limiter::Limiter;
use crate::policy::Policy;
use crate::policy::expr::inputs::Finding;
use crate::server::{decode_decide_request, decode_request};
use crate::telemetry::TokenResult;
use crate::{Clock, Policies, Request};

/// Where the clock of a [`ReusedLimiter`] starts: 2026-03-01T00:00:00Z.
const START: Millis = 1_772_323_200_000;
/// A limiter is replaced after this many runs, before it has gathered too many metrics.
const RUNS_PER_LIMITER: u32 = 1000;

/// Has several types of attribute and five kinds of limit, with a cost that needs settling.
const POLICY: &str = r#"
domain: d
attributes:
  key: { secret: true }
  n: { type: integer, default: 7 }
  x: { type: decimal, min: -1e12, default: 0.5 }
  ip: { type: ip, default: "::1" }
  path: { type: path, default: /a }
  tier: { table: tiers, default: a }
tables: { tiers: { columns: [size, flag, label], rows: { a: [10, true, p], b: [unlimited, false, q] } } }
measures: { rows: { estimate: n } }
limits:
  bucket: { kind: token_bucket, by: key, limit: tier.size, per: 7s, overdraft: true }
  month: { kind: fixed_window, by: key, limit: 2 * n, per: month, anchor: { day: n } }
  rolling: { kind: sliding_window, by: [key, ip], limit: 1000, per: 1m }
  life: { kind: allowance, by: key, limit: 100, trickle: 1s }
  held: { kind: hold, by: key, holder: path, limit: 100, lapse: 1s }
let:
  price: rows + x
defaults: { cost: price }
"#;

/// Reads its attributes from all over an HTTP request, and its measures from the response.
const READING_POLICY: &str = r#"
domain: h
max_body: 2000
attributes:
  key: { secret: true, default: k, from: [bearer, header k, query k] }
  path: { type: path, from: path }
  at: { type: timestamp, default: now, from: [query t, body t] }
  age: { type: integer, default: now - at }
  block: { type: hex, default: 0, from: body p.0.b }
  count: { type: integer, default: 1, from: [count query c, count header c, count body c] }
  calls: { table: calls, list: true, from: [body m, query m] }
  sizes: { type: decimal, list: { max: 9 }, separator: "|", from: [body s.n, header s] }
tables: { calls: { otherwise: b, columns: [units], rows: { a: [1], b: [2] } } }
measures:
  rows: { from: [header r, count body d] }
  used: { from: [body u.n, body 0.n] }
limits: { open: { kind: in_flight, by: key, limit: 9, lapse: 1s } }
defaults: { cost: sum(calls.units) + sum(sizes) + count + age + block + rows + used }
routes:
  keyed: { path: "/k/{key}/**", when: count > 1 }
  other: { rewrite: { body: { o.u: true } } }
"#;

/// What a fuzzed expression can refer to. The expression itself is added as `e`.
const SMALL_POLICY: &str = r#"domain: d
attributes: { key: {}, n: { type: integer }, x: { type: decimal, default: 0.5 }, tier: { table: t, default: a } }
tables: { t: { columns: [size], rows: { a: [unlimited] } } }
routes: { r: {} }
reply: { headers: { e: "${e}" } }
"#;

thread_local! {
    /// On [`POLICY`], for the targets that fuzz requests and receipts.
    static FIXED: RefCell<ReusedLimiter> = RefCell::default();
    /// For the targets that fuzz policies, each of which replaces the one before.
    static RELOADED: RefCell<ReusedLimiter> = RefCell::default();
    /// On [`READING_POLICY`]. Its targets charge nothing, so it is never replaced.
    static READER: Option<Limiter> = limiter_on(READING_POLICY, 1 << 40);
}

/// A limiter that serves many runs, since building one costs far more than a run.
#[derive(Default)]
struct ReusedLimiter {
    runs: u32,
    limiter: Option<Limiter>,
}

impl ReusedLimiter {
    /// Lends the limiter for one run. A new one starts on [`POLICY`].
    fn with(&mut self, run: impl FnOnce(&Limiter)) {
        if self.runs.is_multiple_of(RUNS_PER_LIMITER) {
            self.limiter = limiter_on(POLICY, START);
        }
        self.runs = self.runs.wrapping_add(1);
        let limiter = &self.limiter;
        assert!(limiter.is_some(), "the targets' own policy must compile");
        if let Some(limiter) = limiter {
            run(limiter);
        }
    }
}

/// A limiter in memory on one of this file's policies, with a clock that stands at `now`.
fn limiter_on(policy: &str, now: Millis) -> Option<Limiter> {
    let policies = Policies::parse(policy).ok()?;
    Limiter::in_memory(policies, Clock::manual(now)).ok()
}

/// Calls `run` with a limiter on [`POLICY`].
fn with_limiter(run: impl FnOnce(&Limiter)) {
    FIXED.with_borrow_mut(|reused| reused.with(run));
}

/// Reads `data` as an expression. It goes into a `let`, which takes any type, and from there into
/// a reply.
pub fn fuzz_expression(data: &[u8]) {
    // A JSON string is also a YAML string, so the text cannot break out of its place.
    let quoted = serde_json::Value::from(String::from_utf8_lossy(data));
    fuzz_policy(format!("{SMALL_POLICY}let: {{ e: {quoted} }}").as_bytes());
}

/// Reads `data` as a policy file. It must either decide requests or be refused with a message.
pub fn fuzz_policy(data: &[u8]) {
    match Policies::parse(&String::from_utf8_lossy(data)) {
        Ok(policies) => RELOADED.with_borrow_mut(|reused| {
            reused.with(|limiter| {
                limiter.reload(policies);
                exercise(limiter);
            });
        }),
        Err(error) => assert!(!format!("{error:#}").is_empty()),
    }
}

/// Describes every domain, and decides requests there with a value for every attribute.
fn exercise(limiter: &Limiter) {
    for domain in limiter.catalog.all() {
        domain.domain.rules.summary();
        let attributes = match domain.policy() {
            Ok(policy) => &policy.scope.attributes[..],
            Err(_) => &[],
        };
        // The last is the largest integer, to make the policy's arithmetic overflow.
        for value in ["", "1", "9223372036854775807"] {
            let entries = attributes
                .iter()
                .map(|attribute| (&*attribute.name, value))
                .chain([("key", "k")]);
            let request = Request {
                explain: true,
                ..Request::new(&domain.name, entries)
            };
            limiter.decide(&request).now_or_never();
        }
    }
}

/// Neither `data` nor a real receipt altered by it may settle; the real one then does, once.
pub fn fuzz_receipt(data: &[u8]) {
    with_limiter(|limiter| forge_receipts(limiter, data));
}

/// Does the work of [`fuzz_receipt`].
fn forge_receipts(limiter: &Limiter, data: &[u8]) {
    // Each run has a key of its own, so that no earlier run has used up its limits.
    let key = limiter.clock.now().to_string();
    limiter.clock.set(limiter.clock.now() + 1);
    let decision = limiter
        .decide(&Request::new("d", [("key", &*key), ("n", "7")]))
        .now_or_never()
        .unwrap_or_default();
    let real = decision.receipt.as_bytes();

    // The measure comes from `data` too, so that the real receipt settles with any amount.
    let rows = data
        .first_chunk()
        .map_or(0, |bytes| u64::from_le_bytes(*bytes));
    let settle = |receipt: &[u8]| settle_rows(limiter, receipt, rows);

    let mut altered = real.to_vec();
    for (byte, mask) in altered.iter_mut().zip(data) {
        *byte ^= mask;
    }
    let lengthened = [real, data].concat();
    for forged in [data, &altered, &lengthened] {
        // Some data, such as none at all, leaves the receipt as it was.
        if forged != real {
            assert_eq!(settle(forged), Some(TokenResult::Invalid));
        }
    }
    assert_eq!(
        [settle(real), settle(real)],
        [Some(TokenResult::Accepted), Some(TokenResult::Replayed)]
    );
}

/// Settles `receipt` as a response with so many rows. Returns `None` if the call itself fails.
fn settle_rows(limiter: &Limiter, receipt: &[u8], rows: u64) -> Option<TokenResult> {
    let summary = ResponseSummary {
        domain: b"d",
        receipt,
        status: Some(200),
        measures: vec![(&b"rows"[..], Finding::Reported(Amount::whole(rows).into()))],
        ..ResponseSummary::default()
    };
    let settlement = limiter.settle(&summary).now_or_never()?.ok()?;
    Some(settlement.result)
}

/// Reads `data` as a `RateLimitRequest` and as a `DecideRequest`, and decides each that is valid.
pub fn fuzz_request(data: &[u8]) {
    for decoded in [decode_request(data), decode_decide_request(data)] {
        let Ok(request) = decoded else { continue };
        // Any other domain would be answered before its attributes were read.
        let request = Request {
            domain: b"d",
            ..request
        };
        with_limiter(|limiter| {
            // Time passes, so that buckets refill and holds lapse between runs.
            limiter.clock.set(limiter.clock.now() + 999);
            limiter.decide(&request).now_or_never();
        });
    }
}

/// Reads `data` as a request's target, a header's name, its value and the body, on a line each. A
/// body that is rewritten must still be JSON.
pub fn fuzz_http(data: &[u8]) {
    let mut lines = data.splitn(4, |byte| *byte == b'\n');
    let target = lines.next().unwrap_or_default();
    let name = lines.next().unwrap_or_default();
    let value = lines.next().unwrap_or_default();
    let body = lines.next().unwrap_or_default();
    let http = Http {
        target,
        headers: vec![(name, value)],
        body: Body::Seen(body),
        ..Http::default()
    };
    let request = Request {
        http: Some(http.into()),
        explain: true,
        dry_run: true,
        ..Request::new("h", [])
    };
    let decision = READER.with(|limiter| limiter.as_ref()?.decide(&request).now_or_never());
    assert!(decision.is_some(), "the targets' own policy must compile");
    if let Some(body) = decision.and_then(|decision| decision.request_body) {
        assert!(crate::json::parse(body.as_bytes()).is_some());
    }
}

/// Reads `data` as a response's body of each kind. Its measures must not depend on how the chunks
/// fall.
pub fn fuzz_response(data: &[u8]) {
    let Some(loaded) = READER.with(|limiter| limiter.as_ref()?.catalog.get(b"h").ok()) else {
        return;
    };
    let Ok(policy) = loaded.policy() else {
        return;
    };
    let measures = |header: Entry<'_>, chunk_size| measure(policy, header, data, chunk_size);
    for kind in ["application/json", "text/event-stream"] {
        let header = (&b"content-type"[..], kind.as_bytes());
        assert_eq!(
            measures(header, usize::MAX),
            measures(header, 1 + data.len() % 7)
        );
    }
    // As something compressed it only has to be read without a panic.
    for coding in ["gzip", "deflate", "br", "zstd"] {
        measures((b"content-encoding", coding.as_bytes()), 5);
    }
}

/// The name and finding of each measure in a response whose body comes `chunk_size` bytes at a time.
fn measure(
    policy: &Policy,
    header: Entry<'_>,
    body: &[u8],
    chunk_size: usize,
) -> Vec<(Vec<u8>, Finding)> {
    let mut meter = Meter::new(policy);
    meter.read_head(Some(200), &[header]);
    for chunk in body.chunks(chunk_size) {
        meter.read_chunk(chunk);
    }
    meter.end();
    let summary = meter.summary(b"", b"");
    summary
        .measures
        .iter()
        .map(|(name, finding)| (name.to_vec(), *finding))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_targets_reach_the_engine() {
        fuzz_receipt(b"\x01\x02\x03\x04\x05\x06\x07\xff");
        fuzz_http(b"/x?c=1,2\nk\nv\n{\"m\": [\"a\"]}");
        fuzz_response(b"data: {\"d\": [1, 2], \"u\": {\"n\": 3}}\r\n\r\n");
        fuzz_expression(b"ceil(x * n) + tier.size");
        assert!(Policies::parse(&format!("{SMALL_POLICY}let: {{ e: n }}")).is_ok());
    }
}
