//! The declarations of a policy that its expressions can name.

use hashbrown::HashMap;

use super::{Formula, Measure, Typed};
use crate::policy::Name;
use crate::policy::value::attribute::{Attribute, AttributeSet};
use crate::policy::value::source::Source;

/// Everything that a policy declares and an expression can name.
#[derive(Debug, Default)]
pub struct Scope {
    pub attributes: Vec<Attribute>,
    pub measures: Vec<Measure>,
    /// The position of each limit in the policy.
    pub limits: HashMap<Name, usize>,
    /// The attributes that stand for [computed keys](Attribute::is_key).
    pub keys: AttributeSet,
    pub lets: Vec<(Name, Formula<Typed>)>,
    /// For each attribute, its default if that is an expression. It reads only earlier attributes.
    pub defaults: Vec<Option<Formula<Typed>>>,
    /// The attributes whose default is an expression.
    pub computed: AttributeSet,
    /// The attributes that come from the request's body.
    pub from_body: AttributeSet,
}

impl Scope {
    /// Declares the next attribute, with its default if that is an expression.
    pub fn add(&mut self, attribute: Attribute, default: Option<Formula<Typed>>) {
        let index = self.attributes.len();
        if default.is_some() {
            self.computed.insert(index);
        }
        if attribute.sources.iter().any(Source::needs_body) {
            self.from_body.insert(index);
        }
        if attribute.is_key {
            self.keys.insert(index);
        }
        self.attributes.push(attribute);
        self.defaults.push(default);
    }

    /// Adds to `wanted` all that their defaults read. Attributes that `are_known` need no default.
    pub fn with_inputs(&self, mut wanted: AttributeSet, are_known: AttributeSet) -> AttributeSet {
        // A default reads only earlier attributes, so one pass from the last to the first finds all.
        for (index, default) in self.defaults.iter().enumerate().rev() {
            if let Some(default) = default
                && wanted.without(are_known).contains(index)
            {
                wanted = wanted.with(default.uses.attributes);
            }
        }
        wanted
    }

    /// Replaces each computed key in `wanted` by the attributes that it reads.
    pub fn without_keys(&self, wanted: AttributeSet) -> AttributeSet {
        let mut declared = wanted.without(self.keys);
        for key in wanted.shared_with(self.keys).iter() {
            // A computed key's expression is kept as its default.
            if let Some(formula) = &self.defaults[key] {
                declared = declared.with(formula.uses.attributes);
            }
        }
        declared
    }
}
