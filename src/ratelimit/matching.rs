//! Finds the rule of one descriptor in a `descriptors` file.

use std::fmt::Write as _;

use super::file::{Branch, Descriptors, Rule};
use super::rate::{Rate, Unit};
use crate::digest::Digest;
use crate::engine::request::{Descriptor, Entry};

pub struct Matched<'a> {
    pub descriptor: &'a Descriptor,
    pub entries: &'a [Entry<'a>],
    /// The entry of the file that each of the descriptor's entries matched.
    branches: Vec<&'a Branch>,
    /// `None` if nothing matched, or the request brought its own limit.
    pub rule: Option<&'a Rule>,
    /// `None` if nothing is counted.
    pub rate: Option<Rate>,
}

impl<'a> Matched<'a> {
    pub fn new(
        rules: &'a Descriptors,
        descriptor: &'a Descriptor,
        entries: &'a [Entry<'a>],
    ) -> Self {
        let mut matched = Self {
            descriptor,
            entries,
            branches: Vec::new(),
            rule: None,
            rate: None,
        };
        // An override with no valid unit says nothing, so the file decides.
        if let Some((limit, (_, unit))) = descriptor
            .limit
            .and_then(|limit| Some((limit, Unit::from_number(limit.unit.into())?)))
        {
            matched.rate = Some(Rate {
                requests: limit.requests.into(),
                unit,
                multiplier: limit.multiplier.max(1),
            });
            return matched;
        }
        let mut level = &rules.root;
        for (key, value) in entries {
            let Some(branch) = level.find(key, value) else {
                return matched;
            };
            matched.branches.push(branch);
            level = &branch.children;
        }
        matched.rule = matched
            .branches
            .last()
            .and_then(|branch| branch.rule.as_ref());
        matched.rate = matched.rule.and_then(|rule| rule.rate);
        matched
    }

    /// Keys and values, where a shared threshold puts its pattern for the value.
    pub fn counted_entries(&self) -> impl Iterator<Item = Entry<'a>> + '_ {
        self.entries
            .iter()
            .enumerate()
            .map(|(index, &(key, value))| match self.branches.get(index) {
                Some(branch) if branch.share_threshold => (key, branch.value.as_bytes()),
                _ => (key, value),
            })
    }

    pub fn identity(&self) -> Digest {
        Digest::of_parts(self.counted_entries().flat_map(|(key, value)| [key, value]))
    }

    /// The rule's path with the request's values, if its metrics are to have them.
    pub fn detailed_path(&self) -> Option<String> {
        let shows_all = self.rule.is_none_or(|rule| rule.detailed_metric);
        if !shows_all && !self.branches.iter().any(|branch| branch.value_to_metric) {
            return None;
        }
        let mut path = String::new();
        for (index, (key, value)) in self.counted_entries().enumerate() {
            let own = self
                .branches
                .get(index)
                .filter(|branch| !shows_all && !branch.value_to_metric);
            let value =
                String::from_utf8_lossy(own.map_or(value, |branch| branch.value.as_bytes()));
            let dot = if index == 0 { "" } else { "." };
            let join = if value.is_empty() { "" } else { "_" };
            let _ = write!(path, "{dot}{}{join}{value}", String::from_utf8_lossy(key));
        }
        Some(path)
    }
}
