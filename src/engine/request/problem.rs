//! What can be wrong with a request, and what the client is told.

use crate::json::MOST_FIELDS;
use crate::policy::{Cause, Policy};

/// Why a request cannot be priced, which by default makes it a 400. A number is the position of
/// the attribute that is at fault.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Problem {
    /// The value is not of the attribute's type, or is outside its range.
    Unreadable(usize),
    /// The attribute came twice, with different values.
    Conflicting(usize),
    /// It is spelt in a way that frameworks read differently.
    Ambiguous(usize),
    /// Two descriptors give different numbers of hits.
    ConflictingHits,
    /// The route needs the attribute, and nothing has given it a value.
    Missing(usize),
    /// The route needs the body, and the proxy has not shown it.
    UnseenBody,
    /// The body is not JSON, or is too deep or too wide.
    UnreadableBody,
    CompressedBody,
    /// The body is longer than the policy's `max_body`. This one is a 413.
    BodyTooLarge,
}

impl Problem {
    /// Which of the policy's refusals answers it.
    pub fn cause(self) -> Cause {
        match self {
            Self::Missing(_) => Cause::MissingAttribute,
            Self::BodyTooLarge => Cause::BodyTooLarge,
            Self::Unreadable(_)
            | Self::Conflicting(_)
            | Self::Ambiguous(_)
            | Self::ConflictingHits
            | Self::UnseenBody
            | Self::UnreadableBody
            | Self::CompressedBody => Cause::InvalidAttribute,
        }
    }

    /// What the client is told. It never repeats the value, which may be a secret or 60 KB long.
    pub fn message(self, policy: &Policy) -> String {
        let attribute = |index: usize| &policy.scope.attributes[index];
        match self {
            Self::Unreadable(index) => {
                let complaint = attribute(index).complaint();
                match shown_default(policy, index) {
                    Some(default) => format!("{complaint} (by default it is {default})"),
                    None => complaint,
                }
            }
            Self::Conflicting(index) => {
                format!("`{}` has two different values", attribute(index).name)
            }
            Self::Ambiguous(index) => {
                format!(
                    "`{}` is spelt in a way that servers read differently",
                    attribute(index).name
                )
            }
            Self::ConflictingHits => {
                "the descriptors have different values of `hits_addend`".into()
            }
            Self::Missing(index) => {
                let name = &attribute(index).name;
                match shown_default(policy, index) {
                    Some(default) => format!("`{name}` is missing, and so is a part of {default}"),
                    None => format!("`{name}` is missing"),
                }
            }
            Self::UnseenBody => {
                "the price depends on the body, which the proxy did not pass on".into()
            }
            Self::UnreadableBody => {
                format!(
                    "the body must be JSON in UTF-8, less than 128 levels deep, with at most {MOST_FIELDS} fields"
                )
            }
            Self::CompressedBody => "the body must not be compressed".into(),
            Self::BodyTooLarge => format!("the body must be at most {} bytes", policy.max_body),
        }
    }
}

/// The text of an attribute's default, if that is an expression which reads no secret.
fn shown_default(policy: &Policy, index: usize) -> Option<&str> {
    let default = policy.scope.defaults[index].as_ref()?;
    if policy.reads_secret(default) {
        return None;
    }
    Some(default.source.trim())
}
