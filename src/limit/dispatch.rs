//! Runs a rule's own machine on a state.

use super::machine::Machine;
use super::{Micros, Millis, Op, Reading, Rule, State, Verdict};

/// Runs `$body!(machine, Variant)` for the machine inside a rule.
macro_rules! dispatch {
    ($rule:expr, $body:ident) => {
        match $rule {
            Rule::Bucket(machine) => $body!(machine, Bucket),
            Rule::Window(machine) => $body!(machine, Window),
            Rule::Sliding(machine) => $body!(machine, Sliding),
            Rule::Allowance(machine) => $body!(machine, Allowance),
            Rule::Hold(machine) => $body!(machine, Hold),
            Rule::Once(machine) => $body!(machine, Once),
            Rule::Balance(machine) => $body!(machine, Balance),
            Rule::Ban(machine) => $body!(machine, Ban),
        }
    };
}

// An expired state counts as empty in all of these, so no answer depends on when it is reclaimed.
impl Rule {
    /// Says whether `op` fits, without applying it.
    pub fn check(&self, state: &State, now: Millis, op: Op) -> Verdict {
        let Op::Take { need, .. } = op else {
            return Verdict::Fits;
        };
        macro_rules! check {
            ($machine:ident, $kind:ident) => {
                match state {
                    State::$kind(used) if used.expires() > now => $machine.check(used, now, need),
                    _ => $machine.check(&Default::default(), now, need),
                }
            };
        }
        dispatch!(self, check)
    }

    /// Returns the state to use in place of `state`, if that needs correcting.
    ///
    /// A state from the future becomes the same use as of `now`; left alone, it would count until
    /// the clock had caught up. An untyped state becomes the same use as this kind of limit keeps
    /// it.
    pub fn clock_corrected(&self, state: &State, now: Millis) -> Option<State> {
        if let State::Untyped(untyped) = state {
            let typed = untyped.typed_for(self)?;
            return Some(self.clock_corrected(&typed, now).unwrap_or(typed));
        }
        macro_rules! clock_corrected {
            ($machine:ident, $kind:ident) => {
                match state {
                    State::$kind(used) if used.expires() > now => $machine
                        .clock_corrected(used, now)
                        .map(|used| State::$kind(used.into())),
                    _ => None,
                }
            };
        }
        dispatch!(self, clock_corrected)
    }

    /// Applies `op` whatever the verdict, and returns its refund tag.
    pub fn apply(&self, state: &mut State, now: Millis, op: Op) -> Millis {
        macro_rules! apply {
            ($machine:ident, $kind:ident) => {
                match state {
                    State::$kind(used) if used.expires() > now => $machine.apply(used, now, op),
                    _ => {
                        let mut used = Default::default();
                        let refund_tag = $machine.apply(&mut used, now, op);
                        *state = State::$kind(used.into());
                        refund_tag
                    }
                }
            };
        }
        match op {
            Op::Read => 0,
            Op::Reset => {
                *state = State::Empty;
                0
            }
            _ => dispatch!(self, apply),
        }
    }

    /// Works out by how much `op` would change the overage that is owed, without applying it.
    pub fn overage_change(&self, state: &State, now: Millis, op: Op) -> Micros {
        match (self, state) {
            (Self::Balance(balance), State::Balance(used)) if used.expires() > now => {
                balance.change(&mut used.clone(), now, op)
            }
            (Self::Balance(balance), _) => balance.change(&mut Default::default(), now, op),
            _ => 0,
        }
    }

    pub fn read(&self, state: &State, now: Millis) -> Reading {
        macro_rules! read {
            ($machine:ident, $kind:ident) => {
                match state {
                    State::$kind(used) if used.expires() > now => $machine.read(used, now),
                    _ => $machine.read(&Default::default(), now),
                }
            };
        }
        dispatch!(self, read)
    }
}
