//! The messages of `Decide` and `DecideStream`, read in place and written directly. The generated
//! types would allocate for every attribute and header, which costs more than the decision.

use prost::Message as _;
use tonic::Status;

use super::bounds::{check_request, is_oversized};
use super::fields::{self, decide_batch, decide_request, decision_batch, entry_list, http_request};
use super::v1::limit_message;
use super::wire::{
    Field, Malformed, next_field, put_bytes, put_message, put_number, put_pair, put_varint,
    read_pair,
};
use crate::engine::{Body, Decision, Http, Request};
use crate::limit::{ceil_seconds, decimal};
use crate::telemetry::Outcome;

/// The most requests in a `DecideBatch`.
const LARGEST_BATCH: usize = 4096;
/// The most headers in an `HttpRequest`.
const MOST_HEADERS: usize = 1024;

/// Reads a `DecideRequest`.
pub fn decode_decide_request(message: &[u8]) -> Result<Request<'_>, Status> {
    let mut request = Request::default();
    read_request(message, &mut request)
        .map_err(|Malformed| Status::invalid_argument("the message is not a DecideRequest"))?;
    check_request(&request)?;
    Ok(request)
}

/// Reads a `DecideBatch`. One faulty request fails the whole of it.
pub fn decode_batch(mut message: &[u8]) -> Result<Vec<Request<'_>>, Status> {
    let malformed = |Malformed| Status::invalid_argument("the message is not a DecideBatch");
    let mut requests = Vec::new();
    while let Some(field) = next_field(&mut message).map_err(malformed)? {
        let (decide_batch::REQUESTS, Field::Bytes(request)) = field else {
            continue;
        };
        if requests.len() == LARGEST_BATCH {
            return Err(Status::resource_exhausted(format!(
                "a batch has at most {LARGEST_BATCH} requests"
            )));
        }
        requests.push(decode_decide_request(request)?);
    }
    Ok(requests)
}

/// Fills in `request`. The attributes become its first descriptor, and the message's own
/// descriptors follow.
fn read_request<'a>(message: &'a [u8], request: &mut Request<'a>) -> Result<(), Malformed> {
    use decide_request::{
        ATTRIBUTES, DESCRIPTORS, DOMAIN, DRY_RUN, EXPLAIN, HITS, HTTP, INCLUDE_LIMITS, REQUEST_ID,
    };

    let mut rest = message;
    let mut has_descriptors = false;
    while let Some(field) = next_field(&mut rest)? {
        if is_oversized(request) {
            break;
        }
        match field {
            (DOMAIN, Field::Bytes(domain)) => request.domain = domain,
            (ATTRIBUTES, Field::Bytes(entry)) => request.entries.push(read_pair(entry)?),
            // More attributes may follow, so these are left for a second pass.
            (DESCRIPTORS, Field::Bytes(_)) => has_descriptors = true,
            (HITS, Field::Number(hits)) => request.hits = Some(hits),
            (REQUEST_ID, Field::Bytes(id)) => request.id = id,
            (DRY_RUN, Field::Number(flag)) => request.dry_run = flag != 0,
            (EXPLAIN, Field::Number(flag)) => request.explain = flag != 0,
            (INCLUDE_LIMITS, Field::Number(flag)) => request.wants_limits = flag != 0,
            (HTTP, Field::Bytes(http)) => request.http = Some(read_http(http)?.into()),
            _ => {}
        }
    }
    // Dropping repeated keys could make a request that was not read to its end look small enough.
    if !is_oversized(request) {
        sort_attributes(request);
    }
    request.end_descriptor();
    if has_descriptors {
        read_descriptors(message, request)?;
    }
    Ok(())
}

/// Clients send a map in any order, and a `descriptors` file must always see the same one.
fn sort_attributes(request: &mut Request<'_>) {
    // Of a key that comes twice the later value counts, but `dedup_by_key` keeps the first.
    request.entries.reverse();
    request.entries.sort_by_key(|(key, _)| *key);
    request.entries.dedup_by_key(|(key, _)| *key);
}

/// Reads an `HttpRequest`.
fn read_http(mut message: &[u8]) -> Result<Http<'_>, Malformed> {
    use http_request::{BODY, HEADERS, METHOD, PATH, REMOTE_ADDRESS};

    // Every field is named, so that a new one does not compile until it is handled here.
    let mut http = Http {
        method: b"GET",
        target: b"/",
        remote_address: b"",
        headers: Vec::new(),
        // The headers are as the client sent them, so any of them may be forged.
        is_trusted: false,
        body: Body::Seen(&[]),
    };
    while let Some(field) = next_field(&mut message)? {
        match field {
            (METHOD, Field::Bytes(method)) => http.method = method,
            (PATH, Field::Bytes(target)) => http.target = target,
            (REMOTE_ADDRESS, Field::Bytes(address)) => http.remote_address = address,
            (HEADERS, Field::Bytes(header)) => {
                if http.headers.len() == MOST_HEADERS {
                    return Err(Malformed);
                }
                http.headers.push(read_pair(header)?);
            }
            (BODY, Field::Bytes(body)) => http.body = Body::Seen(body),
            _ => {}
        }
    }
    Ok(http)
}

/// Adds the descriptors of a `DecideRequest` to `request`, and skips its other fields.
fn read_descriptors<'a>(mut message: &'a [u8], request: &mut Request<'a>) -> Result<(), Malformed> {
    while let Some(field) = next_field(&mut message)? {
        if is_oversized(request) {
            break;
        }
        if let (decide_request::DESCRIPTORS, Field::Bytes(list)) = field {
            read_entry_list(list, request)?;
        }
    }
    Ok(())
}

/// Adds an `EntryList` to `request` as one descriptor.
fn read_entry_list<'a>(mut message: &'a [u8], request: &mut Request<'a>) -> Result<(), Malformed> {
    while let Some(field) = next_field(&mut message)? {
        if is_oversized(request) {
            break;
        }
        if let (entry_list::ENTRIES, Field::Bytes(entry)) = field {
            request.entries.push(read_pair(entry)?);
        }
    }
    request.end_descriptor();
    Ok(())
}

/// Appends a `Decision`.
pub fn encode_decision(decision: &Decision, with_limits: bool, out: &mut Vec<u8>) {
    use fields::decision::{
        ALLOWED, BODY, CODE, CONFIRMATION_TOKEN, COST, DEGRADED, EXPLANATION, HEADERS, LIMIT,
        LIMITS, MESSAGE, RECEIPT, RETRY, RETRY_AFTER_SECONDS, ROUTE, SHADOW, STATUS,
    };

    put_number(out, ALLOWED, decision.is_allowed().into());
    put_number(out, STATUS, decision.status.into());
    put_bytes(out, COST, decimal(decision.cost).as_bytes());
    put_bytes(out, ROUTE, decision.route.as_str().as_bytes());
    for (name, value) in &decision.headers {
        put_pair(out, HEADERS, name, value);
    }
    if with_limits {
        for limit in &decision.limits {
            put_message(out, LIMITS, |out| limit_message(limit).encode_raw(out));
        }
    }
    put_number(out, SHADOW, (decision.outcome == Outcome::Shadow).into());
    put_bytes(out, CODE, decision.code.as_bytes());
    put_bytes(out, MESSAGE, decision.message.as_bytes());
    put_bytes(out, LIMIT, decision.limit.as_bytes());
    put_bytes(out, BODY, decision.body.as_bytes());
    put_bytes(out, RECEIPT, decision.receipt.as_bytes());
    put_bytes(
        out,
        CONFIRMATION_TOKEN,
        decision.confirmation_token.as_bytes(),
    );
    if let Some(wait) = decision.retry_after {
        put_varint(out, RETRY_AFTER_SECONDS, ceil_seconds(wait) as u64);
    }
    put_number(out, RETRY, decision.is_retry.into());
    put_number(out, DEGRADED, decision.is_degraded.into());
    for line in &decision.explanation {
        // `put_bytes` would leave out an empty line.
        put_message(out, EXPLANATION, |out| {
            out.extend_from_slice(line.as_bytes())
        });
    }
}

/// Appends one decision of a `DecisionBatch`.
pub fn encode_in_batch(decision: &Decision, with_limits: bool, out: &mut Vec<u8>) {
    put_message(out, decision_batch::DECISIONS, |out| {
        encode_decision(decision, with_limits, out)
    });
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt as _;

    use super::*;
    use crate::Clock;
    use crate::limit::UNIT;
    use crate::limiter::{Limiter, Policies};
    use crate::proto::v1;

    #[test]
    fn every_field_of_a_request_is_read_as_protobuf_defines_it() {
        let attributes = |pairs: &[(&str, &str)]| {
            pairs
                .iter()
                .map(|(key, value)| (key.to_string(), value.to_string()))
                .collect()
        };
        let list = |key: &str| v1::EntryList {
            entries: vec![v1::Entry {
                key: key.into(),
                value: "v".into(),
            }],
        };
        let first = v1::DecideRequest {
            domain: "old".into(),
            attributes: attributes(&[("b", "old"), ("c", "3")]),
            descriptors: vec![list("z"), v1::EntryList::default(), list("y")],
            hits: Some(0),
            request_id: "id".into(),
            dry_run: true,
            explain: false,
            include_limits: true,
            http: None,
        };
        let second = v1::DecideRequest {
            domain: "d".into(),
            attributes: attributes(&[("a", ""), ("b", "2")]),
            ..Default::default()
        };
        // Two messages in a row are one, in which the later values win.
        let message = [first.encode_to_vec(), second.encode_to_vec()].concat();
        let request = decode_decide_request(&message).unwrap();
        let mut expected = Request::new("d", [("a", ""), ("b", "2"), ("c", "3")]);
        expected.add_descriptor([("z", "v")]);
        expected.add_descriptor([("y", "v")]);
        let expected = Request {
            hits: Some(0),
            id: b"id",
            dry_run: true,
            wants_limits: true,
            ..expected
        };
        assert_eq!(format!("{request:?}"), format!("{expected:?}"));
        let cut_short = decode_decide_request(&message[..message.len() - 1])
            .err()
            .unwrap();
        assert_eq!(cut_short.code(), tonic::Code::InvalidArgument);
    }

    #[test]
    fn a_value_need_not_be_utf_8() {
        let question = decode_decide_request(b"\x0a\x01d\x12\x06\x0a\x01k\x12\x01\xe9").unwrap();
        assert_eq!(*question.entries, [(&b"k"[..], &b"\xe9"[..])]);
    }

    #[test]
    fn every_field_of_a_decision_reaches_the_generated_type() {
        let policy = "{ domain: d, routes: { r: {} } }";
        let limiter =
            Limiter::in_memory(Policies::parse(policy).unwrap(), Clock::manual(0)).unwrap();
        let mut decision = limiter
            .decide(&Request::new("d", []))
            .now_or_never()
            .unwrap();
        decision.outcome = Outcome::Shadow;
        decision.status = 202;
        decision.cost = UNIT / 2;
        for (name, value) in [("n", "7"), ("empty", ""), ("long", &"v".repeat(120))] {
            decision.add_header(name, value.as_bytes());
        }
        decision.code = "c".into();
        decision.message = "m".into();
        decision.limit = "l".into();
        decision.body = "b".repeat(20_000);
        decision.receipt = "receipt".into();
        decision.confirmation_token = "token".into();
        decision.retry_after = Some(0);
        decision.is_retry = true;
        decision.is_degraded = true;
        decision.limits = vec![Default::default()];
        decision.explanation = vec![String::new(), "why".into()];
        let expected = v1::Decision {
            allowed: true,
            status: 202,
            cost: "0.5".into(),
            route: "r".into(),
            code: "c".into(),
            message: "m".into(),
            limit: "l".into(),
            retry_after_seconds: Some(0),
            headers: [("n", "7"), ("empty", ""), ("long", &"v".repeat(120))]
                .map(|(name, value)| (name.into(), value.into()))
                .into(),
            body: "b".repeat(20_000),
            receipt: "receipt".into(),
            confirmation_token: "token".into(),
            limits: vec![limit_message(&Default::default())],
            shadow: true,
            retry: true,
            degraded: true,
            explanation: vec![String::new(), "why".into()],
        };
        let mut batch = Vec::new();
        encode_in_batch(&decision, true, &mut batch);
        encode_in_batch(&Decision::default(), true, &mut batch);
        let plain = v1::Decision {
            allowed: true,
            status: 200,
            cost: "0".into(),
            ..Default::default()
        };
        assert_eq!(
            v1::DecisionBatch::decode(&*batch).unwrap().decisions,
            [expected, plain]
        );
    }
}
