//! What a scan has found so far.

use std::sync::Arc;

use smallvec::SmallVec;

use super::amount::Amount;
use super::query::{Operation, Query};

/// What has been found for one question.
#[derive(Clone, Copy, Debug, Default)]
pub struct Answer {
    /// `None` until something has been found.
    pub amount: Option<Amount>,
    /// Of two answers, the one that changed later has the larger `order`.
    pub order: u64,
    /// A value that was to be a number of 0 or more was something else.
    pub has_skipped: bool,
    /// The number of the last event that met a `has`, gave a `last sum`, or added to a sum or a length.
    pub event: u64,
    /// What a `last sum` has come to in that event.
    event_sum: Amount,
}

/// One of the query's fields, which the value that is being read belongs to.
#[derive(Clone, Copy)]
pub(super) struct Place {
    /// An index into [`Query::fields`].
    pub field: usize,
    /// The value is not the field's own, but an item of an array there.
    pub is_item: bool,
}

/// A value is at several places if questions reach it both by its position and as any item.
pub(super) type Places = SmallVec<[Place; 2]>;

/// A value that has been read to its end.
#[derive(Clone, Copy)]
pub(super) enum Value<'v> {
    /// Null or false.
    Nothing,
    /// A number or `true`, as it was written.
    Word(&'v [u8]),
    /// A string, of which a long one has only its start here.
    Text {
        start: &'v [u8],
        length: u64,
    },
    Object,
    Array,
}

/// An answer to each question of a query.
pub(super) struct Answers {
    pub query: Arc<Query>,
    pub answers: Vec<Answer>,
    /// The number of the event that is being read.
    pub event: u64,
    pub event_of_last_figure: Option<u64>,
    /// How often any answer has changed.
    changes: u64,
}

impl Answers {
    pub fn new(query: Arc<Query>) -> Self {
        Self {
            answers: vec![Answer::default(); query.operations.len()],
            query,
            event: 0,
            event_of_last_figure: None,
            changes: 0,
        }
    }

    /// Takes a value into the answers of all questions about its places.
    pub fn take_value(&mut self, places: &[Place], value: Value<'_>) {
        for place in places {
            for &question in &self.query.fields[place.field].questions {
                let operation = &self.query.operations[question];
                if !place.is_item || operation.enters_arrays() {
                    self.changes += 1;
                    self.answers[question].take(operation, value, self.event, self.changes);
                    if operation.gives_figure() {
                        self.event_of_last_figure = Some(self.event);
                    }
                }
            }
        }
    }

    /// Notes how many whole items the array at these places has had so far.
    pub fn take_count(&mut self, places: &[Place], count: u64) {
        for place in places {
            for &question in &self.query.fields[place.field].questions {
                if !place.is_item && matches!(self.query.operations[question], Operation::Count) {
                    self.changes += 1;
                    self.answers[question].replace(Amount::whole(count), self.changes);
                }
            }
        }
    }
}

impl Answer {
    fn take(&mut self, operation: &Operation, value: Value<'_>, event: u64, order: u64) {
        match operation {
            Operation::Number => {
                self.has_skipped |= matches!(value, Value::Array);
                if let Some(amount) = self.amount_of(value) {
                    self.replace(amount, order);
                }
            }
            Operation::Sum => {
                if let Some(amount) = self.amount_of(value) {
                    self.add(amount, event);
                }
            }
            Operation::LastSum => {
                if let Some(amount) = self.amount_of(value) {
                    if self.event != event {
                        self.event = event;
                        self.event_sum = Amount::ZERO;
                    }
                    self.event_sum += amount;
                    self.replace(self.event_sum, order);
                }
            }
            Operation::Length => {
                if let Value::Text { length, .. } = value {
                    self.add(Amount::whole(length), event);
                }
            }
            Operation::Has(wanted) => {
                let is_there = match wanted {
                    Some(wanted) => value.text() == Some(wanted.as_bytes()),
                    None => !matches!(value, Value::Nothing),
                };
                if is_there {
                    self.event = event;
                    self.replace(Amount::whole(1), order);
                }
            }
            // An array is counted while its items pass.
            Operation::Count => {}
        }
    }

    fn add(&mut self, amount: Amount, event: u64) {
        *self.amount.get_or_insert_default() += amount;
        if amount != Amount::ZERO {
            self.event = event;
        }
    }

    /// A later figure replaces an earlier one, unless it is 0. Streams write 0 for "no news".
    fn replace(&mut self, amount: Amount, order: u64) {
        if amount != Amount::ZERO {
            self.amount = Some(amount);
            self.order = order;
        } else if self.amount.is_none() {
            self.amount = Some(amount);
        }
    }

    /// A value as an amount. Notes one that is there and is no amount.
    fn amount_of(&mut self, value: Value<'_>) -> Option<Amount> {
        // A sum has had an array's items one by one.
        if matches!(value, Value::Nothing | Value::Array) {
            return None;
        }
        let amount = value.text().and_then(Amount::parse);
        self.has_skipped |= amount.is_none();
        amount
    }
}

impl<'v> Value<'v> {
    /// What a number or a string says. A string that was too long to keep says nothing.
    fn text(self) -> Option<&'v [u8]> {
        match self {
            Self::Word(text) => Some(text),
            Self::Text { start, length } if start.len() as u64 == length => Some(start),
            Self::Text { .. } | Self::Nothing | Self::Object | Self::Array => None,
        }
    }
}
