//! What can be wrong with a request, and what the client is told.

use crate::json::MOST_FIELDS;
use crate::policy::{Cause, Policy};

/// Why a request is a 400.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Problem {
    Unreadable(usize),
    Conflicting(usize),
    /// Frameworks differ in how they read it.
    Ambiguous(usize),
    ConflictingHits,
    Missing(usize),
    /// The route needs the body, and the proxy has not shown it.
    UnseenBody,
    UnreadableBody,
    CompressedBody,
    /// A 413.
    BodyTooLarge,
}

impl Problem {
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

    /// Never repeats the value, which may be a secret or 60 KB long.
    pub fn message(self, policy: &Policy) -> String {
        let attribute = |index: usize| &policy.scope.attributes[index];
        match self {
            Self::Unreadable(index) => match &policy.scope.defaults[index] {
                Some(default) if !policy.reads_secret(default) => {
                    format!(
                        "{} (by default it is {})",
                        attribute(index).complaint(),
                        default.source.trim()
                    )
                }
                _ => attribute(index).complaint(),
            },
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
            Self::Missing(index) => match &policy.scope.defaults[index] {
                Some(default) if !policy.reads_secret(default) => {
                    format!(
                        "`{}` is missing, and so is a part of {}",
                        attribute(index).name,
                        default.source.trim()
                    )
                }
                _ => format!("`{}` is missing", attribute(index).name),
            },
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
