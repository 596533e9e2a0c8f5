//! Computed keys: an expression under `by` or `subject` becomes an attribute that is worked out.

use super::Compiler;
use crate::policy::expr::{Checker, Stage};
use crate::policy::source::yaml::{Content, Node};
use crate::policy::value::attribute::{Attribute, AttributeSet};

impl Compiler<'_> {
    pub(super) fn declare_key(&mut self, node: &Node) {
        let attributes = &self.scope.attributes;
        let is_new = |name: &&str| attributes.iter().all(|known| known.name != *name);
        let Some(name) = node.text().filter(is_new) else {
            return;
        };
        if attributes.len() == AttributeSet::CAPACITY {
            let most = AttributeSet::CAPACITY;
            return self.diagnostics.error(
                node.at,
                format!("a policy has at most {most} attributes and computed keys"),
            );
        }
        let formula = self.within(node, |source| {
            Checker::compile(&self.scope, Stage::Request, source, Checker::any)
        });
        let read = formula
            .as_ref()
            .map(|formula| formula.uses.attributes)
            .unwrap_or_default();
        let secret = read.iter().any(|index| attributes[index].secret);
        // The name is shown wherever the subject is.
        if secret && name.contains(['"', '\'']) {
            self.diagnostics.error(
                node.at,
                "this may spell out a secret; give it a name under `let`",
            );
        }
        let plain = Node {
            at: node.at,
            content: Content::Null,
        };
        let key = Attribute {
            is_key: true,
            secret,
            optional: read.iter().any(|index| attributes[index].optional),
            ..self.declare_attribute(name.into(), &plain, &[])
        };
        // One with a mistake is added too, so that the mistake is reported only once.
        self.scope.add(key, formula);
    }
}
