//! Looks up a subject's limits without spending anything.

pub mod ledger;
pub mod observe;
pub mod refusals;

use super::reply::status;
use super::request::binding::Binding;
use super::tokens::Context;
use super::{Engine, EngineError, Request};
use crate::policy::expr::inputs::{Answer, LimitStatus};
use crate::policy::{Action, Name, Policy, Step, UsageReply};
use crate::store::Purpose;
use crate::telemetry::Subject;

pub struct Usage {
    pub domain: Name,
    pub subject: Subject,
    pub limits: Vec<LimitStatus>,
    /// In the last 24 hours: all refusals, and those with status 429.
    pub refusals: i64,
    pub rate_limited: i64,
}

/// What a plan's own usage endpoint answers.
pub enum OwnUsage {
    /// With the question to the ledger, if the plan shows callers their history.
    Standard(Usage, Option<Box<crate::ledger::Query>>),
    Json(String),
}

impl Engine {
    /// Binds what an operator typed, for which a misspelt name is an error.
    pub(crate) fn bind_strictly<'a>(
        &self,
        policy: &'a Policy,
        request: &Request<'a>,
    ) -> Result<Binding<'a>, EngineError> {
        for (name, _) in request.entries.iter() {
            crate::policy::value::attribute::find(
                &policy.scope.attributes,
                &String::from_utf8_lossy(name),
            )
            .map_err(EngineError::Invalid)?;
        }
        let request = Request {
            accepts_fingerprints: true,
            ..request.clone()
        };
        let mut binding = Binding::new(policy, &request, self.store.overrides(), self.clock.now());
        binding.compute_defaults(policy.scope.computed);
        binding.problem.map_or(Ok(binding), |problem| {
            Err(EngineError::Invalid(problem.message(policy)))
        })
    }

    pub(crate) async fn usage(&self, request: &Request<'_>) -> Result<Usage, EngineError> {
        let domain = self.domain(request.domain)?;
        let Ok(policy) = domain.native() else {
            return self.ratelimit_usage(request).await;
        };
        let mut binding = self.bind_strictly(policy, request)?;
        let usage = self.read_usage(&mut binding).await?;
        if usage.limits.is_empty() && policy.limits.iter().any(|limit| !limit.by.is_empty()) {
            let by = policy
                .limits
                .iter()
                .flat_map(|limit| &limit.by)
                .copied()
                .collect::<crate::policy::value::attribute::AttributeSet>();
            let names: Vec<_> = by
                .iter()
                .map(|index| policy.scope.attributes[index].name.as_str())
                .collect();
            return Err(EngineError::Invalid(format!(
                "name a subject; the limits are kept by: {}",
                names.join(", ")
            )));
        }
        Ok(usage)
    }

    /// The usage of the caller that a decision gave `token` to, and of nobody else.
    pub(crate) async fn own_usage(&self, token: &[u8]) -> Result<OwnUsage, EngineError> {
        let now = self.clock.now();
        let sealed = self
            .open::<Context>(token, None, now)
            .map_err(|_| EngineError::Forbidden)?;
        let domain = self.domain(sealed.domain.as_bytes())?;
        let policy = domain.native()?;
        let mut binding = Binding::new(
            policy,
            &sealed.contents.request(),
            self.store.overrides(),
            now,
        );
        binding.compute_defaults(policy.scope.computed);
        let route = binding.route_once_called(&sealed.contents.route, self.store.overrides());
        let route = route.map(|route| &policy.routes[route]);
        let mut usage = self.read_usage(&mut binding).await?;
        let Some(UsageReply::Custom(body)) = route.and_then(|route| route.usage.as_ref()) else {
            usage.limits.retain(|limit| !limit.shadow);
            let history = self
                .ledger_terms(policy)
                .filter(|terms| terms.history > 0)
                .map(|terms| {
                    let days = terms.history.min(terms.retention.days / crate::limit::DAY);
                    self.history(
                        &policy.domain,
                        binding.subject_by(&terms.subject).into(),
                        days,
                    )
                    .into()
                });
            return Ok(OwnUsage::Standard(usage, history));
        };
        let answer = Answer {
            now,
            limit: status::shown(&usage.limits, policy).map(|index| &usage.limits[index]),
            limits: &usage.limits,
            status: 200,
            refusals: usage.refusals,
            rate_limited: usage.rate_limited,
            ..Answer::default()
        };
        Ok(OwnUsage::Json(
            body.render(binding.env().with_answer(&answer)),
        ))
    }

    /// Every limit that is kept by attributes which the binding has. A limit shared by all
    /// callers shows only when the binding names no one.
    async fn read_usage(&self, binding: &mut Binding<'_>) -> Result<Usage, EngineError> {
        let policy = binding.policy;
        let pricer = self.pricer();
        let is_anonymous = !policy.identities.iter().any(|index| binding.has(index));
        let is_own = |limit: &usize| match &policy.limits[*limit].by[..] {
            [] => is_anonymous,
            by => by.iter().any(|index| binding.has(*index)),
        };
        let steps: Vec<_> = (0..policy.limits.len())
            .filter(is_own)
            .map(|limit| Step {
                limit,
                action: Action::Renew,
            })
            .collect();
        let mut plan = pricer.look_at(binding, &steps);
        // In slices, so that no one call holds many locks or a long script.
        for charges in plan.charges.chunks_mut(32) {
            self.store
                .apply(charges, pricer.now, Purpose::Statistics)
                .await?;
        }
        let (refusals, rate_limited) = self.recent_refusals(binding, pricer.now).await?;
        let domain = policy.domain.clone();
        let subject = binding.subject();
        let limits = status::of_charges(&plan.charges, policy);
        Ok(Usage {
            domain,
            subject,
            limits,
            refusals,
            rate_limited,
        })
    }
}
