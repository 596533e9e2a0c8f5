//! What the counters are asked to do, and what they answer.

use super::key::Key;
use crate::digest::Digest;
use crate::limit::{Micros, Millis, Once, Op, Reading, Rule, UNIT, Verdict};

/// One operation on one counter. The store fills in `result`.
#[derive(Clone, Debug, PartialEq)]
pub struct Charge {
    pub key: Key,
    pub rule: Rule,
    pub op: Op,
    pub mode: Mode,
    pub room: Room,
    /// The limit counts whole units only, which lets Redis count further.
    pub is_whole: bool,
    pub result: ChargeResult,
    /// The position of its limit in the policy; `None` for a mark. Stores ignore it.
    pub label: Option<u16>,
}

/// How much of a capped store a new counter may fill.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Room {
    /// Up to `--max-keys`.
    Open,
    /// A quarter more: the caller is known, but chooses part of the key.
    Reserved,
    /// Any: there are only so many such keys as the operator has listed.
    Assured,
}

/// What happens when a charge does not fit. The numbers are those of the Redis script.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    /// The whole batch is refused. At most one such charge in a batch names any one key.
    Enforce = 0,
    /// This charge alone is left out.
    Shadow = 1,
    /// It lands anyway.
    Force = 2,
}

/// The store's answer to one charge.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ChargeResult {
    pub verdict: Verdict,
    /// The limit after the batch, or untouched if the batch was refused.
    pub reading: Reading,
    /// What a refund of this charge must bring, so that it goes back to where it was taken from.
    pub refund_tag: Millis,
    /// What it added to a balance's overage; below zero for a refund.
    pub overage: Micros,
}

/// Why a batch is applied, which decides how much of a capped store it may fill.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Decision,
    /// Answers as a decision would and changes nothing.
    DryRun,
    /// Work already done is paid for however full the store is. It needed room to be admitted.
    Settlement,
    /// As a settlement, but at a time in the past.
    Replay,
    /// A look-up or a count of refusals. These never crowd out the counters of limits.
    Auxiliary,
}

impl Charge {
    pub fn new(key: Key, rule: Rule, op: Op, mode: Mode) -> Self {
        Self {
            key,
            rule,
            op,
            mode,
            room: Room::Open,
            is_whole: false,
            result: ChargeResult::default(),
            label: None,
        }
    }

    /// A mark: a charge that fits only once for `id`, and so lets its batch land only once. Kept
    /// beside the counter `home`, it needs no further lock or Redis slot.
    pub fn mark(id: Digest, until: Millis, home: Option<Key>) -> Self {
        let key = home.map_or(Key(id), |home| Key(id).beside(home));
        Self::new(
            key,
            Rule::Once(Once { until }),
            Op::take(UNIT),
            Mode::Enforce,
        )
    }

    pub fn is_mark(&self) -> bool {
        matches!(self.rule, Rule::Once(_))
    }

    pub fn fits(&self) -> bool {
        self.result.verdict == Verdict::Fits
    }

    pub fn refuses(&self) -> bool {
        self.mode == Mode::Enforce && !self.fits()
    }

    /// Whether it is one of the charges that can refuse their batch.
    pub fn can_refuse(&self) -> bool {
        self.mode == Mode::Enforce && matches!(self.op, Op::Take { .. })
    }

    /// Whether the operation takes effect in an admitted batch.
    pub fn lands(&self) -> bool {
        self.op != Op::Read && (self.fits() || self.mode == Mode::Force)
    }

    /// The charge to send `now` for one that was served `at` an earlier time. `None` if it changes
    /// nothing, or would no longer count.
    pub fn replayed(&self, at: Millis, now: Millis) -> Option<Self> {
        let is_over = match self.rule {
            Rule::Window(window) => window.end <= now,
            Rule::Sliding(sliding) => at + sliding.window <= now,
            // There has been time enough to refill it and an overdraft.
            Rule::Bucket(bucket) => {
                let owed = bucket.size.max(self.op.taken()) as i128 * i128::from(bucket.period);
                i128::from(now - at) * i128::from(bucket.rate) > owed
            }
            Rule::Ban(ban) => at + ban.window <= now,
            Rule::Allowance(_) | Rule::Hold(_) | Rule::Once(_) | Rule::Balance(_) => false,
        };
        if is_over || self.op == Op::Read {
            return None;
        }
        // The work is done, so it lands whether it fits or not. Only a mark may still refuse, which
        // means that the batch has landed by another way.
        let mode = if self.is_mark() {
            self.mode
        } else {
            Mode::Force
        };
        Some(Self {
            mode,
            result: ChargeResult::default(),
            ..self.clone()
        })
    }

    /// The refund of a charge that has landed. Only what was taken can be given back.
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
