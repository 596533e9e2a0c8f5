//! What a store is asked to do, and what it answers.

use crate::limit::{Micros, Millis, Op, Reading, Rule, Verdict};
use crate::store::Key;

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
    /// For the caller to know it by. Stores ignore it.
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

/// What happens when a charge does not fit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    /// The whole batch is refused. At most one such charge in a batch names any one key.
    Enforce = 0,
    /// This charge alone is left out.
    Shadow = 1,
    /// It lands anyway.
    Force = 2,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ChargeResult {
    pub verdict: Verdict,
    /// The limit after the batch, or untouched if the batch was refused.
    pub reading: Reading,
    /// What a refund of this charge must bring.
    pub refund_tag: Millis,
    /// What it added to a balance's overage; below zero for a refund.
    pub overage: Micros,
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

    pub fn fits(&self) -> bool {
        self.result.verdict == Verdict::Fits
    }

    pub fn refuses(&self) -> bool {
        self.mode == Mode::Enforce && !self.fits()
    }

    /// For a batch that was served `at` an earlier time: it lands whether it fits or not, unless a
    /// mark says that it has. `None` if it changes nothing, or would no longer count.
    pub fn replayed(&self, at: Millis, now: Millis) -> Option<Self> {
        let is_over = match self.rule {
            Rule::Window(window) => window.end <= now,
            Rule::Sliding(sliding) => at + sliding.window <= now,
            // Time enough to refill it and an overdraft.
            Rule::Bucket(bucket) => {
                let owed = bucket.size.max(self.op.taken()) as i128 * i128::from(bucket.period);
                i128::from(now - at) * i128::from(bucket.rate) > owed
            }
            Rule::Ban(ban) => at + ban.window <= now,
            Rule::Allowance(_) | Rule::Hold(_) | Rule::Once(_) | Rule::Balance(_) => false,
        };
        let mode = if matches!(self.rule, Rule::Once(_)) {
            self.mode
        } else {
            Mode::Force
        };
        (!is_over && self.op != Op::Read).then(|| Self {
            mode,
            result: ChargeResult::default(),
            ..self.clone()
        })
    }

    /// Whether the operation takes effect in an admitted batch.
    pub fn lands(&self) -> bool {
        self.op != Op::Read && (self.fits() || self.mode == Mode::Force)
    }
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
    /// Statistics never crowd out counters.
    Statistics,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum StoreError {
    #[error("the store holds as much as --max-keys or --max-marks allows")]
    Full,
    #[error("Redis is unavailable: {0}")]
    Unavailable(String),
    #[error(
        "Redis holds format {0}, written by a newer Weir; upgrade, or use another --redis-prefix"
    )]
    NewerFormat(String),
    #[error("there are as many overrides as --max-overrides allows; clear some, or raise it")]
    TooManyOverrides,
    #[error("{0}")]
    Disk(String),
    #[error("other work on the ledger is under way; try again")]
    Busy,
}
