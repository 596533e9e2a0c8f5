//! Sums up a replay: who would be refused, and by which limit.

use std::collections::HashMap;

use super::replay::Replayed;
use super::trace::Step;
use crate::limit::wide_decimal;
use crate::telemetry::Outcome;

/// Further subjects are counted together.
const MOST_ROWS: usize = 1_000_000;
const ROWS_SHOWN: usize = 20;

#[derive(Default)]
pub struct Summary {
    /// Allowed, refused, and allowed only in shadow mode.
    counts: [u64; 3],
    cost: i128,
    /// By domain and reason, and by those and the subject.
    by_reason: HashMap<Vec<String>, u64>,
    by_subject: HashMap<Vec<String>, u64>,
}

impl Summary {
    pub fn add(
        &mut self,
        step: &Step,
        Replayed {
            decision,
            subject,
            charged,
        }: &Replayed,
    ) {
        self.cost += i128::from(*charged);
        let is_shadow = decision.outcome == Outcome::Shadow;
        self.counts[if is_shadow {
            2
        } else {
            usize::from(!decision.is_allowed())
        }] += u64::from(!step.is_settlement);
        if decision.outcome == Outcome::Allowed {
            return;
        }
        let reason = match decision.outcome {
            Outcome::Limited => format!("limit {} ({})", decision.limit, decision.status),
            Outcome::Shadow if !decision.limit.is_empty() => {
                format!("limit {} (shadow)", decision.limit)
            }
            Outcome::Shadow => format!("{} (shadow)", decision.code),
            _ => format!("{} ({})", decision.code, decision.status),
        };
        let mut row = vec![step.domain.clone(), reason];
        *self.by_reason.entry(row.clone()).or_default() += 1;
        row.push(if subject.is_empty() {
            "(unknown)".into()
        } else {
            subject.clone()
        });
        if self.by_subject.len() >= MOST_ROWS && !self.by_subject.contains_key(&row) {
            row[2] = "(others)".into();
        }
        *self.by_subject.entry(row).or_default() += 1;
    }
}

impl std::fmt::Display for Summary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [allowed, refused, shadow] = self.counts;
        let shadow_note = if shadow > 0 {
            format!(", {shadow} let through by shadow mode")
        } else {
            String::new()
        };
        let requests = allowed + refused + shadow;
        let cost = wide_decimal(self.cost);
        write!(
            f,
            "{requests} requests: {allowed} allowed, {refused} refused{shadow_note}; cost {cost}"
        )?;
        for (counts, columns) in [(&self.by_reason, 3), (&self.by_subject, 4)]
            .into_iter()
            .filter(|(counts, _)| !counts.is_empty())
        {
            let mut sorted: Vec<_> = counts
                .iter()
                .map(|(row, count)| (std::cmp::Reverse(*count), row))
                .collect();
            sorted.sort();
            let mut rows = vec![
                ["REFUSED", "DOMAIN", "BY", "SUBJECT"][..columns]
                    .iter()
                    .map(|name| name.to_string())
                    .collect(),
            ];
            rows.extend(
                sorted
                    .iter()
                    .take(ROWS_SHOWN)
                    .map(|(count, row)| [&[count.0.to_string()], &row[..]].concat()),
            );
            write!(f, "\n\n{}", crate::cli::table(&rows))?;
            if sorted.len() > ROWS_SHOWN {
                write!(f, "\nand {} more", sorted.len() - ROWS_SHOWN)?;
            }
        }
        Ok(())
    }
}
