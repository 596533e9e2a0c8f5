//! The store that replicas share: Redis or Valkey, alone, behind Sentinel or as a Cluster.

mod lengthen;
mod link;
mod script;
mod shared;
mod target;

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Charge, Mode, Purpose, StoreError};
use crate::limit::{Millis, Op, Rule};
use link::{BACKGROUND_TIMEOUT, Link};
use script::Intent;
pub use target::RedisOptions;
use target::Target;

/// In millionths this stays below 2^53, up to which Lua's numbers are exact.
pub const LARGEST_REDIS_LIMIT: i64 = 9_000_000_000;

pub struct RedisStore {
    link: Link,
    prefix: String,
    timeout: Duration,
    /// Tells this replica's heaviest subjects from the others'.
    replica: String,
    seen: Mutex<shared::Seen>,
    lengthening: Mutex<lengthen::Pending>,
}

/// Charges that go to one slot in one call, and where they stand in the whole batch.
struct Group {
    /// Whether it can refuse the batch.
    is_gate: bool,
    places: Vec<usize>,
    charges: Vec<Charge>,
}

impl RedisStore {
    pub fn new(options: RedisOptions) -> std::io::Result<Self> {
        if options.prefix.contains(['{', '}']) {
            return Err(std::io::Error::other(
                "--redis-prefix cannot have { or }: every key would land in one slot",
            ));
        }
        let (link, replica) =
            (Link::new(Target::new(&options)?), hex::encode(super::random::<8>()?));
        Ok(Self {
            link,
            prefix: options.prefix,
            timeout: options.timeout,
            replica,
            seen: Mutex::default(),
            lengthening: Mutex::default(),
        })
    }

    pub async fn wants_heartbeat(&self) {
        self.link.needs_refresh.notified().await;
    }

    pub async fn apply(
        &self,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
    ) -> Result<bool, StoreError> {
        self.seen.lock().check_format()?;
        let is_waited_for = purpose != Purpose::Statistics;
        let deadline =
            Instant::now() + if is_waited_for { self.timeout } else { BACKGROUND_TIMEOUT };
        let intent = if purpose == Purpose::DryRun { Intent::DryRun } else { Intent::Commit };
        if !self.link.is_cluster()
            || charges.iter().all(|charge| charge.key.home() == charges[0].key.home())
        {
            return self.run(charges, now, intent, deadline).await;
        }
        let mut groups = group(charges);
        let admitted = self.run_across_slots(&mut groups, now, intent, deadline).await?;
        for Group { places, charges: done, .. } in groups {
            places
                .into_iter()
                .zip(done)
                .for_each(|(place, charge)| charges[place].outcome = charge.outcome);
        }
        Ok(admitted)
    }

    async fn run(
        &self,
        charges: &mut [Charge],
        now: Millis,
        intent: Intent,
        deadline: Instant,
    ) -> Result<bool, StoreError> {
        let reply: Vec<u8> =
            self.link.send(&script::call(&self.prefix, charges, now, intent), deadline).await?;
        script::unpack(&reply, charges)
    }

    /// Charges one slot after another, and gives back what was taken if a later one refuses.
    /// Meanwhile others may see too much use, but never too little.
    async fn run_across_slots(
        &self,
        groups: &mut [Group],
        now: Millis,
        intent: Intent,
        deadline: Instant,
    ) -> Result<bool, StoreError> {
        for index in 0..groups.len() {
            let outcome = self.run(&mut groups[index].charges, now, intent, deadline).await;
            if outcome == Ok(true) {
                continue;
            }
            // Once the gates have passed, part of the batch cannot be undone, so all of it stands.
            let deadline = deadline.max(Instant::now() + self.timeout / 2);
            if intent == Intent::Commit && groups[index].is_gate {
                for group in &groups[..index] {
                    // If this fails the charge stays, which errs toward admitting less.
                    let _ =
                        self.run(&mut undo(&group.charges), now, Intent::Commit, deadline).await;
                }
            }
            outcome?;
            for (_, other) in groups.iter_mut().enumerate().filter(|(other, _)| *other != index) {
                self.run(&mut other.charges, now, Intent::Probe, deadline).await?;
            }
            return Ok(false);
        }
        Ok(true)
    }
}

/// Gates come first. A single-use mark is the last gate, so that nobody sees one that may yet be
/// undone and takes it for a request that was paid for.
fn group(charges: &[Charge]) -> Vec<Group> {
    let mut groups = Vec::<Group>::new();
    for (place, charge) in charges.iter().enumerate() {
        let is_gate = charge.mode == Mode::Enforce && matches!(charge.op, Op::Take { .. });
        match groups
            .iter_mut()
            .find(|g| g.is_gate == is_gate && g.charges[0].key.home() == charge.key.home())
        {
            Some(group) => {
                group.places.push(place);
                group.charges.push(charge.clone());
            }
            None => {
                groups.push(Group { is_gate, places: vec![place], charges: vec![charge.clone()] })
            }
        }
    }
    groups.sort_by_key(|group| {
        (!group.is_gate, group.charges.iter().any(|charge| matches!(charge.rule, Rule::Once(_))))
    });
    groups
}

fn undo(taken: &[Charge]) -> Vec<Charge> {
    let refund = |charge: &Charge| match charge.op {
        Op::Take { amount, .. } => Op::Refund { amount, stamp: charge.outcome.stamp },
        _ => Op::Read,
    };
    taken
        .iter()
        .map(|charge| Charge::new(charge.key, charge.rule, refund(charge), Mode::Force))
        .collect()
}
