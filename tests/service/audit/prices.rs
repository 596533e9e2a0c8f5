//! What a plan says that one exchange costs, for each way in which it can end.

use std::fmt;
use std::ops::RangeInclusive;

/// Amounts are in millionths of the plan's unit, which is as fine as Weir counts.
pub const UNIT: i64 = 1_000_000;

/// How the ledger marks a charge.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mark {
    Exact,
    /// It was settled on an estimate.
    Estimated,
    /// It is the reservation, whose receipt never came back.
    Unsettled,
    /// The plan leaves open whether it is exact or estimated.
    Either,
}

/// A charge that the plan allows.
#[derive(Clone, PartialEq)]
pub struct Due {
    /// One amount, unless the plan leaves something open.
    pub cost: RangeInclusive<i64>,
    pub mark: Mark,
}

/// The charges for one exchange. They are worked out when it is drawn, and never from Weir's output.
pub struct Prices {
    /// Weir never learns how the exchange ended.
    pub reserved: Due,
    /// The client leaves before the response's head.
    pub unanswered: Due,
    /// Envoy answers with a 5xx of its own.
    pub failed: Due,
    pub answered: Answered,
}

/// The charge once the back end's response has begun.
pub enum Answered {
    /// The head decides, whatever becomes of the body.
    ByHead(Due),
    ByBody(BodyPrices),
}

/// The charges of a response that is measured by its body.
pub struct BodyPrices {
    /// The body has an encoding that Weir does not know.
    pub undecodable: Due,
    /// The response is cut before the end of its first step.
    pub at_head: Due,
    pub steps: Vec<Step>,
    /// The response is read to its end.
    pub whole: Due,
}

/// A stretch of a body, such as a row or an event. It begins where the one before it ends.
pub struct Step {
    /// An offset into the decoded body.
    pub end: usize,
    /// The charge if the response is cut there.
    pub due: Due,
    /// What an estimate may come to if the response is cut within the stretch. With `None`, an
    /// unfinished stretch counts for nothing.
    pub midway: Option<RangeInclusive<i64>>,
}

impl Due {
    pub fn new(cost: i64, mark: Mark) -> Self {
        Self {
            cost: cost..=cost,
            mark,
        }
    }
}

impl fmt::Debug for Due {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}", decimal(*self.cost.start()))?;
        if self.cost.start() != self.cost.end() {
            write!(out, " to {}", decimal(*self.cost.end()))?;
        }
        write!(out, " ({:?})", self.mark)
    }
}

impl Prices {
    /// The prices of a request whose cost no response can change.
    pub fn flat(cost: i64) -> Self {
        let due = Due::new(cost, Mark::Exact);
        Self {
            reserved: due.clone(),
            unanswered: due.clone(),
            failed: due.clone(),
            answered: Answered::ByHead(due),
        }
    }
}

impl BodyPrices {
    /// The charges for a response that is cut at any one of these offsets.
    pub fn when_cut(&self, offsets: RangeInclusive<usize>) -> Vec<Due> {
        let mut dues = vec![self.at_head.clone()];
        let mut start = 0;
        for step in &self.steps {
            if step.end <= *offsets.start() {
                dues = vec![step.due.clone()];
            } else if start < *offsets.end() {
                if let Some(midway) = &step.midway {
                    dues.push(Due {
                        cost: midway.clone(),
                        mark: Mark::Estimated,
                    });
                }
                // What is missing of a stretch may be no more than its punctuation.
                if step.midway.is_some() || step.end <= *offsets.end() {
                    dues.push(step.due.clone());
                }
            }
            start = step.end;
        }
        dues
    }
}

/// Reads a decimal as millionths, exactly.
pub fn millionths(decimal: &str) -> i64 {
    let (whole, fraction) = decimal.split_once('.').unwrap_or((decimal, ""));
    format!("{whole}{fraction:0<6}").parse().expect(decimal)
}

/// Writes millionths as a decimal.
pub fn decimal(millionths: i64) -> String {
    (millionths as f64 / UNIT as f64).to_string()
}
