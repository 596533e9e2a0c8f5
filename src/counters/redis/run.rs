//! Applies one batch, whose subjects may be on different nodes.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::backlog::{Backlog, Doubt, Unfinished};
use super::calls::{Batch, Intent, Queues};
use crate::counters::charge::Charge;
use crate::limit::Millis;
use crate::store::StoreError;
use crate::store::connection::Connection;

/// How to run a batch.
#[derive(Clone, Copy)]
pub struct Run {
    pub now: Millis,
    pub intent: Intent,
    /// How long each step waits for Redis.
    pub timeout: Duration,
}

/// Runs batches, and keeps what could not be finished.
pub struct Runner {
    pub connection: Arc<Connection>,
    queues: Arc<Queues>,
    pub backlog: Mutex<Backlog>,
    /// Notified when a call is waiting for the backlog to be sent.
    pub backlog_awaited: Notify,
}

/// The charges of a batch that go to Redis in one step.
struct Step {
    /// Their positions in the batch.
    places: Vec<usize>,
    /// As [`crate::store::connection::Link::is_single`] was when the batch was split.
    is_single: bool,
}

impl Runner {
    pub fn new(connection: Arc<Connection>) -> Self {
        Self {
            queues: Arc::new(Queues::new(connection.clone())),
            connection,
            backlog: Mutex::default(),
            backlog_awaited: Notify::new(),
        }
    }

    /// Unless Redis is a single primary, charges one subject after another, and gives back what was
    /// taken if a later one refuses. Meanwhile others may see too much use, but never too little.
    pub async fn run(&self, charges: &mut [Charge], run: Run) -> Result<bool, Unfinished> {
        let is_single = self.connection.link.is_single() == Some(true);
        let steps = split(charges, is_single);
        let mut applied = Vec::new();
        for (number, step) in steps.iter().enumerate() {
            match self.run_step(charges, step, run).await {
                Ok(true) => applied.extend(&step.places),
                Ok(false) => {
                    self.give_back(charges, &applied, run).await;
                    // A refusal's headers describe every limit. It stands even if the others
                    // cannot be read.
                    let probe = Run {
                        intent: Intent::Probe,
                        ..run
                    };
                    for other in steps[..number].iter().chain(&steps[number + 1..]) {
                        let _ = self.run_step(charges, other, probe).await;
                    }
                    return Ok(false);
                }
                Err((error, doubt)) => {
                    return Err(Unfinished {
                        error,
                        applied,
                        doubt: Some(doubt),
                    });
                }
            }
        }
        Ok(true)
    }

    /// Applies charges that must land, now or else later.
    pub async fn run_or_owe(&self, mut charges: Vec<Charge>, run: Run) {
        if charges.is_empty() {
            return;
        }
        // Nothing overtakes an entry that has failed.
        let stalled = self.backlog.lock().stalled.clone();
        let ran = match stalled {
            Some(error) => Err(error.into()),
            None => self.run(&mut charges, run).await,
        };
        if let Err(unfinished) = ran {
            self.backlog.lock().add_again(charges, run.now, unfinished);
        }
    }

    /// Refunds the charges at the positions `applied`, whose batch a later step has refused.
    async fn give_back(&self, charges: &[Charge], applied: &[usize], run: Run) {
        if applied.is_empty() || !matches!(run.intent, Intent::Commit | Intent::Replay) {
            return;
        }
        let refunds = applied
            .iter()
            .map(|place| charges[*place].undone())
            .collect();
        // As a replay, since that has no deadline. Boxed because it comes back to `run`.
        Box::pin(self.run_or_owe(
            refunds,
            Run {
                intent: Intent::Replay,
                ..run
            },
        ))
        .await;
    }

    async fn run_step(
        &self,
        charges: &mut [Charge],
        step: &Step,
        run: Run,
    ) -> Result<bool, (StoreError, Doubt)> {
        let batch = Batch {
            charges: step
                .places
                .iter()
                .map(|place| charges[*place].clone())
                .collect(),
            now: run.now,
            intent: run.intent,
        };
        let ticket = self.queues.submit(batch, step.is_single, run.timeout);
        match self.queues.wait(&ticket).await {
            Ok(ran) => {
                for (place, result) in step.places.iter().zip(ran.results) {
                    charges[*place].result = result;
                }
                Ok(ran.admitted)
            }
            Err(error) => Err((
                error,
                Doubt {
                    ticket,
                    places: step.places.clone(),
                },
            )),
        }
    }
}

/// Splits a batch into steps that each have one subject's keys, unless one script can take them all.
fn split(charges: &[Charge], is_single: bool) -> Vec<Step> {
    let home = |charge: &Charge| charge.key.home();
    if is_single
        || charges
            .iter()
            .all(|charge| home(charge) == home(&charges[0]))
    {
        return vec![Step {
            places: (0..charges.len()).collect(),
            is_single,
        }];
    }
    let mut steps = Vec::<Step>::new();
    for (place, charge) in charges.iter().enumerate() {
        let takes_it = |step: &&mut Step| {
            let first = &charges[step.places[0]];
            home(first) == home(charge) && first.can_refuse() == charge.can_refuse()
        };
        match steps.iter_mut().find(takes_it) {
            Some(step) => step.places.push(place),
            None => steps.push(Step {
                places: vec![place],
                is_single,
            }),
        }
    }
    // Steps that can refuse come first, since a release or a grant cannot be taken back. Among
    // them a mark is last, so that nobody sees one that may yet be undone and takes it for a
    // request that was paid for.
    steps.sort_by_key(|step| {
        let can_refuse = charges[step.places[0]].can_refuse();
        let has_mark = step.places.iter().any(|place| charges[*place].is_mark());
        (!can_refuse, has_mark)
    });
    steps
}
