//! Applies a batch whose subjects may be on different nodes.

use std::sync::Arc;
use std::time::Duration;

use super::RedisStore;
use super::queue::Ticket;
use super::script::{Batch, Intent};
use crate::limit::{Millis, Op, Rule};
use crate::store::{Charge, Mode, StoreError};

/// A batch that got no whole answer, and how far it came.
pub struct Unfinished {
    pub error: StoreError,
    /// The positions of the charges that are known to have been applied. They have their results.
    pub applied: Vec<usize>,
    /// A call that may have applied further ones, and their positions.
    pub doubt: Option<(Arc<Ticket>, Vec<usize>)>,
}

impl From<StoreError> for Unfinished {
    fn from(error: StoreError) -> Self {
        Self {
            error,
            applied: Vec::new(),
            doubt: None,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Run {
    pub now: Millis,
    pub intent: Intent,
    pub timeout: Duration,
}

impl RedisStore {
    /// Unless Redis is a single primary, charges one subject after another, and gives back what was
    /// taken if a later one refuses. Meanwhile others may see too much use, but never too little.
    pub async fn run(&self, charges: &mut [Charge], run: Run) -> Result<bool, Unfinished> {
        let is_single = self.queues.link.is_single() == Some(true);
        let is_together = is_single
            || charges
                .iter()
                .all(|charge| charge.key.home() == charges[0].key.home());
        let groups = if is_together {
            vec![(0..charges.len()).collect()]
        } else {
            groups(charges)
        };
        let mut applied = Vec::new();
        for group in &groups {
            match self.run_group(charges, group, is_single, run).await {
                Ok(true) => applied.extend(group),
                Ok(false) => {
                    if matches!(run.intent, Intent::Commit | Intent::Replay) && !applied.is_empty()
                    {
                        let refunds = applied
                            .iter()
                            .map(|place: &usize| charges[*place].undone())
                            .collect();
                        Box::pin(self.run_or_owe(
                            refunds,
                            Run {
                                intent: Intent::Replay,
                                ..run
                            },
                        ))
                        .await;
                    }
                    // The refusal stands, even if the other limits cannot be read.
                    for other in groups.iter().filter(|other| *other != group) {
                        let _ = self
                            .run_group(
                                charges,
                                other,
                                is_single,
                                Run {
                                    intent: Intent::Probe,
                                    ..run
                                },
                            )
                            .await;
                    }
                    return Ok(false);
                }
                Err((error, ticket)) => {
                    return Err(Unfinished {
                        error,
                        applied,
                        doubt: Some((ticket, group.clone())),
                    });
                }
            }
        }
        Ok(true)
    }

    async fn run_group(
        &self,
        charges: &mut [Charge],
        places: &[usize],
        is_single: bool,
        Run {
            now,
            intent,
            timeout,
        }: Run,
    ) -> Result<bool, (StoreError, Arc<Ticket>)> {
        let own = places.iter().map(|place| charges[*place].clone()).collect();
        let ticket = self.queues.submit(
            Batch {
                charges: own,
                now,
                intent,
            },
            is_single,
            timeout,
        );
        let ran = self
            .queues
            .wait(&ticket)
            .await
            .map_err(|error| (error, ticket))?;
        places
            .iter()
            .zip(ran.results)
            .for_each(|(place, result)| charges[*place].result = result);
        Ok(ran.admitted)
    }
}

/// Whether it can refuse its batch.
pub fn is_gate(charge: &Charge) -> bool {
    charge.mode == Mode::Enforce && matches!(charge.op, Op::Take { .. })
}

/// The positions of the charges that go in one call. Gates come first. A single-use mark is the last
/// gate, so that nobody sees one that may yet be undone and takes it for a request that was paid for.
fn groups(charges: &[Charge]) -> Vec<Vec<usize>> {
    let kind = |place: usize| (is_gate(&charges[place]), charges[place].key.home());
    let mut groups = Vec::<Vec<usize>>::new();
    for place in 0..charges.len() {
        match groups
            .iter_mut()
            .find(|group| kind(group[0]) == kind(place))
        {
            Some(group) => group.push(place),
            None => groups.push(vec![place]),
        }
    }
    let has_mark = |group: &[usize]| {
        group
            .iter()
            .any(|place| matches!(charges[*place].rule, Rule::Once(_)))
    };
    groups.sort_by_key(|group| (!kind(group[0]).0, has_mark(group)));
    groups
}
