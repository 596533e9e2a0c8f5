//! Finds the rule of each descriptor of a request.

use smallvec::SmallVec;

use crate::counters::{Charge, Key};
use crate::digest::Digest;
use crate::engine::Request;
use crate::engine::reply::status;
use crate::engine::request::{Descriptor, Entry};
use crate::limit::{Micros, UNIT, UNLIMITED};
use crate::policy::Name;
use crate::policy::expr::inputs::LimitStatus;
use crate::ratelimit::file::{Branch, Descriptors, Rule};
use crate::ratelimit::options::RatelimitOptions;
use crate::ratelimit::rate::{Rate, Unit};
use crate::telemetry::Subject;

/// One descriptor of a request, with what applies to it.
pub struct Matched<'a> {
    pub descriptor: &'a Descriptor,
    pub entries: &'a [Entry<'a>],
    /// The entry of the file that each of the descriptor's entries matched, as far as they did.
    branches: Vec<&'a Branch>,
    /// `None` if nothing matched, or the request brought its own limit.
    pub rule: Option<&'a Rule>,
    /// `None` if nothing is counted.
    pub rate: Option<Rate>,
}

/// Matches each descriptor, and drops the rules that other matched rules replace.
pub fn match_all<'a>(rules: &'a Descriptors, request: &'a Request<'a>) -> Vec<Matched<'a>> {
    let mut matches: Vec<_> = request
        .descriptors()
        .map(|(descriptor, entries)| Matched::new(rules, descriptor, entries))
        .collect();
    let replaced: SmallVec<[&Name; 2]> = matches
        .iter()
        .filter_map(|matched| matched.rule)
        .flat_map(|rule| &rule.replaces)
        .collect();
    for matched in &mut matches {
        if matched.rate.is_some()
            && let Some(rule) = matched.rule
            && replaced.contains(&&rule.name)
        {
            matched.drop_rule();
        }
    }
    matches
}

/// The descriptors that have a rate. A decision's charges and limits are one for each of these, in
/// the same order.
pub fn counted<'m, 'a>(
    matches: &'m [Matched<'a>],
) -> impl Iterator<Item = (&'m Matched<'a>, Rate)> {
    matches
        .iter()
        .filter_map(|matched| Some((matched, matched.rate?)))
}

/// The limit that a descriptor brings. One without a valid unit says nothing, so the file decides.
fn own_rate(descriptor: &Descriptor) -> Option<Rate> {
    let limit = descriptor.limit?;
    Some(Rate {
        requests: limit.requests.into(),
        unit: Unit::from_number(limit.unit.into())?,
        multiplier: limit.multiplier.max(1),
    })
}

impl<'a> Matched<'a> {
    fn new(rules: &'a Descriptors, descriptor: &'a Descriptor, entries: &'a [Entry<'a>]) -> Self {
        let mut matched = Self {
            descriptor,
            entries,
            branches: Vec::new(),
            rule: None,
            rate: own_rate(descriptor),
        };
        if matched.rate.is_some() {
            return matched;
        }
        let mut level = &rules.root;
        for (key, value) in entries {
            // A rule applies only if every entry leads to it. One met on the way does not.
            let Some(branch) = level.find(key, value) else {
                return matched;
            };
            matched.branches.push(branch);
            level = &branch.children;
        }
        if let Some(last) = matched.branches.last()
            && let Some(rule) = &last.rule
        {
            matched.rule = Some(rule);
            matched.rate = rule.rate;
        }
        matched
    }

    /// Makes it a descriptor that no rule applies to.
    pub fn drop_rule(&mut self) {
        self.rule = None;
        self.rate = None;
    }

    /// How many requests it counts as.
    pub fn hits(&self, request: &Request<'_>) -> u64 {
        self.descriptor.hits.or(request.hits).unwrap_or(1)
    }

    /// Its hits as an amount to charge.
    pub fn amount(&self, request: &Request<'_>) -> Micros {
        let hits = i64::try_from(self.hits(request)).unwrap_or(i64::MAX);
        hits.saturating_mul(UNIT).min(UNLIMITED - 1)
    }

    pub fn is_shadow(&self) -> bool {
        self.rule.is_some_and(|rule| rule.shadow)
    }

    /// Whether it is in quota mode, where a request is refused only once all its quotas are spent.
    pub fn is_quota(&self, options: &RatelimitOptions) -> bool {
        options.quota_mode || self.rule.is_some_and(|rule| rule.quota)
    }

    /// The name that it goes by as a route and as a limit. Envoy calls a limit that the request
    /// brings an override.
    pub fn path(&self, rules: &Descriptors) -> Name {
        match self.rule {
            Some(rule) => rules.paths[rule.index].clone(),
            None => "override".into(),
        }
    }

    /// The keys and values that it is counted under. With `share_threshold`, the file's pattern
    /// stands for the value, so that all the values that fit it share a counter.
    fn counted_entries(&self) -> impl Iterator<Item = Entry<'a>> + '_ {
        self.entries
            .iter()
            .enumerate()
            .map(|(index, &(key, value))| match self.branches.get(index) {
                Some(branch) if branch.share_threshold => (key, branch.value.as_bytes()),
                _ => (key, value),
            })
    }

    /// What tells its counter from the others of its domain and window.
    pub fn identity(&self) -> Digest {
        Digest::of_parts(self.counted_entries().flat_map(|(key, value)| [key, value]))
    }

    pub fn subject(&self) -> Subject {
        self.counted_entries().collect()
    }

    /// The key under which its recent refusals are counted.
    pub fn refusals_key(&self, rules: &Descriptors) -> Key {
        Key::new(rules.refusals_id(), self.identity())
    }

    /// The state of its limit, once `charge` has its result.
    pub fn status(&self, rate: Rate, charge: &Charge) -> LimitStatus {
        let name = self.rule.map(|rule| rule.name.clone()).unwrap_or_default();
        let status = status::of_charge(charge, true);
        LimitStatus {
            name,
            window: Some(rate.window()),
            shadow: self.is_shadow(),
            remaining: if status.exceeded { 0 } else { status.remaining },
            ..status
        }
    }

    /// The rule's path with the request's values, if its metrics are to have them.
    pub fn detailed_path(&self) -> Option<String> {
        // A limit that the request brings has no path in the file, so it shows its values too.
        let shows_all = self.rule.is_none_or(|rule| rule.detailed_metric);
        if !shows_all && !self.branches.iter().any(|branch| branch.value_to_metric) {
            return None;
        }
        let mut path = String::new();
        for (index, (key, value)) in self.counted_entries().enumerate() {
            let value = match self.branches.get(index) {
                Some(branch) if !shows_all && !branch.value_to_metric => branch.value.as_bytes(),
                _ => value,
            };
            if index > 0 {
                path.push('.');
            }
            path.push_str(&String::from_utf8_lossy(key));
            if !value.is_empty() {
                path.push('_');
                path.push_str(&String::from_utf8_lossy(value));
            }
        }
        Some(path)
    }
}
