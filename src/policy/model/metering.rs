//! What a policy looks for in a response.

use std::ops::Range;
use std::sync::Arc;

use crate::json::{Query, Question};
use crate::policy::expr::Measure;

/// A policy's measures, ready for reading a response. It is apart from the policy, since a response
/// may outlast a reload.
#[derive(Debug)]
pub struct Metering {
    pub measures: Vec<MeteredMeasure>,
    /// Asks for all that is in the body.
    pub query: Arc<Query>,
    /// Which of the query's questions are the policy's `last_event`.
    pub last_event: Range<usize>,
}

/// A measure, and where its answers are.
#[derive(Debug)]
pub struct MeteredMeasure {
    pub measure: Measure,
    /// Which of the query's questions are its sources in the body.
    pub questions: Range<usize>,
}

impl Metering {
    pub fn new(measures: &[Measure], last_event: &[Question]) -> Self {
        let mut query = Query::default();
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
            last_event: query.add(last_event),
            query: query.into(),
        }
    }
}

/// Picks the events of a stream that have one of some fields, and none of some others.
#[derive(Debug)]
pub struct EventPattern {
    pub query: Arc<Query>,
    /// The query's questions about the fields of which an event must have one.
    pub with: Range<usize>,
    /// Those about the fields that it must not have.
    pub without: Range<usize>,
}

impl EventPattern {
    pub fn new(with: &[Question], without: &[Question]) -> Self {
        let mut query = Query::default();
        Self {
            with: query.add(with),
            without: query.add(without),
            query: query.into(),
        }
    }
}
