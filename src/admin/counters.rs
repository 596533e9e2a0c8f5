//! Grants and resets.

use crate::digest::Digest;
use crate::engine::reply::status;
use crate::engine::{Engine, EngineError, Request, pricing, tokens};
use crate::limit::{Millis, NEVER, Op, Rule, UNIT, decimal};
use crate::policy::expr::inputs::LimitStatus;
use crate::policy::{Action, Policy, Ratio, Step};
use crate::store::{Charge, Mode, Purpose};

#[derive(Default)]
pub struct Grant<'g> {
    pub limit: &'g str,
    pub amount: &'g str,
    /// With the same id, a counter is granted once. Empty for none.
    pub id: &'g str,
    /// How long a top-up lasts, in place of what the policy says.
    pub lasts: Option<Millis>,
}

fn invalid<T>(message: impl Into<String>) -> Result<T, EngineError> {
    Err(EngineError::Invalid(message.into()))
}

impl Engine {
    /// Also says whether the id had been seen, so that nothing was granted.
    pub(crate) async fn grant(
        &self,
        subject: &Request<'_>,
        grant: &Grant<'_>,
    ) -> Result<(LimitStatus, bool), EngineError> {
        let loaded = self.domain(subject.domain)?;
        let policy = loaded.native()?;
        let pricer = self.pricer();
        let (mut charge, position, target) = self.counter(policy, subject, grant.limit)?;
        let largest = pricer.largest(&policy.limits[position]) / UNIT;
        let number = Ratio::parse_literal(grant.amount)
            .filter(|n| *n > Ratio::ZERO && *n <= largest.into() && n.is_decimal());
        let Some(amount) = number.and_then(|number| pricing::amount(number).ok()) else {
            return invalid(format!(
                "the amount must be above 0 and at most {largest}, with at most 6 decimals"
            ));
        };
        match (&mut charge.rule, grant.lasts) {
            (Rule::Hold(_), _) => {
                return invalid("a hold cannot be granted; override its size, or reset it");
            }
            (Rule::Ban(_), _) => return invalid("a ban cannot be granted; reset it"),
            (Rule::Balance(balance), Some(lasts)) => {
                balance.top_up_until = pricer.now.saturating_add(lasts).min(NEVER)
            }
            (_, Some(_)) => return invalid("only a balance has top-ups that expire"),
            (_, None) => {}
        }
        let id = Some(grant.id.as_bytes()).filter(|id| !id.is_empty());
        let mark = id.map(|id| tokens::grant_mark(charge.key, Digest::of(id), pricer.now));
        let mut charges: Vec<_> = [Charge {
            op: Op::Grant(amount),
            ..charge
        }]
        .into_iter()
        .chain(mark)
        .collect();
        let is_new = self
            .store
            .apply(&mut charges, pricer.now, Purpose::Settlement)
            .await?;
        if is_new {
            self.log_change(
                "grant",
                &policy.domain,
                &target,
                &format!("{}: {}", grant.limit, decimal(amount)),
            );
        }
        Ok((status::of_charges(&charges, policy).remove(0), !is_new))
    }

    pub(crate) async fn reset(
        &self,
        subject: &Request<'_>,
        limit: &str,
    ) -> Result<LimitStatus, EngineError> {
        let loaded = self.domain(subject.domain)?;
        let Ok(policy) = loaded.native() else {
            return self.ratelimit_reset(subject).await;
        };
        let (charge, _, target) = self.counter(policy, subject, limit)?;
        let mut charges = [Charge {
            op: Op::Reset,
            ..charge
        }];
        self.store
            .apply(&mut charges, self.clock.now(), Purpose::Settlement)
            .await?;
        self.log_change("reset", &policy.domain, &target, limit);
        Ok(status::of_charges(&charges, policy).remove(0))
    }

    /// A charge that reads the counter, the limit's position, and whose counter it is.
    fn counter(
        &self,
        policy: &Policy,
        subject: &Request<'_>,
        name: &str,
    ) -> Result<(Charge, usize, String), EngineError> {
        let position = super::position(
            "limit",
            name,
            policy.limits.iter().map(|limit| &*limit.name),
        )?;
        let limit = &policy.limits[position];
        let mut binding = self.bind_strictly(policy, subject)?;
        let step = Step {
            limit: position,
            action: Action::Renew,
        };
        let Some(charge) = self.pricer().look_at(&mut binding, &[step]).charges.pop() else {
            let needed = limit.by.iter().copied().chain(limit.sized_by.iter());
            let missing = needed.filter(|index| !binding.has(*index));
            let names: Vec<_> = missing
                .map(|index| &*policy.scope.attributes[index].name)
                .collect();
            return invalid(format!("`{name}` needs: {}", names.join(", ")));
        };
        Ok((
            Charge {
                mode: Mode::Force,
                ..charge
            },
            position,
            binding.subject_by(&limit.by).into(),
        ))
    }
}
