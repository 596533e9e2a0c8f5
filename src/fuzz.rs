//! What the fuzz targets run. Each takes arbitrary bytes and must neither panic nor hang.

use futures_util::FutureExt;

use crate::engine::Report;
use crate::telemetry::Presented;
use crate::{Clock, Engine, Policies, Request};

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

fn engine_for(policy: &str) -> Option<Engine> {
    Engine::in_memory(Policies::parse(policy).ok()?, Clock::manual(1_772_323_200_000)).ok()
}

/// Decides a request with a value for every attribute, in every domain.
fn exercise(engine: &Engine) {
    for domain in engine.domains() {
        domain.domain.rules.summary();
        let attributes = domain.native().map_or(&[][..], |policy| &policy.scope.attributes);
        for value in ["", "1", "9223372036854775807"] {
            let entries =
                attributes.iter().map(|attribute| (&*attribute.name, value)).chain([("key", "k")]);
            engine
                .decide(&Request { explain: true, ..Request::new(&domain.name, entries) })
                .now_or_never();
        }
    }
}

pub fn fuzz_expression(data: &[u8]) {
    let quoted = serde_json::Value::from(String::from_utf8_lossy(data)).to_string();
    engine_for(&POLICY.replace("rows + x", &quoted)).inspect(exercise);
}

pub fn fuzz_policy(data: &[u8]) {
    let text = String::from_utf8_lossy(data);
    match Policies::parse(&text) {
        Ok(_) => drop(engine_for(&text).inspect(exercise)),
        Err(error) => assert!(!format!("{error:#}").is_empty()),
    }
}

/// Neither `data` nor a real receipt altered by it may settle; the real one then does, once.
pub fn fuzz_receipt(data: &[u8]) {
    let Some(engine) = engine_for(POLICY) else { return };
    let decision = engine
        .decide(&Request::new("d", [("key", "k"), ("n", "7")]))
        .now_or_never()
        .unwrap_or_default();
    let real = decision.extras().receipt.as_bytes();
    let settle = |receipt: &[u8]| {
        let measures =
            vec![(&b"rows"[..], data.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes)))];
        let report = Report { domain: b"d", receipt, status: Some(200), measures };
        engine
            .settle(&report)
            .now_or_never()
            .and_then(Result::ok)
            .map(|settlement| settlement.result)
    };
    let altered: Vec<u8> =
        real.iter().zip(data.iter().chain(std::iter::repeat(&0))).map(|(a, b)| a ^ b).collect();
    for forged in
        [data, &altered, &[real, data].concat()].into_iter().filter(|forged| *forged != real)
    {
        assert_eq!(settle(forged), Some(Presented::Invalid));
    }
    assert_eq!(
        [settle(real), settle(real)],
        [Some(Presented::Accepted), Some(Presented::Replayed)]
    );
}

/// `data` is an encoded `RateLimitRequest`.
pub fn fuzz_request(data: &[u8]) {
    if let (Ok(request), Some(engine)) = (crate::server::decode_request(data), engine_for(POLICY)) {
        for _ in 0..2 {
            engine.decide(&Request { domain: b"d", ..request.clone() }).now_or_never();
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_targets_reach_the_engine() {
        assert!(super::engine_for(super::POLICY).is_some());
        super::fuzz_receipt(b"\x01\x02\x03\x04\x05\x06\x07\xff");
        super::fuzz_expression(b"ceil(x * n) + tier.size");
    }
}
