//! Computed keys: an expression under `by` or `subject` becomes an attribute that is worked out.

use crate::policy::compile::Compiler;
use crate::policy::expr::{Checker, Stage};
use crate::policy::file::yaml::Node;
use crate::policy::value::attribute::{Attribute, AttributeSet};

impl Compiler<'_> {
    pub(super) fn declare_computed_keys(&mut self, root: &Node) {
        for (_, limit) in root.pairs_under("limits") {
            for key in limit.items_under("by") {
                self.declare_key(key);
            }
        }
        for key in root.items_under("subject") {
            self.declare_key(key);
        }
    }

    /// Adds an attribute that is named after the text of `node`, unless there is one already.
    fn declare_key(&mut self, node: &Node) {
        let attributes = &self.scope.attributes;
        let Some(name) = node.text() else {
            return;
        };
        if attributes.iter().any(|known| known.name == name) {
            return;
        }
        if attributes.len() == AttributeSet::CAPACITY {
            let most = AttributeSet::CAPACITY;
            let message = format!("a policy has at most {most} attributes and computed keys");
            self.diagnostics.error(node.at, message);
            return;
        }
        let formula = self.within(node, |source| {
            Checker::compile(&self.scope, Stage::Request, source, Checker::any)
        });
        let inputs = match &formula {
            Some(formula) => formula.uses.attributes,
            None => AttributeSet::default(),
        };
        let secret = inputs.iter().any(|index| attributes[index].secret);
        // The key's text is shown wherever the subject is, and a quoted string in it may be a
        // secret's value.
        if secret && name.contains(['"', '\'']) {
            let message = "this may spell out a secret; give it a name under `let`";
            self.diagnostics.error(node.at, message);
        }
        let key = Attribute {
            is_key: true,
            secret,
            optional: inputs.iter().any(|index| attributes[index].optional),
            ..self.attribute(name.into(), &Node::null(node.at), &[])
        };
        // A key with a mistake is added too, so that the mistake is shown only once.
        self.scope.add(key, formula);
    }
}
