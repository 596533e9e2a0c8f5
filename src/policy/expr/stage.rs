//! Which names an expression may use, given when it is evaluated.

use super::Uses;

/// When an expression is evaluated, which decides what it can read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    Request,
    /// Measures are estimated, and later known.
    Cost,
    /// The cost is known too.
    Charge,
    /// As for a charge, or else Weir has refused the request.
    Outcome,
    /// The cost and the limits are known.
    Reply,
    /// A `let` is judged where it is used.
    Any,
}

impl Stage {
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
