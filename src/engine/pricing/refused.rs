//! Why a request is refused.

use std::borrow::Cow;

use crate::engine::request::binding::Problem;
use crate::policy::expr::Fault;
use crate::policy::value::attribute::{Attribute, AttributeSet, Kind};
use crate::policy::{Cause, Policy, Refusal};

/// A refusal, and the engine's own words for it.
pub struct Refused<'p> {
    /// The status, code and body that the policy has for this case.
    pub refusal: &'p Refusal,
    /// The message to use if the policy gives none.
    pub message: Cow<'static, str>,
    /// If a limit refused, its position among the plan's charges, and so among the decision's limits.
    pub limit: Option<usize>,
}

impl<'p> Refused<'p> {
    /// A refusal that does not come from a limit.
    pub fn because(
        policy: &'p Policy,
        cause: Cause,
        message: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self {
            refusal: policy.reply.refusal(cause),
            message: message.into(),
            limit: None,
        }
    }

    /// The refusal for a request whose attributes could not be read.
    pub fn for_problem(policy: &'p Policy, problem: Problem) -> Self {
        Self::because(policy, problem.cause(), problem.message(policy))
    }

    /// The refusal for a request for which one of the policy's formulas has no value.
    pub(super) fn for_fault(policy: &'p Policy, fault: Fault) -> Self {
        match fault {
            Fault::Missing(index) => Self::for_problem(policy, Problem::Missing(index)),
            Fault::OutOfRange(read) if !read.is_empty() => {
                let names = names_to_blame(policy, read);
                let message = format!(
                    "{names} is out of range: the result is below zero, too large or undefined"
                );
                Self::because(policy, Cause::InvalidAttribute, message)
            }
            _ => Self::because(
                policy,
                Cause::InvalidAttribute,
                "`hits` or the policy's own arithmetic is out of range",
            ),
        }
    }
}

/// Names the attributes that may have put a formula out of range, of those that it has `read`. If
/// some of them are numbers, only those are named, as the likelier cause.
fn names_to_blame(policy: &Policy, read: AttributeSet) -> String {
    let attributes = &policy.scope.attributes;
    let is_number = |attribute: &Attribute| matches!(attribute.kind, Kind::Number { .. });
    let has_numbers = read.iter().any(|index| is_number(&attributes[index]));
    let mut names = Vec::new();
    for index in read.iter() {
        let attribute = &attributes[index];
        if !has_numbers || is_number(attribute) {
            names.push(format!("`{}`", attribute.name));
        }
    }
    names.join(" or ")
}
