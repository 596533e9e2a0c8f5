//! Reads or resets the counter of one descriptor.

use super::{counted, match_all};
use crate::engine::{Engine, EngineError, Request, Rules, Usage};
use crate::limit::Op;
use crate::policy::expr::inputs::LimitStatus;
use crate::store::Purpose;

impl Engine {
    pub(crate) async fn ratelimit_usage(
        &self,
        request: &Request<'_>,
    ) -> Result<Usage, EngineError> {
        self.touch_descriptor(request, Op::Read).await
    }

    pub(crate) async fn ratelimit_reset(
        &self,
        request: &Request<'_>,
    ) -> Result<LimitStatus, EngineError> {
        let mut usage = self.touch_descriptor(request, Op::Reset).await?;
        let limit = usage.limits.remove(0);
        self.log_change("reset", &usage.domain, usage.subject.as_str(), &limit.name);
        Ok(limit)
    }

    /// Applies `op` to the counter of the request's first descriptor that has one.
    async fn touch_descriptor(&self, request: &Request<'_>, op: Op) -> Result<Usage, EngineError> {
        let loaded = self.domain(request.domain)?;
        let now = self.clock.now();
        let no_rule = || {
            EngineError::Invalid(
                "no limit matches this descriptor; the order of its entries counts".into(),
            )
        };
        let Rules::Ratelimit(rules) = &loaded.domain.rules else {
            return Err(no_rule());
        };
        let matches = match_all(rules, request);
        let (matched, rate) = counted(&matches).next().ok_or_else(no_rule)?;
        let mut charges = [self.ratelimit_charge(rules, matched, rate, op, now)];
        self.store
            .apply(&mut charges, now, Purpose::Statistics)
            .await?;
        let (refusals, rate_limited) = self
            .recent_refusals_of(matched.refusals_key(rules), now)
            .await?;
        let limits = vec![LimitStatus {
            name: matched.path(rules),
            ..matched.status(rate, &charges[0])
        }];
        Ok(Usage {
            domain: rules.domain.clone(),
            subject: matched.subject(),
            limits,
            refusals,
            rate_limited,
        })
    }
}
