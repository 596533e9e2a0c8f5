//! What is known of a settlement while it is being made.

use super::repricing::{FinalPrice, final_price};
use super::summary::ResponseSummary;
use crate::counters::{Charge, Purpose};
use crate::engine::Engine;
use crate::engine::charging::apply_owed;
use crate::engine::pricing::{Plan, Pricer};
use crate::engine::request::MatchedRoute;
use crate::engine::request::binding::Binding;
use crate::engine::tokens::{Receipt, Sealed};
use crate::limit::Millis;
use crate::policy::Policy;
use crate::policy::expr::inputs::Response;
use crate::telemetry::DomainMetrics;

/// A settlement between its receipt and its reply.
pub(super) struct Settling<'a> {
    pub engine: &'a Engine,
    pub metrics: &'a DomainMetrics,
    pub receipt: &'a Sealed<Receipt>,
    /// When the request was decided.
    pub decided: Millis,
    /// Its `now` is the time of the settlement.
    pub pricer: Pricer,
    /// The request as the receipt has kept it, together with its response.
    pub binding: Binding<'a>,
    pub matched: MatchedRoute<'a>,
    /// How many of the response's measures the policy does not declare.
    pub undeclared_measures: u64,
    /// At first this only reads the route's limits, as they stand now.
    pub plan: Plan,
    pub price: FinalPrice,
}

impl<'a> Settling<'a> {
    /// Takes the receipt's request up again under the policy that is now in force, and works out its
    /// final price. `None` if that policy has no route for it.
    pub fn new(
        engine: &'a Engine,
        policy: &'a Policy,
        metrics: &'a DomainMetrics,
        receipt: &'a Sealed<Receipt>,
        summary: &ResponseSummary<'_>,
    ) -> Option<Self> {
        let context = &receipt.contents.context;
        // A formula that reads `now` must see the time of the request, and not that of the response.
        let decided = match &receipt.contents.booking {
            Some(booking) => booking.decided,
            None => receipt.expires - policy.settle_within,
        };
        let mut binding = Binding::new(policy, &context.request(), &engine.overrides, decided);
        binding.flight = receipt.contents.flight;
        let position = binding.route_once_called(&context.route, &engine.overrides)?;
        let route = &policy.routes[position];
        let pricer = engine.pricer();
        // The receipt has the defaults that were worked out, but a reload may have added some.
        binding.compute_defaults(route.reads);
        let undeclared_measures = take_response(&mut binding, summary);

        let plan = pricer.look_at(&mut binding, &route.steps);
        let price = final_price(&mut binding, route, &plan, &receipt.contents, summary);
        Some(Self {
            engine,
            metrics,
            receipt,
            decided,
            pricer,
            binding,
            matched: MatchedRoute { position, route },
            undeclared_measures,
            plan,
            price,
        })
    }

    /// Applies a batch other than the plan, and says whether it landed.
    pub async fn apply(&self, charges: &mut [Charge], at: Millis, purpose: Purpose) -> bool {
        apply_owed(&self.engine.counters, self.metrics, charges, at, purpose).await
    }

    /// Applies the plan, and says whether it landed. Its charges to limits are forced, so only its
    /// marks can refuse it.
    pub async fn apply_plan(&mut self) -> bool {
        let counters = &self.engine.counters;
        let charges = &mut self.plan.charges;
        let now = self.pricer.now;
        apply_owed(counters, self.metrics, charges, now, Purpose::Settlement).await
    }
}

/// Lets expressions read the response. Returns how many of its measures the policy does not declare.
fn take_response(binding: &mut Binding<'_>, summary: &ResponseSummary<'_>) -> u64 {
    let declared = &binding.policy.scope.measures;
    let mut measures = Vec::with_capacity(declared.len());
    for measure in declared {
        measures.push(summary.finding(measure));
    }
    binding.inputs.response = Response {
        status: summary.status,
        measures,
    };

    let mut undeclared = 0;
    for (name, finding) in &summary.measures {
        let is_declared = declared.iter().any(|known| known.name.as_bytes() == *name);
        if !is_declared && finding.amount().is_some() {
            undeclared += 1;
        }
    }
    undeclared
}
