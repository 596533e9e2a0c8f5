//! Evaluates a policy's formulas to amounts that can be charged.

use crate::limit::{Micros, UNLIMITED};
use crate::policy::expr::{Cond, Env, Fault, Formula, Num};
use crate::policy::{Draw, Ratio};

/// Makes a number an amount to charge: rounded up, and neither below zero nor unlimited.
pub fn amount(number: Ratio) -> Result<Micros, Fault> {
    let micros = number.micros_up().min(UNLIMITED - 1);
    if micros < 0 {
        return Err(Fault::Arithmetic);
    }
    Ok(micros)
}

/// Evaluates a formula to an [`amount`]. A fault in its arithmetic names the attributes it reads.
pub(super) fn amount_of(formula: &Formula<Num>, env: Env<'_>) -> Result<Micros, Fault> {
    formula
        .tree
        .eval(env)
        .and_then(amount)
        .map_err(|fault| formula.blame(fault))
}

/// Evaluates a condition. A fault in its arithmetic names the attributes it reads.
pub(super) fn holds(formula: &Formula<Cond>, env: Env<'_>) -> Result<bool, Fault> {
    formula.tree.eval(env).map_err(|fault| formula.blame(fault))
}

/// What a draw takes from its limit, which is nothing if its condition does not hold.
pub fn drawn(draw: &Draw, env: Env<'_>) -> Result<Micros, Fault> {
    if let Some(when) = &draw.when
        && !holds(when, env)?
    {
        return Ok(0);
    }
    amount_of(&draw.amount, env)
}
