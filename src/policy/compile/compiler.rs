//! The compiler's state, and the readers that all sections of a policy share.

use serde_json::Value as Json;

use crate::policy::expr::{Checker, Cond, Formula, Mistake, Num, Scope, Stage};
use crate::policy::file::diagnostics::Diagnostics;
use crate::policy::file::yaml::{Content, Node};
use crate::policy::template::{JsonTemplate, Template};
use crate::policy::value::attribute;
use crate::policy::value::attribute::Kind;
use crate::policy::{Limit, Name, Ratio};
use crate::text::parse_flag;

/// Counting these bytes estimates the size of an expression or a template before it is built.
const OPERATOR_BYTES: &[u8] = b"+-*/%<>=!&|?,$(";

/// What is known while one policy is compiled. Each section's file adds its own methods.
pub struct Compiler<'c> {
    pub diagnostics: &'c Diagnostics<'c>,
    pub domain: Name,
    /// The names that have been declared so far.
    pub scope: Scope,
    /// The largest limit with fractions that the store counts exactly.
    pub largest_fractional: i64,
}

impl Compiler<'_> {
    /// The entries of the mapping under `key`. Having more than `most` is a mistake.
    pub fn section<'n>(
        &self,
        owner: &'n Node,
        key: &str,
        most: usize,
    ) -> Vec<(&'n Node, &'n Node)> {
        let mut entries = self.diagnostics.entries(owner.get(key));
        if let Some((first_too_many, _)) = entries.get(most) {
            let message = format!("`{key}` has at most {most} entries");
            self.diagnostics.error(first_too_many.at, message);
        }
        entries.truncate(most);
        entries
    }

    /// Runs `compile` on a scalar's text, and records a mistake at its place inside the scalar.
    pub fn within<T>(
        &self,
        node: &Node,
        compile: impl FnOnce(&str) -> Result<T, Mistake>,
    ) -> Option<T> {
        let text = self.diagnostics.text(node)?;
        let operations = text.bytes().filter(|byte| OPERATOR_BYTES.contains(byte));
        self.diagnostics.add_parts(node.at, operations.count())?;
        match compile(text) {
            Ok(compiled) => Some(compiled),
            Err((offset, message)) => {
                let at = self.diagnostics.inside(node, offset);
                self.diagnostics.error(at, message);
                None
            }
        }
    }

    /// Like [`Self::within`], for a parser whose mistakes are about the whole text.
    pub fn parse<T, E: Into<String>>(
        &self,
        node: &Node,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        self.within(node, |text| parse(text).map_err(|hint| (0, hint.into())))
    }

    /// Reads a name that an expression can refer to.
    pub fn word(&self, node: &Node) -> Option<Name> {
        let name = self.diagnostics.name(node)?;
        let is_word = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !is_word || name.starts_with(|c: char| c.is_ascii_digit()) {
            let message = "use letters, digits and `_` here, starting with a letter";
            return self.diagnostics.fail(node, message);
        }
        Some(name)
    }

    /// Compiles an expression that gives a number, and reads only what is known at `stage`.
    pub fn number(&self, node: &Node, stage: Stage) -> Option<Formula<Num>> {
        self.within(node, |source| {
            Checker::compile(&self.scope, stage, source, Checker::number)
        })
    }

    /// Compiles an expression that is true or false, and reads only what is known at `stage`.
    pub fn condition(&self, node: &Node, stage: Stage) -> Option<Formula<Cond>> {
        self.within(node, |source| {
            Checker::compile(&self.scope, stage, source, Checker::condition)
        })
    }

    /// Compiles the condition under `key`, if `owner` has one.
    pub fn optional_condition(
        &self,
        owner: &Node,
        key: &str,
        stage: Stage,
    ) -> Option<Formula<Cond>> {
        self.condition(owner.get(key)?, stage)
    }

    pub fn template(&self, node: &Node) -> Option<Template> {
        self.within(node, |source| Template::compile(&self.scope, source))
    }

    /// Compiles YAML of any shape into JSON whose strings are templates.
    pub fn json(&self, node: &Node) -> JsonTemplate {
        match &node.content {
            Content::Null => JsonTemplate::Constant(Json::Null),
            Content::List(items) => {
                JsonTemplate::List(items.iter().map(|item| self.json(item)).collect())
            }
            Content::Map(_) => JsonTemplate::Object(self.json_fields(node).into()),
            Content::Scalar { text, .. } => self.json_scalar(node, text),
        }
    }

    /// Compiles a mapping into the fields of a JSON object.
    pub fn json_fields(&self, node: &Node) -> Vec<(Name, JsonTemplate)> {
        let entries = self.diagnostics.entries(node).into_iter();
        entries
            .map(|(key, value)| (key.text().unwrap_or_default().into(), self.json(value)))
            .collect()
    }

    fn json_scalar(&self, node: &Node, text: &str) -> JsonTemplate {
        // As anywhere in YAML, a quoted `"1"` or `"true"` stays a string.
        if node.is_plain() {
            // A policy may write `1_000` or `True`, which JSON spells otherwise.
            let spelling = match Ratio::parse(text.as_bytes()) {
                Some(number) => number.to_string(),
                None => text.to_lowercase(),
            };
            if let Ok(value @ (Json::Number(_) | Json::Bool(_))) = serde_json::from_str(&spelling) {
                return JsonTemplate::Constant(value);
            }
        }
        match self.template(node) {
            Some(template) => JsonTemplate::Text(template),
            None => JsonTemplate::Constant(Json::Null),
        }
    }

    /// The position of the attribute that `node` names.
    pub fn find_attribute(&self, node: &Node) -> Option<usize> {
        self.parse(node, |name| attribute::find(&self.scope.attributes, name))
    }

    /// The positions of the attributes in a list of names, or of the one that `node` names.
    pub fn find_attributes(&self, node: &Node) -> Vec<usize> {
        node.items()
            .iter()
            .filter_map(|name| self.find_attribute(name))
            .collect()
    }

    /// The position of the limit that `node` names.
    pub fn find_limit(&self, limits: &[Limit], node: &Node) -> Option<usize> {
        // The map spares a search of thousands of limits. It was filled before the limits were
        // checked, so after a mistake it may point past their end.
        if let Some(name) = node.text()
            && let Some(&index) = self.scope.limits.get(name)
            && index < limits.len()
        {
            return Some(index);
        }
        let names = limits.iter().map(|limit| &limit.name);
        self.diagnostics.one_of(node, "limit", names)
    }

    pub fn find_limits(&self, limits: &[Limit], names: &[Node]) -> Vec<usize> {
        names
            .iter()
            .filter_map(|name| self.find_limit(limits, name))
            .collect()
    }

    /// The position of the one attribute of type `path`, if it has been declared.
    pub fn path_attribute(&self) -> Option<usize> {
        self.scope
            .attributes
            .iter()
            .position(|attribute| matches!(attribute.kind, Kind::Path))
    }

    /// Sorts attributes by name and drops repeats, so that their order in the file does not count.
    pub fn sort_attributes(&self, attributes: &mut Vec<usize>) {
        attributes.sort_by_key(|index| &self.scope.attributes[*index].name);
        attributes.dedup();
    }
}

/// Reads a boolean where a number or a duration may stand too, so `0` and `1` do not count as one.
pub fn parse_flag_word(text: &str) -> Option<bool> {
    if text.len() > 1 {
        parse_flag(text)
    } else {
        None
    }
}
