//! The messages of `Decide` and `DecideStream`, read in place and written directly. The generated
//! types would allocate for every attribute and header, which costs more than the decision.

use prost::Message as _;
use tonic::Status;

use super::rls::{self, is_oversized};
use super::v1::limit_message;
use super::wire::{
    Field, Malformed, next_field, put_bytes, put_message, put_number, put_pair, put_varint,
    read_pair,
};
use crate::engine::{Body, Decision, Http, Request};
use crate::limit::{ceil_seconds, decimal};
use crate::telemetry::Outcome;

const LARGEST_BATCH: usize = 4096;
const MOST_HEADERS: usize = 1024;

/// Reads a `DecideRequest`.
pub fn decode_question(message: &[u8]) -> Result<Request<'_>, Status> {
    let mut request = Request::default();
    read_question(message, &mut request)
        .map_err(|Malformed| Status::invalid_argument("the message is not a DecideRequest"))?;
    rls::check(&request).map(|()| request)
}

pub fn decode_batch(mut message: &[u8]) -> Result<Vec<Request<'_>>, Status> {
    let malformed = |Malformed| Status::invalid_argument("the message is not a DecideBatch");
    let mut questions = Vec::new();
    while let Some(field) = next_field(&mut message).map_err(malformed)? {
        let (1, Field::Bytes(question)) = field else {
            continue;
        };
        if questions.len() == LARGEST_BATCH {
            return Err(Status::resource_exhausted(format!(
                "a batch has at most {LARGEST_BATCH} requests"
            )));
        }
        questions.push(decode_question(question)?);
    }
    Ok(questions)
}

fn read_question<'a>(message: &'a [u8], request: &mut Request<'a>) -> Result<(), Malformed> {
    let mut rest = message;
    let mut has_descriptors = false;
    while let Some(field) = next_field(&mut rest)?.filter(|_| !is_oversized(request)) {
        match field {
            (1, Field::Bytes(domain)) => request.domain = domain,
            (2, Field::Bytes(entry)) => request.entries.push(read_pair(entry)?),
            (3, Field::Bytes(_)) => has_descriptors = true,
            (4, Field::Number(hits)) => request.hits = Some(hits),
            (5, Field::Bytes(id)) => request.id = id,
            (6, Field::Number(flag)) => request.dry_run = flag != 0,
            (7, Field::Number(flag)) => request.explain = flag != 0,
            (8, Field::Number(flag)) => request.wants_limits = flag != 0,
            (9, Field::Bytes(http)) => request.http = Some(read_http(http)?.into()),
            _ => {}
        }
    }
    // Clients send a map in any order, and a `descriptors` file must always see the same one. Of a
    // key that comes twice, the later value counts.
    if !is_oversized(request) {
        request.entries.reverse();
        request.entries.sort_by_key(|(key, _)| *key);
        request.entries.dedup_by_key(|(key, _)| *key);
    }
    request.end_descriptor();
    if has_descriptors {
        read_descriptors(message, request)?;
    }
    Ok(())
}

fn read_http(mut message: &[u8]) -> Result<Http<'_>, Malformed> {
    let mut http = Http {
        method: b"GET",
        target: b"/",
        body: Body::Seen(&[]),
        ..Http::default()
    };
    while let Some(field) = next_field(&mut message)? {
        match field {
            (1, Field::Bytes(method)) => http.method = method,
            (2, Field::Bytes(target)) => http.target = target,
            (3, Field::Bytes(address)) => http.remote_address = address,
            (4, Field::Bytes(_)) if http.headers.len() == MOST_HEADERS => return Err(Malformed),
            (4, Field::Bytes(header)) => http.headers.push(read_pair(header)?),
            (5, Field::Bytes(body)) => http.body = Body::Seen(body),
            _ => {}
        }
    }
    Ok(http)
}

/// They follow the attributes, wherever they stand in the message.
fn read_descriptors<'a>(mut message: &'a [u8], request: &mut Request<'a>) -> Result<(), Malformed> {
    while let Some(field) = next_field(&mut message)?.filter(|_| !is_oversized(request)) {
        let (3, Field::Bytes(mut list)) = field else {
            continue;
        };
        while let Some(field) = next_field(&mut list)?.filter(|_| !is_oversized(request)) {
            if let (1, Field::Bytes(entry)) = field {
                request.entries.push(read_pair(entry)?);
            }
        }
        request.end_descriptor();
    }
    Ok(())
}

/// Appends a `Decision`.
pub fn encode_decision(decision: &Decision, with_limits: bool, out: &mut Vec<u8>) {
    put_number(out, 1, decision.is_allowed().into());
    put_number(out, 2, decision.status.into());
    put_bytes(out, 3, decimal(decision.cost).as_bytes());
    put_bytes(out, 4, decision.route.as_str().as_bytes());
    decision
        .headers
        .iter()
        .for_each(|(name, value)| put_pair(out, 9, name, value));
    for limit in decision.limits.iter().filter(|_| with_limits) {
        put_message(out, 13, |out| limit_message(limit).encode_raw(out));
    }
    put_number(out, 14, (decision.outcome == Outcome::Shadow).into());
    let texts = [
        (5, &*decision.code),
        (6, &decision.message),
        (7, &decision.limit),
        (10, &decision.body),
        (11, &decision.receipt),
        (12, &decision.confirmation_token),
    ];
    texts
        .into_iter()
        .for_each(|(field, text)| put_bytes(out, field, text.as_bytes()));
    if let Some(seconds) = decision.retry_after.map(ceil_seconds) {
        put_varint(out, 8, seconds as u64);
    }
    put_number(out, 15, decision.is_retry.into());
    put_number(out, 16, decision.is_degraded.into());
    for line in &decision.explanation {
        put_message(out, 17, |out| out.extend_from_slice(line.as_bytes()));
    }
}

/// Appends one decision of a `DecisionBatch`.
pub fn encode_in_batch(decision: &Decision, with_limits: bool, out: &mut Vec<u8>) {
    put_message(out, 1, |out| encode_decision(decision, with_limits, out));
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
        let request = decode_question(&message).unwrap();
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
        let cut_short = decode_question(&message[..message.len() - 1])
            .err()
            .unwrap();
        assert_eq!(cut_short.code(), tonic::Code::InvalidArgument);
    }

    #[test]
    fn a_value_need_not_be_utf_8() {
        let question = decode_question(b"\x0a\x01d\x12\x06\x0a\x01k\x12\x01\xe9").unwrap();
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
