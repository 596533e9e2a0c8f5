//! Reads or resets the counter of one descriptor.

use super::file::Descriptors;
use super::{Ratelimit, counted, match_all};
use crate::counters::{CounterStore, Purpose};
use crate::engine::{EngineError, Request, Usage};
use crate::limit::Op;
use crate::policy::expr::inputs::LimitStatus;

impl Ratelimit {
    /// Applies `op` to the counter of the request's first descriptor that has one.
    pub async fn apply_to_descriptor(
        &self,
        rules: &Descriptors,
        request: &Request<'_>,
        op: Op,
    ) -> Result<Usage, EngineError> {
        let now = self.engine.clock.now();
        let matches = match_all(rules, request);
        let Some((matched, rate)) = counted(&matches).next() else {
            return Err(EngineError::Invalid(
                "no limit matches this descriptor; the order of its entries counts".into(),
            ));
        };
        let mut charges = [self.ratelimit_charge(rules, matched, rate, op, now)];
        self.engine
            .counters
            .apply(&mut charges, now, Purpose::Statistics)
            .await?;
        let refusals = self
            .engine
            .refusals
            .recent(matched.refusals_key(rules), now)
            .await?;
        let limit = LimitStatus {
            name: matched.path(rules),
            ..matched.status(rate, &charges[0])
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
