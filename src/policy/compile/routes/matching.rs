//! Which requests a route takes: its `path`, `match` and `when`.

use crate::policy::compile::Compiler;
use crate::policy::expr::{Cond, Stage, membership};
use crate::policy::file::yaml::Node;
use crate::policy::pattern;
use crate::policy::pattern::Pattern;
use crate::policy::value::attribute::AttributeSet;

/// How many paths one route can list, before their alternatives are multiplied out.
const MOST_PATHS: usize = 256;
/// A segment is a node in two trees: the policy's, and the one that finds hidden routes.
const PARTS_PER_SEGMENT: usize = 2;
const PATH_BYTES_PER_PART: usize = 64;

impl Compiler<'_> {
    /// Compiles a route's `path`, with a pattern for each alternative of each path.
    pub(super) fn patterns(&self, route: &Node) -> Vec<Pattern> {
        let Some(node) = route.get("path") else {
            return Vec::new();
        };
        if self.path_attribute().is_none() {
            let message = "`path` needs an attribute to match; declare \
                `endpoint: { type: path, from: path }`";
            self.diagnostics.error(node.at, message);
        }
        let paths = node.items();
        if !(1..=MOST_PATHS).contains(&paths.len()) {
            let message = format!("list from 1 to {MOST_PATHS} paths");
            self.diagnostics.error(node.at, message);
            return Vec::new();
        }
        paths
            .iter()
            .filter_map(|path| self.alternatives(path))
            .flatten()
            .collect()
    }

    fn alternatives(&self, path: &Node) -> Option<Vec<Pattern>> {
        let patterns = self.parse(path, |text| {
            pattern::parse(text.trim(), &self.scope.attributes)
        })?;
        // Alternatives multiply a path, so a short text can take much memory.
        let segments = patterns.first()?.len();
        let parts_each = PARTS_PER_SEGMENT * segments + path.text()?.len() / PATH_BYTES_PER_PART;
        self.diagnostics
            .add_parts(path.at, patterns.len() * parts_each)?;
        Some(patterns)
    }

    /// Compiles `match` and `when` as one condition, and adds the attributes it reads to `reads`.
    pub(super) fn match_condition(&self, route: &Node, reads: &mut AttributeSet) -> Option<Cond> {
        let mut conditions = Vec::new();
        for (key, values) in self.diagnostics.entries(route.get("match")) {
            if let Some(condition) = self.match_entry(key, values, reads) {
                conditions.push(condition);
            }
        }
        if let Some(when) = self.optional_condition(route, "when", Stage::Request) {
            *reads = reads.with(when.uses.attributes);
            conditions.push(when.tree);
        }
        if conditions.len() > 1 {
            Some(Cond::All(conditions.into()))
        } else {
            conditions.pop()
        }
    }

    /// The condition that the attribute named by `key` has one of `values`.
    fn match_entry(&self, key: &Node, values: &Node, reads: &mut AttributeSet) -> Option<Cond> {
        let diagnostics = self.diagnostics;
        let attribute = self.find_attribute(key)?;
        if self.scope.attributes[attribute].list.is_some() {
            return diagnostics.fail(key, "this is a list; use `when` with `any` or `all`");
        }
        reads.insert(attribute);
        let values = values.items();
        let mut texts = Vec::new();
        for value in values {
            texts.push(diagnostics.text(value)?.to_owned());
        }
        if values.is_empty() {
            diagnostics.error(key.at, "give a value or a list of values to match");
        }
        match membership(&self.scope, attribute, &texts) {
            Ok(condition) => Some(condition),
            Err((item, hint)) => diagnostics.fail(&values[item], hint),
        }
    }
}
