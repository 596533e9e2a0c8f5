//! The declaration of an amount that comes with the response.

use super::{Formula, Num};
use crate::json::Operation;
use crate::policy::Name;
use crate::policy::value::source::Source;

/// Something that only the response tells, such as a count of tokens.
#[derive(Clone, Debug)]
pub struct Measure {
    pub name: Name,
    pub kind: MeasureKind,
    pub sources: Vec<Source>,
    /// This is reserved, and stands for the measure until the response gives it.
    pub estimate: Formula<Num>,
    /// This is charged in place of the estimate if Weir looked for the measure and did not get it.
    pub otherwise: Option<Formula<Num>>,
    /// A response may leave it out, and it is then 0.
    pub optional: bool,
    /// The ledger and the usage stream show it.
    pub is_recorded: bool,
}

/// The type of a measure.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MeasureKind {
    /// A fraction is rounded up.
    Integer,
    Decimal,
    /// It says whether the response has a field. Its amount is then 1.
    Boolean,
}

impl Measure {
    /// Whether one of its sources is Envoy's metadata, which a filter can set until the response ends.
    pub fn reads_metadata(&self) -> bool {
        let mut sources = self.sources.iter();
        sources.any(|source| matches!(source, Source::Metadata(..)))
    }

    /// Whether the body gives it only by counting or adding up. What has been delivered then always
    /// gives an amount, and that is 0 if there was nothing to count.
    pub fn is_cumulative(&self) -> bool {
        let mut has_cumulative = false;
        for question in self.sources.iter().filter_map(Source::question) {
            match question.operation {
                Operation::Count | Operation::Sum | Operation::Length => has_cumulative = true,
                Operation::Number | Operation::LastSum | Operation::Has(_) => return false,
            }
        }
        has_cumulative
    }
}
