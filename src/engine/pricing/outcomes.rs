//! Limits that count only some outcomes: certain responses, or Weir's own refusals.

use crate::limit::{Op, UNIT};
use crate::policy::Limit;
use crate::policy::expr::Env;
use crate::policy::expr::inputs::Answer;

/// Takes nothing, and is refused if the limit is used up or the caller banned.
pub fn gate(limit: &Limit) -> Op {
    Op::Take {
        amount: 0,
        need: if limit.whole { UNIT } else { 1 },
    }
}

/// Whether a request that was admitted counts. `None` while what is known does not tell.
pub fn counts(limit: &Limit, env: Env<'_>) -> Option<bool> {
    let Some(when) = &limit.count_when else {
        return Some(true);
    };
    when.tree
        .eval(env.without_estimates().with_answer(&Answer::default()))
        .ok()
}

/// What becomes of `op` before the response. One that may yet count is reserved, so that parallel
/// attempts cannot pass the limit; but a ban follows only from what has happened.
pub fn up_front(limit: &Limit, op: Op, env: Env<'_>) -> Op {
    let awaits_response = limit
        .count_when
        .as_ref()
        .is_some_and(|when| when.uses.response);
    let is_taken = counts(limit, env).unwrap_or(awaits_response && !limit.is_ban());
    if is_taken && op.taken() > 0 {
        op
    } else {
        gate(limit)
    }
}
