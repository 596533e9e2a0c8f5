//! Makes a finding for each measure of what the scan of a body has found.

use crate::engine::settle::Extent;
use crate::json::{Amount, Answer, Operation};
use crate::policy::expr::inputs::Finding;
use crate::policy::{MeteredMeasure, Metering, Ratio};

/// What a body has given, as far as it has been read.
pub struct BodyFindings<'b> {
    metering: &'b Metering,
    /// One for each of the metering's questions. `None` if nothing of the body could be read.
    answers: Option<&'b [Answer]>,
    pub extent: Extent,
}

impl<'b> BodyFindings<'b> {
    pub fn new(metering: &'b Metering, answers: Option<&'b [Answer]>, mut extent: Extent) -> Self {
        if let Some(answers) = answers {
            let last_event = &answers[metering.last_event.clone()];
            // Clients hang up at the last event, without waiting for the response to end.
            if last_event.iter().any(|answer| answer.amount.is_some()) {
                extent = Extent::Whole;
            }
        }
        Self {
            metering,
            answers,
            extent,
        }
    }

    pub fn finding(&self, metered: &MeteredMeasure) -> Finding {
        let Some(answers) = self.answers else {
            return Finding::Unknown;
        };
        let amount = self.amount(metered, answers).map(Ratio::from);
        if self.extent == Extent::Whole {
            return amount.map_or(Finding::Absent, Finding::Reported);
        }
        let measure = &metered.measure;
        if measure.is_cumulative() {
            return Finding::Partial(amount.unwrap_or(Ratio::ZERO));
        }
        // The last event has not come, so this is only a running figure.
        if measure.otherwise.is_some() && !self.metering.last_event.is_empty() {
            return Finding::Unknown;
        }
        amount.map_or(Finding::Unknown, Finding::Partial)
    }

    /// A measure's sums and lengths added up, or if there are none, its latest figure.
    fn amount(&self, metered: &MeteredMeasure, answers: &[Answer]) -> Option<Amount> {
        let mut total: Option<Amount> = None;
        let mut latest: Option<&Answer> = None;
        for question in metered.questions.clone() {
            let answer = &answers[question];
            let Some(amount) = answer.amount else {
                continue;
            };
            match self.metering.query.operation(question) {
                Operation::Sum | Operation::LastSum | Operation::Length => {
                    *total.get_or_insert_default() += amount;
                }
                Operation::Number | Operation::Count | Operation::Has(_) => {
                    if latest.is_none_or(|latest| answer.order > latest.order) {
                        latest = Some(answer);
                    }
                }
            }
        }
        total.or_else(|| latest?.amount)
    }
}
