//! Prices the limits that count only some requests: those with certain responses, or those that
//! Weir itself refuses. These are bans and limits with a `count_when`.

use crate::limit::{Op, UNIT};
use crate::policy::Limit;
use crate::policy::expr::Env;
use crate::policy::expr::inputs::Answer;

/// An operation that takes nothing, but is refused if the limit is used up or the caller banned.
pub fn gate(limit: &Limit) -> Op {
    Op::Take {
        amount: 0,
        // This is the least that could be charged: one unit, or else one millionth.
        need: if limit.whole { UNIT } else { 1 },
    }
}

/// Whether a request that was admitted counts. `None` while what is known does not tell.
pub fn counts(limit: &Limit, env: Env<'_>) -> Option<bool> {
    let Some(when) = &limit.count_when else {
        return Some(true);
    };
    // The condition may read `refusal.status` and `refusal.code`, which are 0 and empty here.
    let no_refusal = Answer::default();
    let env = env.without_estimates().with_answer(&no_refusal);
    when.tree.eval(env).ok()
}

/// What becomes of `op` before the response is known. A request that does not count still has to
/// pass the [`gate`], since a limit that is used up refuses every request.
pub fn up_front(limit: &Limit, op: Op, env: Env<'_>) -> Op {
    let awaits_response = limit
        .count_when
        .as_ref()
        .is_some_and(|when| when.uses.response);
    // A request that may yet count is reserved, so that parallel ones cannot pass the limit. A ban
    // reserves nothing, because it must follow only from what has happened.
    let is_taken = counts(limit, env).unwrap_or(awaits_response && !limit.is_ban());
    if is_taken && op.taken() > 0 {
        op
    } else {
        gate(limit)
    }
}
