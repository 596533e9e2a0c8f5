//! The declarations of a policy that its expressions can name.

use hashbrown::HashMap;

use super::{Formula, Num, Typed};
use crate::policy::Name;
use crate::policy::value::attribute::{Attribute, AttributeSet};
use crate::policy::value::source::Source;

#[derive(Debug)]
pub struct Measure {
    pub name: Name,
    pub sources: Vec<Source>,
    /// Stands for the measure until the response reports it.
    pub estimate: Formula<Num>,
}

#[derive(Debug, Default)]
pub struct Scope {
    pub attributes: Vec<Attribute>,
    pub measures: Vec<Measure>,
    /// The limits' positions.
    pub limits: HashMap<Name, usize>,
    /// The attributes that stand for [computed keys](Attribute::is_key).
    pub keys: AttributeSet,
    pub lets: Vec<(Name, Formula<Typed>)>,
    /// For each attribute, its default if that is an expression. It reads only earlier attributes.
    pub defaults: Vec<Option<Formula<Typed>>>,
    /// The attributes that have such a default, and those that come from the request's body.
    pub computed: AttributeSet,
    pub from_body: AttributeSet,
}

impl Scope {
    pub fn add(&mut self, attribute: Attribute, default: Option<Formula<Typed>>) {
        if default.is_some() {
            self.computed.insert(self.attributes.len());
        }
        if attribute.sources.iter().any(Source::needs_body) {
            self.from_body.insert(self.attributes.len());
        }
        if attribute.is_key {
            self.keys.insert(self.attributes.len());
        }
        self.attributes.push(attribute);
        self.defaults.push(default);
    }

    /// `wanted`, and all that their defaults read. Those that `are_known` need no default.
    pub fn with_inputs(&self, mut wanted: AttributeSet, are_known: AttributeSet) -> AttributeSet {
        for (index, default) in self.defaults.iter().enumerate().rev() {
            if let Some(default) = default
                .as_ref()
                .filter(|_| wanted.without(are_known).contains(index))
            {
                wanted = wanted.with(default.uses.attributes);
            }
        }
        wanted
    }

    /// `wanted`, with each computed key replaced by the attributes that it reads.
    pub fn without_keys(&self, wanted: AttributeSet) -> AttributeSet {
        let keys = wanted
            .shared_with(self.keys)
            .iter()
            .filter_map(|key| self.defaults[key].as_ref());
        keys.fold(wanted.without(self.keys), |all, key| {
            all.with(key.uses.attributes)
        })
    }
}
