//! Decides a request by a `descriptors` file.
//!
//! [`matching`] finds each descriptor's rule, [`charges`] counts it, [`outcome`] turns the counts
//! into an answer, and [`record`] tells the metrics and the subscribers.

mod charges;
mod domain;
mod explain;
mod matching;
mod metadata;
mod outcome;
mod record;

use std::sync::Arc;

use super::file::Descriptors;
use super::metrics::{DetailedRules, ServiceMetrics};
use super::options::RatelimitOptions;
use crate::counters::{CounterStore, Purpose};
use crate::engine::{Decision, Engine, EngineError, Request, Usage, count_failure};
use crate::limit::Op;
use crate::policy::Cause;
use crate::policy::expr::inputs::LimitStatus;
use crate::telemetry::{Metrics, Outcome};
pub use domain::Domain;
use matching::{counted, match_all};
use record::Recorder;

/// The front end for `descriptors` files.
pub struct Ratelimit {
    /// Has the counters, the clock and the observers, which both front ends share.
    engine: Arc<Engine>,
    options: RatelimitOptions,
    pub metrics: ServiceMetrics,
    /// Kept across reloads, as the series in the registry are.
    detailed_rules: DetailedRules,
}

impl Ratelimit {
    pub fn new(engine: Arc<Engine>, registry: Metrics, options: RatelimitOptions) -> Self {
        Self {
            engine,
            options,
            metrics: ServiceMetrics::new(registry),
            detailed_rules: DetailedRules::default(),
        }
    }

    /// Counts `request` toward the rules that its descriptors match, and answers it.
    pub async fn decide(&self, domain: &Domain<'_>, request: &Request<'_>) -> Decision {
        let rules = domain.rules;
        let options = &self.options;
        let now = self.engine.clock.now();
        let mut matches = match_all(rules, request);
        let mut charges = charges::for_request(options, rules, &matches, request, now);
        let applied = charges::apply(&self.engine, options, &mut charges, request, now).await;
        let failure = count_failure(domain.metrics, &applied);
        if !applied.has_readings {
            // Nothing is known of the limits, so the reply is as if no counted rule had matched.
            for matched in &mut matches {
                if matched.rate.is_some() {
                    matched.drop_rule();
                }
            }
        }

        let limits = counted(&matches)
            .zip(&charges)
            .map(|((matched, rate), charge)| matched.status(rate, charge))
            .collect();
        let mut decision = Decision {
            time: now,
            limits,
            is_degraded: applied.is_degraded,
            ..Decision::default()
        };
        outcome::judge(options, rules, &matches, request, &mut decision);
        if let Some(cause) = failure {
            let (code, status) = Cause::DEFAULTS[cause as usize];
            decision.outcome = Outcome::Rejected;
            decision.status = status;
            decision.code = code.into();
        }
        // This comes last, since `--shadow` lets even a failure of the store through.
        if decision.outcome.is_refusal() && self.engine.options.shadow {
            decision.outcome = Outcome::Shadow;
            decision.status = 200;
        }

        if request.explain {
            decision.explanation = explain::lines(rules, &matches, &decision.limits, now);
        }
        if !request.dry_run {
            let recorder = Recorder {
                engine: &self.engine,
                metrics: &self.metrics,
                detailed_rules: &self.detailed_rules,
                domain,
                request,
                decision: &decision,
            };
            recorder.record(&matches, &charges, applied.admitted);
        }
        decision
    }

    /// Reads or resets a counter: applies `op` to that of the request's first descriptor that has one.
    pub async fn apply_to_descriptor(
        &self,
        rules: &Descriptors,
        request: &Request<'_>,
        op: Op,
    ) -> Result<Usage, EngineError> {
        let engine = &self.engine;
        let now = engine.clock.now();
        let matches = match_all(rules, request);
        let Some((matched, rate)) = counted(&matches).next() else {
            return Err(EngineError::Invalid(
                "no limit matches this descriptor; the order of its entries counts".into(),
            ));
        };
        let charge = charges::for_descriptor(&self.options, rules, matched, rate, op, now);
        let mut batch = [charge];
        engine
            .counters
            .apply(&mut batch, now, Purpose::Auxiliary)
            .await?;
        let refusals_key = matched.refusals_key(rules);
        let refusals = engine.refusals.recent(refusals_key, now).await?;
        let limit = LimitStatus {
            name: matched.path(rules),
            ..matched.status(rate, &batch[0])
        };
        Ok(Usage {
            domain: rules.domain.clone(),
            subject: matched.subject(),
            limits: vec![limit],
            refusals: refusals.total(),
            rate_limited: refusals.rate_limited,
        })
    }
}
