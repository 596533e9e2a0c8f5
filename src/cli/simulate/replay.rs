//! Puts a trace's steps through a limiter.

use std::collections::{HashMap, VecDeque};

#[cfg(test)]
pub use super::expect::mismatches;
use super::trace::{Response, Step};
use crate::engine::{Body, Decision, Entry, Extent, Http, Meter, Request};
use crate::limit::Micros;
use crate::limiter::Limiter;
use crate::policy::expr::inputs::Finding;
use crate::policy::value::attribute;
use crate::telemetry::{Outcome, TokenResult};
use crate::text::{excerpt, suggest};

/// As the value of an attribute or a header, this stands for the latest token that was issued.
const LATEST_TOKEN: &str = "$confirmation_token";
/// The most receipts that wait for a recorded settlement. The oldest make room.
const MOST_RECEIPTS: usize = 200_000;
/// No server sweeps the counters here, so idle ones are freed after every so many steps.
const RECLAIM_EVERY: u64 = 200_000;
const NO_CONTENT: u16 = 204;
const NOT_MODIFIED: u16 = 304;

/// A limiter, with what later steps need from earlier ones.
pub struct Replayer {
    pub limiter: Limiter,
    /// The latest confirmation token.
    token: String,
    /// By the `receipt_id` that the recording has for them.
    unsettled: HashMap<String, Unsettled>,
    /// Those ids, from the oldest.
    receipt_order: VecDeque<String>,
    steps: u64,
}

/// A request whose settlement may come later in the trace.
#[derive(Default)]
struct Unsettled {
    /// The receipt that this replay issued for it.
    receipt: String,
    /// What it has cost so far.
    cost: Micros,
}

/// What came of one step.
pub struct Replayed {
    /// With the cost and the headers of its settlement, if the step has a response.
    pub decision: Decision,
    /// Empty if the request was plainly allowed, since only refusals are listed by subject.
    pub subject: String,
    /// What this step added to the total charged.
    pub charged: Micros,
}

impl Replayer {
    /// The limiter's clock must be a manual one.
    pub fn new(limiter: Limiter) -> Self {
        Self {
            limiter,
            token: String::new(),
            unsettled: HashMap::new(),
            receipt_order: VecDeque::new(),
            steps: 0,
        }
    }

    /// A warning for each name in `step` that the policy does not know, which would otherwise pass
    /// unnoticed.
    pub fn unknown_names(&self, step: &Step) -> Vec<String> {
        let domain = match self.limiter.catalog.get(step.domain.as_bytes()) {
            Ok(domain) => domain,
            Err(error) => return vec![error.to_string()],
        };
        // A `descriptors` file declares no names.
        let Ok(policy) = domain.policy() else {
            return Vec::new();
        };
        let mut warnings = Vec::new();
        for (name, _) in step.descriptors.iter().flatten() {
            if policy.attribute(name).is_none()
                && let Err(warning) = attribute::find(&policy.scope.attributes, name)
            {
                warnings.push(warning);
            }
        }
        if let Some(response) = &step.response {
            let declared = || policy.scope.measures.iter().map(|measure| &measure.name);
            for (name, _) in &response.measures {
                if !declared().any(|known| known == name) {
                    let hint = suggest(name, declared());
                    let name = excerpt(name.as_bytes());
                    warnings.push(format!("unknown measure `{name}`; {hint}"));
                }
            }
        }
        warnings
    }

    /// Moves the clock to the step's time, and decides or settles it.
    pub async fn play(&mut self, step: &Step) -> Replayed {
        self.limiter.clock.set(step.at);
        self.steps += 1;
        if self.steps.is_multiple_of(RECLAIM_EVERY) {
            self.limiter.reclaim();
        }
        if step.is_settlement {
            self.play_settlement(step).await
        } else {
            self.play_request(step).await
        }
    }

    async fn play_settlement(&mut self, step: &Step) -> Replayed {
        // There is none if this policy refused the request that the recorded one allowed.
        let earlier = self.unsettled.remove(&step.receipt_id).unwrap_or_default();
        let settled = self.settle(step, &earlier.receipt).await;
        let charged = match &settled {
            Some(decision) => decision.cost - earlier.cost,
            None => 0,
        };
        Replayed {
            decision: settled.unwrap_or_default(),
            subject: String::new(),
            charged,
        }
    }

    async fn play_request(&mut self, step: &Step) -> Replayed {
        let request = self.request(step);
        let mut decision = self.limiter.decide(&request).await;
        let subject = if decision.outcome == Outcome::Allowed {
            String::new()
        } else {
            self.limiter.subject(&request).into()
        };
        if !decision.confirmation_token.is_empty() {
            self.token.clone_from(&decision.confirmation_token);
        }
        if let Some(settled) = self.settle(step, &decision.receipt).await {
            decision.cost = settled.cost;
            decision.headers = settled.headers;
        } else if !decision.receipt.is_empty() && !step.receipt_id.is_empty() {
            self.keep_receipt(&step.receipt_id, &decision);
        }
        Replayed {
            charged: decision.cost,
            decision,
            subject,
        }
    }

    fn request<'r>(&'r self, step: &'r Step) -> Request<'r> {
        let mut request = Request {
            hits: step.hits,
            // A recording has the fingerprints of secrets in place of the secrets.
            accepts_fingerprints: true,
            ..Request::new(&step.domain, [])
        };
        for entries in &step.descriptors {
            let entries = entries.iter();
            request.add_descriptor(entries.map(|(name, value)| (&**name, self.with_token(value))));
        }
        if let Some(http) = &step.request {
            request.http = Some(Box::new(Http {
                method: http.method.as_bytes(),
                target: http.path.as_bytes(),
                remote_address: http.remote_address.as_bytes(),
                headers: self.header_entries(&http.headers),
                is_trusted: false,
                body: Body::Seen(http.body.as_bytes()),
            }));
        }
        request
    }

    /// `value` itself, or the latest token if that is what it stands for.
    fn with_token<'v>(&'v self, value: &'v str) -> &'v str {
        if value == LATEST_TOKEN {
            &self.token
        } else {
            value
        }
    }

    fn header_entries<'h>(&'h self, headers: &'h [(String, String)]) -> Vec<Entry<'h>> {
        headers
            .iter()
            .map(|(name, value)| (name.as_bytes(), self.with_token(value).as_bytes()))
            .collect()
    }

    /// Keeps the decision's receipt for a later settlement that names `id`.
    fn keep_receipt(&mut self, id: &str, decision: &Decision) {
        let unsettled = Unsettled {
            receipt: decision.receipt.clone(),
            cost: decision.cost,
        };
        self.unsettled.insert(id.into(), unsettled);
        self.receipt_order.push_back(id.into());
        if self.receipt_order.len() > MOST_RECEIPTS
            && let Some(oldest) = self.receipt_order.pop_front()
        {
            self.unsettled.remove(&oldest);
        }
    }

    /// Settles `receipt` with the step's response. `None` if either is missing, or the receipt is
    /// not accepted.
    async fn settle(&self, step: &Step, receipt: &str) -> Option<Decision> {
        if receipt.is_empty() {
            return None;
        }
        let response = step.response.as_ref()?;
        let domain = step.domain.as_bytes();
        let loaded = self.limiter.catalog.get(domain).ok()?;
        let mut meter = Meter::new(loaded.policy().ok()?);
        meter.read_head(response.status, &self.header_entries(&response.headers));
        meter.read_chunk(response.body.as_deref().unwrap_or_default().as_bytes());
        if !response.is_cut {
            meter.end();
        }
        let mut summary = meter.summary(domain, receipt.as_bytes());
        if !shows_body(step, response) {
            // The line then stands for a caller that gives the measures it knows.
            let measures = &mut summary.measures;
            measures.retain(|(_, finding)| matches!(finding, Finding::Reported(_)));
            summary.extent = Extent::Unstated;
        }
        for (name, amount) in &response.measures {
            summary.add_measure(name.as_bytes(), *amount);
        }
        let settlement = self.limiter.settle(&summary).await.ok()?;
        (settlement.result == TokenResult::Accepted).then_some(settlement.decision)
    }
}

/// Whether the line says what body the response had, if only that it can have had none.
fn shows_body(step: &Step, response: &Response) -> bool {
    let is_head = step
        .request
        .as_ref()
        .is_some_and(|http| http.method == "HEAD");
    let has_none = is_head || matches!(response.status, Some(NO_CONTENT | NOT_MODIFIED));
    has_none || response.is_cut || response.body.is_some()
}
