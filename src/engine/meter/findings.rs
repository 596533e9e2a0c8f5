//! Makes a finding for each measure of what the scan of a body has found.

use crate::engine::settle::Extent;
use crate::json::{Amount, Answer, Operation, Scan};
use crate::policy::expr::inputs::Finding;
use crate::policy::{MeteredMeasure, Metering};

/// What a body has given, as far as it has been read.
pub struct BodyFindings<'b> {
    metering: &'b Metering,
    /// One for each of the metering's questions. `None` if nothing of the body could be read.
    answers: Option<&'b [Answer]>,
    pub extent: Extent,
    /// Some of the body was unreadable, even if its last event has come.
    has_gaps: bool,
}

impl<'b> BodyFindings<'b> {
    pub fn new(metering: &'b Metering, scan: Option<&'b Scan>, mut extent: Extent) -> Self {
        let has_gaps = extent == Extent::Unreadable;
        // Clients hang up at the last event, without waiting for the response to end.
        if scan.is_some_and(|scan| has_had_last_event(metering, scan)) {
            extent = Extent::Whole;
        }
        Self {
            metering,
            answers: scan.map(Scan::answers),
            extent,
            has_gaps,
        }
    }

    pub fn finding(&self, metered: &MeteredMeasure) -> Finding {
        if metered.questions.is_empty() {
            return Finding::Absent;
        }
        let Some(answers) = self.answers else {
            return Finding::Unknown;
        };
        let amount = self.amount(metered, answers);
        let measure = &metered.measure;
        let mut own_answers = answers[metered.questions.clone()].iter();
        let has_skipped = own_answers.any(|answer| answer.has_skipped);
        // A last figure makes up for a gap before it, but a count or a sum does not.
        let has_lost_some = has_skipped || (self.has_gaps && measure.is_cumulative());
        if self.extent == Extent::Whole && !has_lost_some {
            return amount.map_or(Finding::Absent, |amount| Finding::Reported(amount.into()));
        }
        if measure.is_cumulative() {
            return Finding::Partial(amount.unwrap_or_default().into());
        }
        let awaits_last_event =
            self.extent != Extent::Whole && !self.metering.last_event.is_empty();
        match amount {
            // This is only a running figure, and the policy says what to charge in its place.
            Some(_) if awaits_last_event && measure.otherwise.is_some() => Finding::Unknown,
            // Streams write 0 for a figure that is still to come.
            Some(Amount::ZERO) if awaits_last_event => Finding::Unknown,
            Some(amount) => Finding::Partial(amount.into()),
            None => Finding::Unknown,
        }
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

/// Whether the policy's `last_event` has come, with all its figures. An event is not the last if a
/// later one adds to a sum or a length, as when one of several answers ends first.
fn has_had_last_event(metering: &Metering, scan: &Scan) -> bool {
    let patterns = metering.last_event.iter();
    let mut matches = patterns.filter_map(|pattern| pattern.last_match(scan.answers()));
    matches.any(|event| scan.has_figures_of(event) && !scan.has_grown_since(event))
}
