//! Writes decisions and settlements to the ledger, and asks it about a policy's subjects.

use crate::digest::Digest;
use crate::engine::request::binding::Binding;
use crate::engine::{Engine, EngineError, Request};
use crate::ledger::{Alert, Grouping, Interval, Ledger, Line, OTHERS, Query, Sums};
use crate::limit::{DAY, HOUR, Millis, UNLIMITED, Verdict};
use crate::policy::{LedgerTerms, Policy};
use crate::store::{Charge, Room};
use crate::text::{excerpt, suggest};

impl Binding<'_> {
    /// Whether the operator vouches for the subject: by an override, or by a tier other than the
    /// usual one that no client can ask for.
    fn is_listed(&self, terms: &LedgerTerms) -> bool {
        let is_paying = |index: usize| {
            let tier = &self.policy.scope.attributes[index];
            tier.sources.is_empty() && *self.inputs.get(index) != tier.default
        };
        self.room_for(&terms.subject) == Room::Assured || self.policy.tier.is_some_and(is_paying)
    }
}

pub fn overage_of(charges: &[Charge]) -> i128 {
    charges
        .iter()
        .map(|charge| i128::from(charge.result.overage))
        .sum()
}

impl Engine {
    pub(in crate::engine) fn ledger_terms<'p>(
        &self,
        policy: &'p Policy,
    ) -> Option<&'p LedgerTerms> {
        policy
            .ledger
            .as_ref()
            .filter(|_| self.options.stream.is_some())
    }

    /// `decided` is when the request came, so that a settlement joins its decision's hour.
    pub(in crate::engine) fn enter(
        &self,
        binding: &mut Binding<'_>,
        route: &str,
        decided: Millis,
        sums: &Sums,
        is_made_up: bool,
    ) {
        let policy = binding.policy;
        let Some(terms) = self.ledger_terms(policy) else {
            return;
        };
        let subject = binding.subject_by(&terms.subject);
        let dimensions = binding.subject_by(&terms.dimensions);
        let line = Line {
            domain: &policy.domain,
            hour: decided - decided.rem_euclid(HOUR),
            subject: if is_made_up { OTHERS } else { subject.as_str() },
            route,
            dimensions: dimensions.as_str(),
        };
        self.journal.add(&line, binding.is_listed(terms), sums);
    }

    /// Raises every threshold that the readings are at or past, so that none is missed when the
    /// use got there some other way. The journal and the ledger drop the repeats.
    pub(in crate::engine) fn check_thresholds(
        &self,
        binding: &mut Binding<'_>,
        charges: &[Charge],
        time: Millis,
    ) {
        let policy = binding.policy;
        let Some(terms) = self.ledger_terms(policy) else {
            return;
        };
        for charge in charges {
            let Some(limit) = charge.label.map(|at| &policy.limits[usize::from(at)]) else {
                break;
            };
            let reading = charge.result.reading;
            let used = reading.used.saturating_add(reading.overage);
            let capacity = reading.capacity;
            if limit.thresholds.is_empty() || used == 0 || !(1..UNLIMITED).contains(&capacity) {
                continue;
            }
            // What is left may be too little for any request, so a refusal counts as all used.
            let least = if matches!(charge.result.verdict, Verdict::Wait(_)) {
                100
            } else {
                0
            };
            let reached = (i128::from(used) * 100 / i128::from(capacity)).max(least);
            for &percent in limit
                .thresholds
                .iter()
                .filter(|own| i128::from(**own) <= reached)
            {
                let end = reading.reset.to_le_bytes();
                let share = percent.to_le_bytes();
                let id = Digest::of_parts([&charge.key.0.0[..], &end, &share]);
                self.journal.alert(id, || Alert {
                    id,
                    domain: policy.domain.clone(),
                    subject: binding.subject_by(&limit.by).into(),
                    is_listed: binding.is_listed(terms),
                    limit: limit.name.clone(),
                    percent,
                    used,
                    capacity,
                    time,
                    period_end: reading.reset,
                });
            }
        }
    }

    /// All that it does blocks.
    pub(crate) fn ledger(&self) -> Ledger<'_> {
        let catalog = self.catalog.load();
        let retentions = catalog.values().filter_map(|loaded| {
            Some((
                loaded.name.clone(),
                self.ledger_terms(loaded.native().ok()?)?.retention,
            ))
        });
        Ledger {
            store: &self.store,
            metrics: &self.metrics,
            now: self.clock.now(),
            stream: self.options.stream.unwrap_or_default(),
            retentions: retentions.collect(),
        }
    }

    /// The name that the ledger has for the subject with these attributes.
    pub(crate) fn ledger_subject(&self, subject: &Request<'_>) -> Result<String, EngineError> {
        let loaded = self.domain(subject.domain)?;
        let policy = loaded.native()?;
        let by = policy
            .ledger
            .as_ref()
            .map_or(&policy.subject, |terms| &terms.subject);
        let mut binding = self.bind_strictly(policy, subject)?;
        let attribute = |index: &usize| &policy.scope.attributes[*index];
        if by
            .iter()
            .any(|index| !binding.has(*index) && !attribute(index).optional)
        {
            let names: Vec<_> = by.iter().map(|index| &*attribute(index).name).collect();
            return Err(EngineError::Invalid(format!(
                "name the subject by: {}",
                names.join(", ")
            )));
        }
        Ok(binding.subject_by(by).into())
    }

    /// Reads the names of a report's columns.
    pub(crate) fn grouping(&self, domain: &str, names: &[String]) -> Result<Grouping, EngineError> {
        // A domain's ledger outlasts its policy.
        let loaded = self.domain(domain.as_bytes()).ok();
        let policy = loaded.as_ref().and_then(|loaded| loaded.native().ok());
        let attributes = policy.map_or(&[][..], |policy| &policy.scope.attributes);
        let indexes = policy
            .iter()
            .flat_map(|policy| &policy.ledger)
            .flat_map(|own| &own.dimensions);
        let dimensions: Vec<_> = indexes.map(|index| &*attributes[*index].name).collect();
        let mut by = Grouping {
            subject: names.is_empty(),
            ..Grouping::default()
        };
        for name in names.iter().map(|name| name.trim()) {
            let interval = match &*name.to_ascii_lowercase() {
                "month" => Some(Interval::Month),
                "day" => Some(Interval::Day),
                "hour" => Some(Interval::Hour),
                _ => None,
            };
            let dimension = dimensions.iter().find(|own| own.eq_ignore_ascii_case(name));
            match (interval, dimension) {
                (Some(_), _) if interval > by.interval => by.interval = interval,
                (Some(_), _) => {}
                (_, Some(dimension)) => by.dimensions.push((*dimension).into()),
                _ if name.eq_ignore_ascii_case("subject") => by.subject = true,
                _ if name.eq_ignore_ascii_case("route") => by.route = true,
                _ if policy.is_none() => by.dimensions.push(name.into()),
                _ => {
                    let known = ["subject", "route", "month", "day", "hour"]
                        .iter()
                        .chain(&dimensions);
                    let hint = suggest(name, known);
                    let name = excerpt(name.as_bytes());
                    return Err(EngineError::Invalid(format!(
                        "cannot report by `{name}`; {hint}"
                    )));
                }
            }
        }
        Ok(by)
    }

    /// One subject's use on each of the last `days` days, today included.
    pub(crate) fn history(&self, domain: &str, subject: String, days: i64) -> Query {
        let to = (self.clock.now().div_euclid(DAY) + 1) * DAY;
        Query {
            domain: domain.into(),
            from: to - days * DAY,
            to,
            by: Grouping {
                interval: Some(Interval::Day),
                ..Grouping::default()
            },
            subject: Some(subject),
            page_size: days as usize,
            page_token: String::new(),
            is_exact: false,
        }
    }
}
