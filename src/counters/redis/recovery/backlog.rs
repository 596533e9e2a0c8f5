//! What Redis is owed: batches that were answered without it, and batches that it applied though
//! their callers were refused. Each is made good once, when Redis is back.

use std::collections::VecDeque;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use crate::counters::redis::queue::{Progress, Ticket};
use crate::counters::redis::slots::{Unfinished, is_gate};
use crate::limit::{Millis, Op, Rule, SECOND};
use crate::store::{Charge, Key, Mode, StoreError};

/// At some 400 bytes each. Plain charges to the same counters merge, and take no further room.
const MOST_ENTRIES: usize = 250_000;

/// What the caller of an unfinished batch was told.
pub enum Answered {
    Served { replay_mark: Option<Box<Charge>> },
    Refused,
}

pub struct Entry {
    pub charges: Vec<Charge>,
    pub at: Millis,
    /// If not, its caller was refused, and it must leave nothing behind.
    is_served: bool,
    /// A mark that must land with the charges; see [`crate::store::Terms::replay_mark`].
    replay_mark: Option<Box<Charge>>,
    /// As in [`Unfinished`].
    applied: Vec<usize>,
    doubt: Option<(Arc<Ticket>, Vec<usize>)>,
}

#[derive(Default)]
pub struct Backlog {
    entries: VecDeque<Entry>,
    /// Entries that were sent and failed again. They are older than any other that is left.
    returned: Vec<Entry>,
    /// The position of the latest entry that starts with a key.
    latest: HashMap<Key, usize>,
    /// How many charges each subject's home has here, or on their way from here.
    owed: HashMap<u32, usize>,
    /// Entries that are on their way.
    sending: usize,
    /// Why the latest attempt failed.
    pub stalled: Option<StoreError>,
    /// Homes whose entries wait for a node that is down.
    pub stuck: HashSet<u32>,
    /// Entries that there was no room for.
    pub dropped: u64,
}

impl Entry {
    /// `charges` are as they were sent to Redis, or as the fallback let them land.
    pub fn new(charges: Vec<Charge>, at: Millis, unfinished: Unfinished, answer: Answered) -> Self {
        let Unfinished { applied, doubt, .. } = unfinished;
        let (is_served, replay_mark) = match answer {
            Answered::Served { replay_mark } => (true, replay_mark),
            Answered::Refused => (false, None),
        };
        let doubt = doubt.filter(|(ticket, _)| !matches!(ticket.progress(), Progress::NotRun(_)));
        Self {
            charges,
            at,
            is_served,
            replay_mark,
            applied,
            doubt,
        }
    }

    fn is_untried(&self) -> bool {
        self.applied.is_empty() && self.doubt.is_none()
    }

    /// Adds the amounts of `later`, if they could as well have come in one batch.
    fn absorb(&mut self, later: &Self) -> bool {
        let is_alike = |(own, other): (&Charge, &Charge)| {
            let is_timely = match own.rule {
                Rule::Window(_) | Rule::Allowance(_) | Rule::Balance(_) => true,
                Rule::Bucket(_) | Rule::Sliding(_) | Rule::Ban(_) => later.at - self.at < SECOND,
                Rule::Hold(_) | Rule::Once(_) => false,
            };
            let is_plain = |charge: &Charge| matches!(charge.op, Op::Read | Op::Take { .. });
            is_timely
                && (own.key, own.rule) == (other.key, other.rule)
                && is_plain(own)
                && is_plain(other)
        };
        let is_plain =
            |entry: &Self| entry.is_served && entry.is_untried() && entry.replay_mark.is_none();
        let fits = is_plain(self) && is_plain(later) && self.charges.len() == later.charges.len();
        if !fits || !self.charges.iter().zip(&later.charges).all(is_alike) {
            return false;
        }
        for (own, other) in self.charges.iter_mut().zip(&later.charges) {
            own.op = Op::take(own.op.taken().saturating_add(other.op.taken()));
        }
        true
    }

    /// False while it is not known whether its call ran.
    pub fn resolve_doubt(&mut self) -> bool {
        let Some((ticket, places)) = &self.doubt else {
            return true;
        };
        match ticket.progress() {
            Progress::Ran(ran) if ran.admitted => {
                for ((place, sent), result) in
                    places.iter().zip(&ticket.batch.charges).zip(ran.results)
                {
                    self.charges[*place] = Charge {
                        result,
                        ..sent.clone()
                    };
                }
                self.applied.extend(places);
            }
            Progress::Ran(_) | Progress::NotRun(_) => {}
            _ => return false,
        }
        self.doubt = None;
        true
    }

    /// The refunds that take back what should not have landed, and then the charges that have yet to.
    pub fn remedy(&self, now: Millis) -> [Vec<Charge>; 2] {
        let is_applied = |place: &usize| self.applied.contains(place);
        let all = || 0..self.charges.len();
        let is_past_gates = all().all(|place| is_applied(&place) || !is_gate(&self.charges[place]));
        let stands = self.is_served && is_past_gates && self.replay_mark.is_none();
        // A release or an earning cannot be taken back, so the mark that says it is done stays too.
        let has_adjustment = self
            .applied
            .iter()
            .any(|place| !matches!(self.charges[*place].op, Op::Read | Op::Take { .. }));
        let is_undone = |place: &usize| {
            let charge = &self.charges[*place];
            let is_kept = stands || (has_adjustment && matches!(charge.rule, Rule::Once(_)));
            is_applied(place) && matches!(charge.op, Op::Take { .. }) && charge.lands() && !is_kept
        };
        let refunds = all()
            .filter(is_undone)
            .map(|place| self.charges[place].undone())
            .collect();
        let is_due = |place: &usize| self.is_served && (!is_applied(place) || is_undone(place));
        let due = all()
            .filter(is_due)
            .map(|place| &self.charges[place])
            .chain(self.replay_mark.as_deref());
        [
            refunds,
            due.filter_map(|charge| charge.replayed(self.at, now))
                .collect(),
        ]
    }
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.entries.len() + self.returned.len() + self.sending
    }

    pub fn is_owed(&self, key: Key) -> bool {
        self.owed.contains_key(&key.home())
    }

    pub fn add(&mut self, entry: Entry) {
        let Some(key) = entry.charges.first().map(|charge| charge.key) else {
            return;
        };
        let is_idle = entry.charges.iter().all(|charge| charge.op == Op::Read)
            || (!entry.is_served && entry.is_untried());
        let earlier = self
            .latest
            .get(&key)
            .and_then(|at| self.entries.get_mut(*at));
        if is_idle || earlier.is_some_and(|earlier| earlier.absorb(&entry)) {
            return;
        }
        if self.len() >= MOST_ENTRIES {
            self.dropped += 1;
            return;
        }
        self.latest.insert(key, self.entries.len());
        self.count(&entry);
        self.entries.push_back(entry);
    }

    pub fn add_again(&mut self, charges: Vec<Charge>, at: Millis, unfinished: Unfinished) {
        self.stalled = Some(unfinished.error.clone());
        let entry = Entry::new(
            charges,
            at,
            unfinished,
            Answered::Served { replay_mark: None },
        );
        self.count(&entry);
        self.returned.push(entry);
    }

    fn count(&mut self, entry: &Entry) {
        for charge in &entry.charges {
            *self.owed.entry(charge.key.home()).or_default() += 1;
        }
    }

    /// Every entry, oldest first. Each stays owed until it is [`Self::release`]d or put back.
    pub fn take_all(&mut self) -> VecDeque<Entry> {
        let all: VecDeque<_> = self
            .returned
            .drain(..)
            .chain(std::mem::take(&mut self.entries))
            .collect();
        self.sending = all.len();
        self.latest = HashMap::new();
        self.stalled = None;
        all
    }

    pub fn put_back(&mut self, mut unsent: VecDeque<Entry>) {
        if !unsent.is_empty() {
            unsent.append(&mut self.entries);
            self.entries = unsent;
            self.latest = HashMap::new();
        }
        self.sending = 0;
    }

    pub fn release(&mut self, entry: &Entry) {
        self.sending -= 1;
        for charge in &entry.charges {
            self.owed
                .entry(charge.key.home())
                .and_replace_entry_with(|_, count| (count > 1).then(|| count - 1));
        }
    }
}

impl Charge {
    /// The refund of a charge that has landed.
    pub fn undone(&self) -> Self {
        let op = match self.op {
            Op::Take { amount, .. } => Op::Refund {
                amount,
                refund_tag: self.result.refund_tag,
            },
            _ => Op::Read,
        };
        Self {
            op,
            mode: Mode::Force,
            ..self.clone()
        }
    }
}
