//! Writes what a decision or a settlement came to in the ledger's journal.

use super::request::binding::Binding;
use super::tokens::LedgerLine;
use crate::counters::{Charge, Room};
use crate::digest::Digest;
use crate::ledger::{Alert, Line, OTHERS, SharedTransaction, Sums};
use crate::limit::{HOUR, Millis, UNLIMITED, Verdict};
use crate::policy::LedgerTerms;

/// What one request adds to the ledger.
pub struct Entry<'e> {
    pub route: &'e str,
    /// `None` for the line that the request's attributes give now.
    pub line: Option<&'e LedgerLine>,
    /// When the request came, so that a settlement joins its decision's hour.
    pub decided: Millis,
    pub sums: Sums,
    /// Its key was refused as unknown, so it is nobody's.
    pub is_made_up: bool,
}

/// Whether the operator vouches for the subject: by an override, or by a tier other than the usual
/// one that no client can ask for.
fn is_listed(binding: &Binding<'_>, terms: &LedgerTerms) -> bool {
    let is_paying = |index: usize| {
        let tier = &binding.policy.scope.attributes[index];
        tier.sources.is_empty() && *binding.inputs.get(index) != tier.default
    };
    binding.room_for(&terms.subject) == Room::Assured || binding.policy.tier.is_some_and(is_paying)
}

pub fn overage_of(charges: &[Charge]) -> i128 {
    charges
        .iter()
        .map(|charge| i128::from(charge.result.overage))
        .sum()
}

/// The line that the request's attributes give now. `None` if the policy has no ledger.
pub fn line_of(binding: &mut Binding<'_>) -> Option<LedgerLine> {
    let terms = binding.policy.ledger.as_ref()?;
    Some(LedgerLine {
        subject: binding.subject_by(&terms.subject),
        dimensions: binding.subject_by(&terms.dimensions),
    })
}

pub fn add(transaction: &SharedTransaction<'_>, binding: &mut Binding<'_>, entry: &Entry<'_>) {
    let policy = binding.policy;
    let Some(terms) = &policy.ledger else { return };
    let Some(own) = entry.line.cloned().or_else(|| line_of(binding)) else {
        return;
    };
    let line = Line {
        domain: policy.domain.as_str(),
        hour: entry.decided - entry.decided.rem_euclid(HOUR),
        subject: if entry.is_made_up {
            OTHERS
        } else {
            own.subject.as_str()
        },
        route: entry.route,
        dimensions: own.dimensions.as_str(),
    };
    transaction.add(&line, is_listed(binding, terms), &entry.sums);
}

/// Raises every threshold that the readings are at or past, so that none is missed when the use got
/// there some other way. The journal and the ledger drop the repeats.
pub fn raise_thresholds(
    transaction: &SharedTransaction<'_>,
    binding: &mut Binding<'_>,
    charges: &[Charge],
    time: Millis,
) {
    let policy = binding.policy;
    let Some(terms) = &policy.ledger else { return };
    for charge in charges {
        // The marks come after all limits.
        let Some(position) = charge.label else { break };
        let limit = &policy.limits[usize::from(position)];
        let reading = charge.result.reading;
        let used = reading.used.saturating_add(reading.overage);
        let capacity = reading.capacity;
        if limit.thresholds.is_empty() || used == 0 || !(1..UNLIMITED).contains(&capacity) {
            continue;
        }
        let mut reached = i128::from(used) * 100 / i128::from(capacity);
        // What is left may be too little for any request, so a refusal counts as all used.
        if matches!(charge.result.verdict, Verdict::Wait(_)) {
            reached = reached.max(100);
        }
        for &percent in limit
            .thresholds
            .iter()
            .filter(|own| i128::from(**own) <= reached)
        {
            // Every replica arrives at the same id, which is how the ledger knows a repeat.
            let period_end = reading.reset;
            let id = Digest::of_parts([
                &charge.key.0.0[..],
                &period_end.to_le_bytes(),
                &percent.to_le_bytes(),
            ]);
            transaction.alert(id, || Alert {
                id,
                domain: policy.domain.clone(),
                subject: binding.subject_by(&limit.by).into(),
                is_listed: is_listed(binding, terms),
                limit: limit.name.clone(),
                percent,
                used,
                capacity,
                time,
                period_end,
            });
        }
    }
}
