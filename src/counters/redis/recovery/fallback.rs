//! Answers for Redis when it does not, and keeps what it is owed.

use std::time::Duration;

use crate::counters::redis::{Answered, RedisStore, Unfinished};
use crate::limit::{Fallback, Millis, Op, Rule, Verdict};
use crate::store::{Charge, Mode, Purpose, Store, StoreError};

/// How to apply a batch whose caller needs an answer whatever happens.
pub struct Terms {
    pub purpose: Purpose,
    /// How long the caller waits, if it has said.
    pub deadline: Option<Duration>,
    pub fallback: Fallback,
    /// A mark that lands with the batch if a fallback admits it. Its settlement may reach Redis first,
    /// through another replica, and then brings the batch and this mark itself.
    pub replay_mark: Option<Charge>,
}

/// What came of a batch, once any fallback has had its say.
pub struct Applied {
    pub admitted: bool,
    /// Whether the results say anything of the limits.
    pub has_readings: bool,
    /// Why the store itself did not answer.
    pub failure: Option<StoreError>,
    /// Redis did not answer, and the fallback did.
    pub is_degraded: bool,
}

impl Applied {
    /// Refused, with nothing known of the limits.
    pub fn failed(error: StoreError) -> Self {
        Self {
            admitted: false,
            has_readings: false,
            is_degraded: error != StoreError::Full,
            failure: Some(error),
        }
    }

    fn exactly(admitted: bool) -> Self {
        Self {
            admitted,
            has_readings: true,
            failure: None,
            is_degraded: false,
        }
    }
}

impl Store {
    /// Applies all the charges or none, fills in their results, and says whether they applied.
    /// After a failure they end up not applied, as far as they can be taken back.
    pub async fn apply(
        &self,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
    ) -> Result<bool, StoreError> {
        let Some(redis) = self.redis().filter(|_| !charges.is_empty()) else {
            return self.memory.apply(charges, now, purpose);
        };
        self.ask(redis, charges, now, purpose, None)
            .await
            .map_err(|unfinished| {
                let error = unfinished.error.clone();
                if purpose != Purpose::DryRun {
                    redis.abandon(charges.to_vec(), now, unfinished, Answered::Refused);
                }
                error
            })
    }

    /// As [`Self::apply`], but what the fallback admits reaches Redis later.
    pub async fn apply_or_fall_back(
        &self,
        charges: &mut [Charge],
        now: Millis,
        terms: Terms,
    ) -> Applied {
        let Some(redis) = self.redis().filter(|_| !charges.is_empty()) else {
            return self
                .memory
                .apply(charges, now, terms.purpose)
                .map_or_else(Applied::failed, Applied::exactly);
        };
        // Boxed, so that callers' futures stay small when there is no Redis.
        match Box::pin(self.ask(redis, charges, now, terms.purpose, terms.deadline)).await {
            Ok(admitted) => Applied::exactly(admitted),
            Err(unfinished) => self.fall_back(redis, charges, now, terms, unfinished),
        }
    }

    async fn ask(
        &self,
        redis: &RedisStore,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
        deadline: Option<Duration>,
    ) -> Result<bool, Unfinished> {
        let admitted = redis.apply(charges, now, purpose, deadline).await?;
        for charge in charges
            .iter()
            .filter(|_| matches!(purpose, Purpose::Decision | Purpose::Settlement))
        {
            self.last_seen.remember(charge, now);
            // What was counted here is in Redis by now, and a later outage starts from there.
            if self.memory.len() > 0
                && !matches!(charge.rule, Rule::Once(_))
                && !redis.backlog.lock().is_owed(charge.key)
            {
                self.memory.forget(charge.key);
            }
        }
        Ok(admitted)
    }

    fn fall_back(
        &self,
        redis: &RedisStore,
        charges: &mut [Charge],
        now: Millis,
        terms: Terms,
        unfinished: Unfinished,
    ) -> Applied {
        self.trouble.record_fallback(&unfinished.error);
        let mut sent = charges.to_vec();
        let mut applied = Applied::failed(unfinished.error.clone());
        charges
            .iter_mut()
            .for_each(|charge| charge.result = Default::default());
        if terms.fallback == Fallback::Deny {
            applied.admitted = charges.iter().all(|charge| charge.op == Op::Read);
        } else {
            match self.apply_locally(charges, now, &terms) {
                Ok(admitted) => {
                    applied.admitted = admitted;
                    applied.has_readings = !admitted || terms.fallback == Fallback::Local;
                }
                Err(full) => applied.failure = Some(full),
            }
        }
        // One in shadow mode that did not fit here is left out there too.
        for (place, (sent, charge)) in sent.iter_mut().zip(&*charges).enumerate() {
            if applied.admitted && !charge.lands() && !unfinished.applied.contains(&place) {
                sent.op = Op::Read;
            }
        }
        if terms.purpose != Purpose::DryRun {
            let answer = if applied.admitted {
                Answered::Served {
                    replay_mark: terms.replay_mark.map(Box::new),
                }
            } else {
                Answered::Refused
            };
            redis.abandon(sent, now, unfinished, answer);
        }
        applied
    }

    fn apply_locally(
        &self,
        charges: &mut [Charge],
        now: Millis,
        terms: &Terms,
    ) -> Result<bool, StoreError> {
        let is_waived = |charge: &Charge| {
            terms.fallback == Fallback::Allow && !matches!(charge.rule, Rule::Once(_))
        };
        let mut local: Vec<_> = charges
            .iter()
            .cloned()
            .chain(terms.replay_mark.clone())
            .collect();
        for charge in &mut local {
            self.memory
                .resume(charge.key, now, || self.last_seen.state(charge));
            charge.mode = if is_waived(charge) {
                Mode::Force
            } else {
                charge.mode
            };
        }
        let admitted = match self.memory.apply(&mut local, now, terms.purpose) {
            Err(_) if terms.fallback == Fallback::Allow => true,
            admitted => admitted?,
        };
        for (charge, local) in charges.iter_mut().zip(local) {
            charge.result = local.result;
            charge.result.verdict = if is_waived(charge) {
                Verdict::Fits
            } else {
                local.result.verdict
            };
        }
        Ok(admitted)
    }

    /// Sends Redis what it is owed, as far as it takes it.
    pub async fn catch_up(&self, now: Millis) {
        if let Some(redis) = self.redis().filter(|_| self.backlog().0 > 0) {
            redis.catch_up(now).await;
        }
    }

    /// Resolves when a call is waiting for [`Self::catch_up`].
    pub async fn wants_catching_up(&self) {
        match self.redis() {
            Some(redis) => redis.has_backlog.notified().await,
            None => std::future::pending().await,
        }
    }

    /// How many batches Redis is owed, and how many there has been no room for.
    pub fn backlog(&self) -> (usize, u64) {
        let backlog = self.redis().map(|redis| redis.backlog.lock());
        backlog.map_or((0, 0), |backlog| (backlog.len(), backlog.dropped))
    }
}
