//! Puts a trace's steps through an engine, and checks what they expect.

use std::collections::{HashMap, VecDeque};

use serde_json::Value as Json;
use serde_json::value::RawValue;

use super::trace;
use super::trace::{Response, Step};
use crate::engine::{Body, Decision, Entry, Http, Meter, Request};
use crate::limit::Micros;
use crate::limiter::Limiter;
use crate::policy::Ratio;
use crate::telemetry::{Outcome, TokenResult};
use crate::text::{excerpt, parse_flag, suggest};

/// As an attribute's value, this stands for the latest token that was issued.
const LATEST_TOKEN: &str = "$confirmation_token";
/// Receipts that wait for a recorded settlement; the oldest make room.
const MOST_RECEIPTS: usize = 200_000;
const RECLAIM_EVERY: u64 = 200_000;

pub struct Replayer {
    limiter: Limiter,
    token: String,
    /// Each with what it had cost.
    receipts: HashMap<String, (String, Micros)>,
    receipt_order: VecDeque<String>,
    steps: u64,
}

pub struct Replayed {
    /// After settling.
    pub decision: Decision,
    pub subject: String,
    /// What this step added to the total charged.
    pub charged: Micros,
}

impl Replayer {
    /// The engine's clock must be a manual one.
    pub fn new(limiter: Limiter) -> Self {
        Self {
            limiter,
            token: String::new(),
            receipts: HashMap::new(),
            receipt_order: VecDeque::new(),
            steps: 0,
        }
    }

    /// Names in `step` that the policy does not know, which would otherwise pass unnoticed.
    pub fn unknown_names(&self, step: &Step) -> Vec<String> {
        let domain = match self.limiter.catalog.get(step.domain.as_bytes()) {
            Ok(domain) => domain,
            Err(error) => return vec![error.to_string()],
        };
        let Ok(policy) = domain.policy() else {
            return Vec::new();
        };
        let attributes = step
            .descriptors
            .iter()
            .flatten()
            .filter(|(name, _)| policy.attribute(name).is_none());
        let attributes = attributes.filter_map(|(name, _)| {
            crate::policy::value::attribute::find(&policy.scope.attributes, name).err()
        });
        let declared = policy.scope.measures.iter().map(|measure| &measure.name);
        let measures = step
            .response
            .iter()
            .flat_map(|response| &response.measures)
            .filter(|(name, _)| !declared.clone().any(|known| known == name));
        attributes
            .chain(measures.map(|(name, _)| {
                format!(
                    "unknown measure `{}`; {}",
                    excerpt(name.as_bytes()),
                    suggest(name, declared.clone())
                )
            }))
            .collect()
    }

    pub async fn play(&mut self, step: &Step) -> Replayed {
        self.limiter.clock.set(step.at);
        self.steps += 1;
        if self.steps.is_multiple_of(RECLAIM_EVERY) {
            self.limiter.reclaim();
        }
        if step.is_settlement {
            let (receipt, reserved) = self.receipts.remove(&step.receipt_id).unwrap_or_default();
            let settled = self.settle(step, &receipt).await;
            let charged = settled
                .as_ref()
                .map_or(0, |decision| decision.cost - reserved);
            return Replayed {
                decision: settled.unwrap_or_default(),
                subject: String::new(),
                charged,
            };
        }

        let mut request = Request {
            hits: step.hits,
            accepts_fingerprints: true,
            ..Request::new(&step.domain, [])
        };
        for entries in &step.descriptors {
            request.add_descriptor(entries.iter().map(|(name, value)| {
                (
                    &**name,
                    if value == LATEST_TOKEN {
                        &*self.token
                    } else {
                        value
                    },
                )
            }));
        }
        request.http = step.request.as_ref().map(|own| {
            Box::new(Http {
                method: own.method.as_bytes(),
                target: own.path.as_bytes(),
                remote_address: own.remote_address.as_bytes(),
                headers: self.header_entries(&own.headers),
                is_trusted: false,
                body: Body::Seen(own.body.as_bytes()),
            })
        });
        let mut decision = self.limiter.decide(&request).await;
        let subject = if decision.outcome == Outcome::Allowed {
            String::new()
        } else {
            self.limiter.subject(&request).into()
        };
        let token = &decision.confirmation_token;
        let receipt = &decision.receipt;
        if !token.is_empty() {
            self.token.clone_from(token);
        }
        if let Some(settled) = self.settle(step, receipt).await {
            decision.cost = settled.cost;
            decision.headers = settled.headers;
        } else if !receipt.is_empty() && !step.receipt_id.is_empty() {
            self.receipts
                .insert(step.receipt_id.clone(), (receipt.clone(), decision.cost));
            self.receipt_order.push_back(step.receipt_id.clone());
            if let Some(oldest) = (self.receipt_order.len() > MOST_RECEIPTS)
                .then(|| self.receipt_order.pop_front())
                .flatten()
            {
                self.receipts.remove(&oldest);
            }
        }
        Replayed {
            charged: decision.cost,
            decision,
            subject,
        }
    }

    fn header_entries<'h>(&'h self, headers: &'h [(String, String)]) -> Vec<Entry<'h>> {
        let value = |text: &'h String| {
            if text == LATEST_TOKEN {
                &self.token
            } else {
                text
            }
            .as_bytes()
        };
        headers
            .iter()
            .map(|(name, text)| (name.as_bytes(), value(text)))
            .collect()
    }

    async fn settle(&self, step: &Step, receipt: &str) -> Option<Decision> {
        let Response {
            status,
            measures,
            headers,
            body,
        } = step.response.as_ref().filter(|_| !receipt.is_empty())?;
        let mut meter = Meter::new(
            self.limiter
                .catalog
                .get(step.domain.as_bytes())
                .ok()?
                .policy()
                .ok()?,
        );
        meter.read_head(*status, &self.header_entries(headers));
        meter.read_chunk(body.as_deref().unwrap_or_default().as_bytes());
        let mut summary = meter.summary(step.domain.as_bytes(), receipt.as_bytes());
        summary.measures.extend(
            measures
                .iter()
                .map(|(name, amount)| (name.as_bytes(), *amount)),
        );
        let settlement = self.limiter.settle(&summary).await.ok()?;
        (settlement.result == TokenResult::Accepted).then_some(settlement.decision)
    }
}

/// The line that `weir simulate` prints. The cost keeps all its digits.
pub fn describe(decision: &Decision) -> String {
    let headers: Json = decision
        .headers()
        .into_iter()
        .map(|(name, value)| (name.to_lowercase(), value))
        .collect();
    let mut line = format!(
        r#"{{"allowed":{},"status":{},"cost":{},"headers":{headers}"#,
        decision.is_allowed(),
        decision.status,
        decision.cost()
    );
    let texts = [
        ("route", decision.route.as_str()),
        ("code", &decision.code),
        ("limit", &decision.limit),
    ];
    line.extend(
        texts
            .iter()
            .filter(|(_, text)| !text.is_empty())
            .map(|(name, text)| format!(r#","{name}":{}"#, Json::from(*text))),
    );
    line.extend((!decision.body.is_empty()).then(|| format!(r#","body":{}"#, decision.body)));
    line.extend((decision.outcome == Outcome::Shadow).then_some(r#","shadow":true"#));
    line + "}"
}

/// One message for each expectation that is not met.
pub fn mismatches(step: &Step, decision: &Decision) -> Result<Vec<String>, String> {
    let mut found = Vec::new();
    for (key, expected) in &step.expect {
        let actual = match *key {
            "allowed" => decision.is_allowed().to_string(),
            "status" => decision.status.to_string(),
            "cost" => decision.cost(),
            "route" => decision.route.as_str().to_string(),
            "code" => decision.code.to_string(),
            "limit" => decision.limit.to_string(),
            "headers" => {
                for (name, expected) in trace::fields("`headers`", expected.get())? {
                    let actual = decision
                        .headers()
                        .into_iter()
                        .find(|(own, _)| own.eq_ignore_ascii_case(name.trim()))
                        .map(|(_, value)| value);
                    found.extend(differs(
                        &format!("header {}", excerpt(name.as_bytes())),
                        &expected,
                        actual.as_deref(),
                    )?);
                }
                continue;
            }
            _ => {
                let [wanted, body] = [expected.get(), &decision.body]
                    .map(|json| serde_json::from_str(json).unwrap_or_default());
                found.extend(
                    (!contains(&body, &wanted))
                        .then(|| format!("body: expected {wanted} within {body}")),
                );
                continue;
            }
        };
        found.extend(differs(
            key,
            expected,
            Some(&*actual).filter(|actual| !actual.is_empty()),
        )?);
    }
    Ok(found)
}

fn differs(
    name: &str,
    expected: &RawValue,
    actual: Option<&str>,
) -> Result<Option<String>, String> {
    let is_same = match (trace::text(name, expected)?, actual) {
        (Some(expected), Some(actual)) => {
            let is_same_number = Ratio::parse_literal(&expected)
                .is_some_and(|number| Ratio::parse(actual.as_bytes()) == Some(number));
            expected.trim() == actual
                || is_same_number
                || (name == "allowed" && parse_flag(&expected) == parse_flag(actual))
        }
        (expected, actual) => expected.is_none() && actual.is_none(),
    };
    Ok((!is_same).then(|| {
        format!(
            "{name}: expected {expected}, got {}",
            actual.unwrap_or("none")
        )
    }))
}

/// Whether `whole` has every field of `part`.
fn contains(whole: &Json, part: &Json) -> bool {
    match part {
        Json::Object(fields) => fields
            .iter()
            .all(|(name, part)| contains(&whole[name], part)),
        _ => whole == part,
    }
}
