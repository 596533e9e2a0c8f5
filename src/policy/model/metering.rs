//! What a policy looks for in a response.

use std::ops::Range;
use std::sync::Arc;

use crate::json::{Answer, Query};
use crate::policy::expr::Measure;

/// A policy's measures, ready for reading a response. It is apart from the policy, since a response
/// may outlast a reload.
#[derive(Debug)]
pub struct Metering {
    pub measures: Vec<MeteredMeasure>,
    /// Asks for all that is in the body.
    pub query: Arc<Query>,
    /// An event that meets one of these is the last of its stream.
    pub last_event: Vec<EventPattern>,
}

/// A measure, and where its answers are.
#[derive(Debug)]
pub struct MeteredMeasure {
    pub measure: Measure,
    /// Which of the query's questions are its sources in the body.
    pub questions: Range<usize>,
}

impl Metering {
    /// `query` has the questions of `last_event` already.
    pub fn new(measures: &[Measure], last_event: Vec<EventPattern>, mut query: Query) -> Self {
        let mut metered = Vec::new();
        for measure in measures {
            let sources = measure.sources.iter();
            let questions: Vec<_> = sources.filter_map(|source| source.question()).collect();
            metered.push(MeteredMeasure {
                measure: measure.clone(),
                questions: query.add(&questions),
            });
        }
        Self {
            measures: metered,
            last_event,
            query: query.into(),
        }
    }
}

/// Picks the events that have one of some fields, and none of some others.
#[derive(Debug)]
pub struct EventPattern {
    /// The questions of some query about the fields of which an event must have one.
    pub with: Range<usize>,
    /// Those about the fields that it must not have.
    pub without: Range<usize>,
}

impl EventPattern {
    /// The number of the last event that has met it, unless a later one has had a field that it must
    /// not have.
    pub fn last_match(&self, answers: &[Answer]) -> Option<u64> {
        let last_event_with = |questions: &Range<usize>| {
            let answers = answers[questions.clone()].iter();
            let found = answers.filter(|answer| answer.amount.is_some());
            found.map(|answer| answer.event).max()
        };
        let event = last_event_with(&self.with)?;
        match last_event_with(&self.without) {
            Some(excluded) if excluded >= event => None,
            _ => Some(event),
        }
    }
}

/// The events that a client is not to get.
#[derive(Debug)]
pub struct HiddenEvents {
    pub query: Arc<Query>,
    pub pattern: EventPattern,
}
