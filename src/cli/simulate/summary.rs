//! Sums up a replay: who would be refused, and by which limit.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fmt;

use super::replay::Replayed;
use super::trace::Step;
use crate::cli::print::table;
use crate::engine::Decision;
use crate::limit::wide_decimal;
use crate::telemetry::Outcome;

/// The most rows that are kept by subject. Further subjects are counted together.
const MOST_ROWS: usize = 1_000_000;
const ROWS_SHOWN: usize = 20;

/// What `weir simulate --summary` prints for one policy.
#[derive(Default)]
pub struct Summary {
    allowed: u64,
    refused: u64,
    /// The requests that were let through only by shadow mode.
    shadow: u64,
    /// In millionths, net of refunds.
    cost: i128,
    /// Both tables count refusals, and what shadow mode would have refused.
    by_reason: HashMap<Group, u64>,
    by_subject: HashMap<Group, u64>,
}

/// The refusals that share a row of a table. Rows with equal counts sort by these fields.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Group {
    domain: String,
    reason: String,
    /// Only the table by subject has this.
    subject: Option<String>,
}

impl Summary {
    /// Counts one line of the trace.
    pub fn add(&mut self, step: &Step, replayed: &Replayed) {
        let decision = &replayed.decision;
        self.cost += i128::from(replayed.charged);
        // A settlement changes the cost of a request that has been counted already.
        if !step.is_settlement {
            if decision.outcome == Outcome::Shadow {
                self.shadow += 1;
            } else if decision.is_allowed() {
                self.allowed += 1;
            } else {
                self.refused += 1;
            }
        }
        if decision.outcome == Outcome::Allowed {
            return;
        }

        let mut group = Group {
            domain: step.domain.clone(),
            reason: reason(decision),
            subject: None,
        };
        *self.by_reason.entry(group.clone()).or_default() += 1;
        group.subject = Some(if replayed.subject.is_empty() {
            "(unknown)".into()
        } else {
            replayed.subject.clone()
        });
        if self.by_subject.len() >= MOST_ROWS && !self.by_subject.contains_key(&group) {
            group.subject = Some("(others)".into());
        }
        *self.by_subject.entry(group).or_default() += 1;
    }
}

/// What refused a request, or would have but for shadow mode.
fn reason(decision: &Decision) -> String {
    match decision.outcome {
        Outcome::Limited => format!("limit {} ({})", decision.limit, decision.status),
        Outcome::Shadow if !decision.limit.is_empty() => {
            format!("limit {} (shadow)", decision.limit)
        }
        Outcome::Shadow => format!("{} (shadow)", decision.code),
        _ => format!("{} ({})", decision.code, decision.status),
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            allowed,
            refused,
            shadow,
            ..
        } = *self;
        let requests = allowed + refused + shadow;
        write!(
            f,
            "{requests} requests: {allowed} allowed, {refused} refused"
        )?;
        if shadow > 0 {
            write!(f, ", {shadow} let through by shadow mode")?;
        }
        write!(f, "; cost {}", wide_decimal(self.cost))?;
        write_table(f, &["REFUSED", "DOMAIN", "BY"], &self.by_reason)?;
        write_table(f, &["REFUSED", "DOMAIN", "BY", "SUBJECT"], &self.by_subject)
    }
}

/// Writes the groups with the highest counts, or nothing if there are none.
fn write_table(
    f: &mut fmt::Formatter<'_>,
    heading: &[&str],
    counts: &HashMap<Group, u64>,
) -> fmt::Result {
    if counts.is_empty() {
        return Ok(());
    }
    let mut sorted: Vec<_> = counts.iter().collect();
    sorted.sort_by_key(|&(group, count)| (Reverse(count), group));
    let mut rows = vec![heading.iter().map(|name| name.to_string()).collect()];
    for (group, count) in sorted.into_iter().take(ROWS_SHOWN) {
        let mut row = vec![
            count.to_string(),
            group.domain.clone(),
            group.reason.clone(),
        ];
        if let Some(subject) = &group.subject {
            row.push(subject.clone());
        }
        rows.push(row);
    }
    write!(f, "\n\n{}", table(&rows))?;
    if counts.len() > ROWS_SHOWN {
        write!(f, "\nand {} more", counts.len() - ROWS_SHOWN)?;
    }
    Ok(())
}
