//! The declarations that expressions refer to: tables, attributes, measures and lets, with the
//! overrides that the file sets.

pub mod attributes;
mod keys;
pub mod measures;
mod tables;

use super::Compiler;
use crate::policy::Name;
use crate::policy::expr::{Checker, Formula, Num, RESERVED, Stage, Typed};
use crate::policy::file::yaml::Node;
use crate::policy::value::attribute::{Assignment, AttributeSet};

const MOST_MEASURES: usize = 16;
const MOST_LETS: usize = 256;

impl Compiler<'_> {
    /// Fills the scope. Each declaration can refer only to those that are declared before it.
    pub fn declare(&mut self, root: &Node) {
        // The limits are compiled later, but a `let` or a header can already read `limits.NAME`.
        let limits = root.pairs_under("limits");
        let names = limits.iter().filter_map(|(name, _)| name.text());
        self.scope.limits = names.map(Name::from).zip(0..).collect();

        self.declare_attributes(root);
        for (key, node) in self.section(root, "measures", MOST_MEASURES) {
            if let Some(measure) = self.measure(key, node) {
                self.scope.measures.push(measure);
            }
        }
        for (key, node) in self.section(root, "let", MOST_LETS) {
            self.declare_let(key, node);
        }
        self.declare_overrides(root);
        self.declare_computed_keys(root);
    }

    fn declare_attributes(&mut self, root: &Node) {
        let tables = self.tables(root);
        for (key, node) in self.section(root, "attributes", AttributeSet::CAPACITY) {
            let Some(name) = self.identifier(key) else {
                continue;
            };
            let mut attribute = self.attribute(name, node, &tables);
            let computed_default = match node.get("default") {
                Some(default) => self.set_default(&mut attribute, default),
                None => None,
            };
            self.scope.add(attribute, computed_default);
        }
    }

    /// Reads the name of a new declaration, which no attribute, measure or built-in may have.
    fn identifier(&self, node: &Node) -> Option<Name> {
        let name = self.word(node)?;
        let scope = &self.scope;
        let is_taken = scope.attributes.iter().any(|known| known.name == name)
            || scope.measures.iter().any(|known| known.name == name)
            || RESERVED.iter().any(|word| word.eq_ignore_ascii_case(&name));
        if is_taken {
            let message = format!("the name `{name}` is taken; choose another");
            return self.diagnostics.fail(node, message);
        }
        Some(name)
    }

    fn declare_let(&mut self, key: &Node, node: &Node) {
        let formula = self.within(node, |source| {
            Checker::compile(&self.scope, Stage::Any, source, Checker::any)
        });
        // A `let` with a mistake is still declared, or each use of it would be a mistake too.
        let formula =
            formula.unwrap_or_else(|| Formula::placeholder(Typed::Number(Num::constant(1.into()))));
        if let Some(name) = self.identifier(key) {
            self.scope.lets.push((name, formula));
        }
    }

    fn declare_overrides(&mut self, root: &Node) {
        for (key, subjects) in self.diagnostics.entries(root.get("overrides")) {
            let Some(attribute) = self.find_attribute(key) else {
                continue;
            };
            for (subject, node) in self.diagnostics.entries(subjects) {
                self.declare_override(attribute, subject, node);
            }
        }
    }

    /// Keeps what `node` assigns to requests whose `attribute` has the value `subject`.
    fn declare_override(&mut self, attribute: usize, subject: &Node, node: &Node) {
        let entries = self.diagnostics.entries(node).into_iter();
        let assignments = entries
            .filter_map(|(name, value)| self.assignment(name, value))
            .collect();
        let identity = self.parse(subject, |text| {
            self.scope.attributes[attribute].identify(text)
        });
        let Some(identity) = identity else {
            return;
        };
        // Keys that differ as YAML can be one subject, as a secret and its fingerprint are.
        let overrides = &mut self.scope.attributes[attribute].overrides;
        if overrides.insert(identity, assignments).is_some() {
            let message = "this key appears twice in its mapping";
            self.diagnostics.error(subject.at, message);
        }
    }

    fn assignment(&self, key: &Node, value: &Node) -> Option<Assignment> {
        let name = key.text()?;
        let text = self.diagnostics.text(value)?;
        match Assignment::parse(&self.scope.attributes, name, text, self.largest_fractional) {
            Ok(assignment) => Some(assignment),
            Err(hint) => self.diagnostics.fail(key, hint),
        }
    }
}
