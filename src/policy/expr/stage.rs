//! Which names an expression may use, given when it is evaluated.

use super::Uses;

/// When an expression is evaluated, which decides what it can read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    /// Only the request is known.
    Request,
    /// The cost is being worked out. Measures are estimated at first, and known at settlement.
    Cost,
    /// The cost is known too.
    Charge,
    /// This is for `count_when`. It knows what a charge does, or else that Weir has refused the
    /// request.
    Outcome,
    /// The cost and the limits are known.
    Reply,
    /// This is for a `let`, which is judged where it is used.
    Any,
}

impl Stage {
    /// Says why a name that `uses` these things cannot be used at this stage, if it cannot.
    pub(super) fn objection(self, uses: Uses) -> Option<&'static str> {
        match self {
            Self::Any => None,
            Self::Request | Self::Cost if uses.cost => {
                Some("needs the cost, which is not worked out yet here")
            }
            Self::Request if uses.response => {
                Some("comes with the response, so only a price or a refund can use it")
            }
            _ if uses.refusal && !matches!(self, Self::Reply | Self::Outcome) => {
                Some("is known only in `count_when`, headers, messages and bodies")
            }
            _ if uses.answer && self != Self::Reply => {
                Some("is known only in headers, messages and bodies")
            }
            _ => None,
        }
    }
}
