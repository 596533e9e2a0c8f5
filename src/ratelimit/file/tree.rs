//! A domain's rules, as a tree with one level for each entry of a descriptor.

use std::sync::OnceLock;

use hashbrown::HashMap;
use serde_json::{Map, Value as Json};

use crate::digest::Digest;
use crate::limit::Millis;
use crate::policy::Name;
use crate::ratelimit::rate::{Rate, Unit};

/// All the rules of one domain, from one file or from several.
#[derive(Debug, Default)]
pub struct Descriptors {
    pub domain: Name,
    pub root: Level,
    /// Each rule's path, such as `database_users.method_*`.
    pub paths: Vec<Name>,
    /// Each rule's outline, in the same order.
    pub outlines: Vec<Outline>,
    /// The usual ids are kept, so that a decision need not hash them. These are for one of each
    /// unit, by the unit's number less one.
    unit_ids: [OnceLock<Digest>; Unit::ALL.len()],
    calendar_month_id: OnceLock<Digest>,
    refusals_id: OnceLock<Digest>,
}

/// The entries of one `descriptors` list, by their keys.
#[derive(Debug, Default)]
pub struct Level {
    keys: HashMap<Box<[u8]>, Branches>,
}

/// The entries of a list that have the same key.
#[derive(Debug, Default)]
struct Branches {
    /// Those with a plain value, by that value.
    exact: HashMap<Box<[u8]>, Branch>,
    /// Those with `*` in their value, in the order of the file.
    wildcards: Vec<Branch>,
    /// The one without a value.
    any: Option<Branch>,
}

/// One entry of a `descriptors` list.
#[derive(Debug)]
pub struct Branch {
    /// As the file has it: empty for any value, or with `*` for any run of characters.
    pub value: String,
    /// All the values that fit the wildcard share one counter.
    pub share_threshold: bool,
    /// The metrics show the request's value for this entry.
    pub value_to_metric: bool,
    /// What applies to a descriptor that ends here.
    pub rule: Option<Rule>,
    pub children: Level,
}

/// An entry's `rate_limit`, with the entry's keys that bear on it.
#[derive(Debug)]
pub struct Rule {
    /// Its place among the domain's rules.
    pub index: usize,
    /// Empty unless the file gives one.
    pub name: Name,
    /// The names of the rules that do not count in a request that matches this one.
    pub replaces: Vec<Name>,
    /// `None` if unlimited.
    pub rate: Option<Rate>,
    /// It counts, but never refuses.
    pub shadow: bool,
    /// It refuses only if all the other quotas of the request are spent too.
    pub quota: bool,
    /// The metrics show all of the request's values.
    pub detailed_metric: bool,
    /// Returned to Envoy for a request that passes it.
    pub metadata: Map<String, Json>,
}

/// What listings show of a rule, so that they need not walk the tree.
#[derive(Debug)]
pub struct Outline {
    pub rate: Option<Rate>,
    pub shadow: bool,
    pub quota: bool,
}

impl Descriptors {
    /// A domain with no rules yet.
    pub fn new(domain: Name) -> Self {
        Self {
            domain,
            ..Self::default()
        }
    }

    /// What the counters with a `window` of so many `unit`s are kept under. No rule has a part in
    /// it, so a counter lasts through a change of its limit.
    pub fn counter_id(&self, unit: Unit, window: Millis, is_calendar: bool) -> Digest {
        let domain = self.domain.as_bytes();
        let calendar = [is_calendar.into()];
        let id = || Digest::of_parts([b"descriptor", domain, &window.to_le_bytes(), &calendar]);
        if window != unit.length() {
            // A request can bring any multiplier, so these ids are too many to keep.
            id()
        } else if is_calendar {
            *self.calendar_month_id.get_or_init(id)
        } else {
            *self.unit_ids[unit as usize - 1].get_or_init(id)
        }
    }

    /// What the counts of recent refusals are kept under.
    pub fn refusals_id(&self) -> Digest {
        *self
            .refusals_id
            .get_or_init(|| Digest::of_parts(["refusals", &self.domain]))
    }

    /// A line for each rule, for people to read.
    pub fn summary(&self) -> impl Iterator<Item = String> {
        let rules = self.paths.iter().zip(&self.outlines);
        rules.map(|(path, outline)| match outline.rate {
            Some(rate) => format!("rule {path}: {rate}"),
            None => format!("rule {path}: unlimited"),
        })
    }
}

impl Level {
    /// The most specific entry: the value itself, the first wildcard that fits, the key alone.
    pub fn find(&self, key: &[u8], value: &[u8]) -> Option<&Branch> {
        let branches = self.keys.get(key)?;
        if let Some(branch) = branches.exact.get(value) {
            return Some(branch);
        }
        for branch in &branches.wildcards {
            if fits_wildcard(&branch.value, value) {
                return Some(branch);
            }
        }
        branches.any.as_ref()
    }

    /// Adds an entry. Returns false if there already was one with this key and value.
    pub(super) fn insert(&mut self, key: &str, branch: Branch) -> bool {
        let branches = self.keys.entry(key.as_bytes().into()).or_default();
        if branch.value.is_empty() {
            branches.any.replace(branch).is_none()
        } else if branch.value.contains('*') {
            let wildcards = &mut branches.wildcards;
            let is_new = wildcards.iter().all(|known| known.value != branch.value);
            wildcards.push(branch);
            is_new
        } else {
            let value = branch.value.as_bytes().into();
            branches.exact.insert(value, branch).is_none()
        }
    }
}

/// Whether `value` fits a `pattern` that has at least one `*`.
fn fits_wildcard(pattern: &str, value: &[u8]) -> bool {
    let mut parts = pattern.split('*').map(str::as_bytes);
    let first = parts.next().unwrap_or_default();
    let last = parts.next_back().unwrap_or_default();
    // The ends are cut off one after the other, so that they cannot share any bytes.
    let Some(rest) = value.strip_prefix(first) else {
        return false;
    };
    let Some(mut rest) = rest.strip_suffix(last) else {
        return false;
    };
    // Taking the earliest place for each part leaves the most room for those after it.
    for part in parts.filter(|part| !part.is_empty()) {
        let Some(start) = rest.windows(part.len()).position(|window| window == part) else {
            return false;
        };
        rest = &rest[start + part.len()..];
    }
    true
}

#[cfg(test)]
mod tests {
    use super::fits_wildcard;

    #[test]
    fn wildcards_stand_anywhere() {
        for (pattern, value, fits) in [
            ("a*", "a", true),
            ("*z", "xyz", true),
            ("a*b*c", "a-b-b-c", true),
            ("a**c", "ac", true),
            ("ab*ba", "aba", false),
            ("a*b*c", "a-c-b", false),
            ("a*b*b", "a-b", false),
        ] {
            assert_eq!(
                fits_wildcard(pattern, value.as_bytes()),
                fits,
                "{pattern} {value}"
            );
        }
    }
}
