//! What the fuzz targets run. Each takes arbitrary bytes and must neither panic nor hang.

use std::cell::RefCell;

use futures_util::FutureExt;

use crate::engine::{Body, Entry, Http, Meter, ResponseSummary};
use crate::limiter::Limiter;
use crate::telemetry::TokenResult;
use crate::{Clock, Policies, Request};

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

const SMALL_POLICY: &str = r#"domain: d
attributes: { key: {}, n: { type: integer }, x: { type: decimal, default: 0.5 }, tier: { table: t, default: a } }
tables: { t: { columns: [size], rows: { a: [unlimited] } } }
routes: { r: {} }
reply: { headers: { e: "${e}" } }
"#;

/// Building an engine costs far more than a run, so one serves many. It is replaced now and then,
/// before it has gathered too many metrics.
fn with_limiter(policies: Option<Policies>, run: impl FnOnce(&Limiter)) {
    thread_local!(static LIMITERS: RefCell<[(u32, Option<Limiter>); 2]> = RefCell::default());
    LIMITERS.with_borrow_mut(|engines| {
        let (runs, limiter) = &mut engines[usize::from(policies.is_some())];
        if runs.is_multiple_of(1000) {
            *limiter = Policies::parse(POLICY)
                .ok()
                .and_then(|own| Limiter::in_memory(own, Clock::manual(1_772_323_200_000)).ok());
        }
        *runs = runs.wrapping_add(1);
        assert!(limiter.is_some(), "the targets' own policy must compile");
        let Some(limiter) = limiter else { return };
        policies
            .into_iter()
            .for_each(|policies| limiter.reload(policies));
        run(limiter);
    });
}

/// Decides a request with a value for every attribute, in every domain.
fn exercise(limiter: &Limiter) {
    for domain in limiter.catalog.all() {
        domain.domain.rules.summary();
        let attributes = domain
            .policy()
            .map_or(&[][..], |policy| &policy.scope.attributes);
        for value in ["", "1", "9223372036854775807"] {
            let entries = attributes
                .iter()
                .map(|attribute| (&*attribute.name, value))
                .chain([("key", "k")]);
            limiter
                .decide(&Request {
                    explain: true,
                    ..Request::new(&domain.name, entries)
                })
                .now_or_never();
        }
    }
}

/// The expression goes into a `let`, which takes any type, and from there into a reply.
pub fn fuzz_expression(data: &[u8]) {
    let quoted = serde_json::Value::from(String::from_utf8_lossy(data));
    fuzz_policy(format!("{SMALL_POLICY}let: {{ e: {quoted} }}").as_bytes());
}

pub fn fuzz_policy(data: &[u8]) {
    match Policies::parse(&String::from_utf8_lossy(data)) {
        Ok(policies) => with_limiter(Some(policies), exercise),
        Err(error) => assert!(!format!("{error:#}").is_empty()),
    }
}

/// Neither `data` nor a real receipt altered by it may settle; the real one then does, once.
pub fn fuzz_receipt(data: &[u8]) {
    with_limiter(None, |limiter| forge_receipts(limiter, data));
}

fn forge_receipts(limiter: &Limiter, data: &[u8]) {
    let key = limiter.clock.now().to_string();
    limiter.clock.set(limiter.clock.now() + 1);
    let decision = limiter
        .decide(&Request::new("d", [("key", &*key), ("n", "7")]))
        .now_or_never()
        .unwrap_or_default();
    let real = decision.receipt.as_bytes();
    let settle = |receipt: &[u8]| {
        let measures = vec![(
            &b"rows"[..],
            data.first_chunk()
                .map_or(0, |bytes| u64::from_le_bytes(*bytes)),
        )];
        let summary = ResponseSummary {
            domain: b"d",
            receipt,
            status: Some(200),
            measures,
            ..ResponseSummary::default()
        };
        limiter
            .settle(&summary)
            .now_or_never()
            .and_then(Result::ok)
            .map(|settlement| settlement.result)
    };
    let altered: Vec<u8> = real
        .iter()
        .zip(data.iter().chain(std::iter::repeat(&0)))
        .map(|(a, b)| a ^ b)
        .collect();
    for forged in [data, &altered, &[real, data].concat()]
        .into_iter()
        .filter(|forged| *forged != real)
    {
        assert_eq!(settle(forged), Some(TokenResult::Invalid));
    }
    assert_eq!(
        [settle(real), settle(real)],
        [Some(TokenResult::Accepted), Some(TokenResult::Replayed)]
    );
}

/// `data` is read as a `RateLimitRequest`, and as a `DecideRequest`.
pub fn fuzz_request(data: &[u8]) {
    let question = crate::server::decode_question(data);
    for request in [crate::server::decode_request(data), question]
        .into_iter()
        .flatten()
    {
        with_limiter(None, |limiter| {
            limiter.clock.set(limiter.clock.now() + 999);
            limiter
                .decide(&Request {
                    domain: b"d",
                    ..request
                })
                .now_or_never();
        });
    }
}

thread_local!(static READER: Option<Limiter> =
    Policies::parse(READING_POLICY).ok().and_then(|own| Limiter::in_memory(own, Clock::manual(1 << 40)).ok()));

/// `data` is a request's target, a header's name, its value and the body, on a line each. A body that
/// is rewritten must still be JSON.
pub fn fuzz_http(data: &[u8]) {
    let mut lines = data.splitn(4, |byte| *byte == b'\n');
    let [target, name, value, body] = [0; 4].map(|_| lines.next().unwrap_or_default());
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

/// `data` is a response's body of each kind. Its measures must not depend on how the chunks fall.
pub fn fuzz_response(data: &[u8]) {
    let loaded = READER.with(|limiter| limiter.as_ref()?.catalog.get(b"h").ok());
    let Some(policy) = loaded.as_ref().and_then(|loaded| loaded.policy().ok()) else {
        return;
    };
    let measures = |header: Entry<'_>, chunk: usize| {
        let mut meter = Meter::new(policy);
        meter.read_head(Some(200), &[header]);
        data.chunks(chunk).for_each(|chunk| meter.read_chunk(chunk));
        Vec::from_iter(
            meter
                .summary(b"", b"")
                .measures
                .iter()
                .map(|(name, amount)| (name.to_vec(), *amount)),
        )
    };
    for kind in ["application/json", "text/event-stream"] {
        let header = (&b"content-type"[..], kind.as_bytes());
        assert_eq!(
            measures(header, usize::MAX),
            measures(header, 1 + data.len() % 7)
        );
    }
    measures((b"content-encoding", b"gzip"), 5);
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
