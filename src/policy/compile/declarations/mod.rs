//! The declarations that expressions refer to: attributes, overrides, measures and lets.

mod keys;
mod tables;

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::Compiler;
use crate::digest::Digest;
use crate::policy::expr::{Checker, Formula, Measure, Num, RESERVED, Stage, Typed};
use crate::policy::source::yaml::Node;
use crate::policy::value::attribute::{Assignment, Attribute, AttributeSet, Kind, Table, Value};
use crate::policy::value::list::MOST_ITEMS;
use crate::policy::value::notation::Notation;
use crate::policy::value::source::Source;
use crate::policy::{Name, Ratio};

pub const KEYS: &[&str] = &[
    "type",
    "values",
    "table",
    "default",
    "min",
    "max",
    "optional",
    "secret",
    "known_only",
    "acted_on",
    "from",
    "list",
    "separator",
];
const TYPES: [&str; 9] = [
    "string",
    "integer",
    "decimal",
    "hex",
    "timestamp",
    "boolean",
    "ip",
    "path",
    "timezone",
];
pub const MOST_DECLARATIONS: usize = 256;

impl Compiler<'_> {
    pub(super) fn declare(&mut self, root: &Node) {
        let limits = root.get("limits").map_or(&[][..], Node::pairs);
        let names = limits.iter().filter_map(|(name, _)| name.text());
        self.scope.limits = names.map(Name::from).zip(0..).collect();
        let tables = self.section(root, "tables", MOST_DECLARATIONS);
        let tables: Vec<_> = tables
            .into_iter()
            .filter_map(|(key, node)| Some((self.diagnostics.name(key)?, self.table(node))))
            .collect();
        for (key, node) in self.section(root, "attributes", AttributeSet::CAPACITY) {
            let Some(name) = self.identifier(key) else {
                continue;
            };
            let mut attribute = self.declare_attribute(name, node, &tables);
            let computed = node
                .get("default")
                .and_then(|default| self.default(&mut attribute, default));
            self.scope.add(attribute, computed);
        }
        for (key, node) in self.section(root, "measures", 16) {
            let measure = self.measure(key, node);
            self.scope.measures.extend(measure);
        }
        for (key, node) in self.section(root, "let", MOST_DECLARATIONS) {
            let formula = self.within(node, |source| {
                Checker::compile(&self.scope, Stage::Any, source, Checker::any)
            });
            let formula = formula
                .unwrap_or_else(|| Formula::stand_in(Typed::Number(Num::constant(1.into()))));
            let name = self.identifier(key);
            self.scope.lets.extend(name.map(|name| (name, formula)));
        }
        for (key, subjects) in self.diagnostics.entries(root.get("overrides")) {
            let Some(index) = self.attribute(key) else {
                continue;
            };
            for (subject, settings) in self.diagnostics.entries(subjects) {
                self.declare_override(index, subject, settings);
            }
        }
        let keys = limits
            .iter()
            .filter_map(|(_, limit)| limit.get("by"))
            .chain(root.get("subject"));
        keys.flat_map(Node::items)
            .for_each(|key| self.declare_key(key));
    }

    /// The entries of a top-level mapping that has at most `most`.
    pub(super) fn section<'n>(
        &self,
        root: &'n Node,
        key: &str,
        most: usize,
    ) -> Vec<(&'n Node, &'n Node)> {
        let mut entries = self.diagnostics.entries(root.get(key));
        if let Some((first_too_many, _)) = entries.get(most) {
            self.diagnostics.error(
                first_too_many.at,
                format!("`{key}` has at most {most} entries"),
            );
        }
        entries.truncate(most);
        entries
    }

    /// A name that an expression can hold.
    pub(super) fn word(&self, node: &Node) -> Option<Name> {
        let name = self.diagnostics.name(node)?;
        let is_word = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !is_word || name.starts_with(|c: char| c.is_ascii_digit()) {
            return self.diagnostics.fail(
                node,
                "use letters, digits and `_` here, starting with a letter",
            );
        }
        Some(name)
    }

    fn identifier(&self, node: &Node) -> Option<Name> {
        let name = self.word(node)?;
        let is_attribute = self
            .scope
            .attributes
            .iter()
            .any(|attribute| attribute.name == name);
        let is_measure = self
            .scope
            .measures
            .iter()
            .any(|measure| measure.name == name);
        if is_attribute
            || is_measure
            || RESERVED
                .iter()
                .any(|reserved| reserved.eq_ignore_ascii_case(&name))
        {
            return self
                .diagnostics
                .fail(node, format!("the name `{name}` is taken; choose another"));
        }
        Some(name)
    }

    pub(super) fn declare_attribute(
        &self,
        name: Name,
        node: &Node,
        tables: &[(Name, Arc<Table>)],
    ) -> Attribute {
        let diagnostics = self.diagnostics;
        diagnostics.keys(node, KEYS);
        let mut attribute = Attribute {
            id: Digest::of_parts(["attribute", &self.domain, &name]),
            name,
            kind: self.kind(node, tables).unwrap_or(Kind::String),
            default: Value::Missing,
            optional: diagnostics.flag(node, "optional"),
            secret: diagnostics.flag(node, "secret"),
            known_only: diagnostics.flag(node, "known_only"),
            is_key: false,
            sources: self.sources(node),
            list: node.get("list").and_then(|list| self.list_lengths(list)),
            separator: node
                .get("separator")
                .and_then(|node| self.separator(node))
                .unwrap_or(b','),
            overrides: Default::default(),
        };
        if !attribute.optional {
            attribute.default = attribute.parse_list(&[]).unwrap_or_default();
        }
        if attribute.list.is_some() && (attribute.secret || matches!(attribute.kind, Kind::Path)) {
            diagnostics.error(node.at, "a secret or a path cannot be a list");
        }
        let is_number = matches!(attribute.kind, Kind::Number { .. }) && attribute.list.is_none();
        let gives_number = |source: &Source| source.is_count() || *source == Source::BodySize;
        if !is_number && attribute.sources.iter().any(gives_number) {
            diagnostics.error(node.at, "`count` and `body_size` need `type: integer`");
        }
        if attribute.sources.contains(&Source::RemoteAddress) && attribute.name != "remote_address"
        {
            diagnostics.error(node.at, "Envoy sends the client's address as `remote_address`; give the attribute that name");
        }
        if attribute.secret && !matches!(attribute.kind, Kind::String | Kind::Ip) {
            diagnostics.error(node.at, "only a string or an ip can be secret");
        }
        if matches!(attribute.kind, Kind::Path) && self.path_attribute().is_some() {
            diagnostics.error(node.at, "only one attribute can have the type `path`");
        }
        attribute
    }

    /// Sets a default that is a value, or returns one that is an expression.
    fn default(&self, attribute: &mut Attribute, node: &Node) -> Option<Formula<Typed>> {
        self.within(node, |text| {
            let is_expression = match attribute.kind {
                Kind::Number { .. } => Ratio::parse_literal(text).is_none(),
                _ => text.contains(['?', '(', '<', '>', '=']),
            };
            match attribute.parse_setting(text) {
                Ok(value) => attribute.default = value,
                Err(hint) if !is_expression => return Err((0, hint)),
                Err(_) => {
                    attribute.default = Value::Missing;
                    let formula = Checker::compile(&self.scope, Stage::Request, text, Checker::any);
                    let formula = formula.map_err(|(at, hint)| {
                        (at, format!("{hint} (a default is a value, or an expression of earlier attributes)"))
                    })?;
                    let fits = matches!(attribute.kind, Kind::Number { .. }) == matches!(formula.tree, Typed::Number(_));
                    return fits.then_some(Some(formula)).ok_or((0, attribute.complaint()));
                }
            }
            Ok(None)
        })?
    }

    fn list_lengths(&self, node: &Node) -> Option<RangeInclusive<usize>> {
        if !node.is_map() {
            return self.diagnostics.boolean(node)?.then_some(0..=MOST_ITEMS);
        }
        self.diagnostics.keys(node, &["min", "max"]);
        let bound = |key, least: usize| {
            Some(
                self.diagnostics
                    .whole(node.get(key)?, least as i64..=MOST_ITEMS as i64)?
                    as usize,
            )
        };
        let min = bound("min", 0).unwrap_or(0);
        Some(min..=bound("max", min).unwrap_or(MOST_ITEMS))
    }

    fn separator(&self, node: &Node) -> Option<u8> {
        match self.diagnostics.text(node)?.as_bytes() {
            [only] => Some(*only),
            _ => self
                .diagnostics
                .fail(node, "a separator is one ASCII character"),
        }
    }

    fn kind(&self, node: &Node, tables: &[(Name, Arc<Table>)]) -> Option<Kind> {
        let diagnostics = self.diagnostics;
        let kind = match (node.get("type"), node.get("values"), node.get("table")) {
            (None, None, None) => Kind::String,
            (None, Some(values), None) => {
                Kind::Choice(self.choices(values, false, values.items().iter()).into())
            }
            (None, None, Some(table)) => Kind::Choice(
                tables[diagnostics.one_of(table, "table", tables.iter().map(|(name, _)| name))?]
                    .1
                    .clone(),
            ),
            (Some(name), None, None) => match TYPES[diagnostics.one_of(name, "type", TYPES)?] {
                "string" => Kind::String,
                "boolean" => Kind::Boolean,
                "ip" => Kind::Ip,
                "path" => Kind::Path,
                "timezone" => Kind::TimeZone,
                number => {
                    let bound = |key| node.get(key).and_then(|node| diagnostics.number(node));
                    let min = bound("min").unwrap_or(Ratio::ZERO);
                    let max = bound("max").unwrap_or(Ratio::UNLIMITED);
                    if min > max {
                        diagnostics.error(node.at, "`min` is above `max`");
                    }
                    let notation = match number {
                        "hex" => Notation::Hex,
                        "timestamp" => Notation::Timestamp,
                        _ => Notation::Decimal,
                    };
                    return Some(Kind::Number {
                        whole: number != "decimal",
                        min,
                        max,
                        notation,
                    });
                }
            },
            _ => return diagnostics.fail(node, "give only one of `type`, `values` and `table`"),
        };
        if let Some(bound) = node.get("min").or(node.get("max")) {
            diagnostics.error(
                bound.at,
                "`min` and `max` need `type: integer` or `type: decimal`",
            );
        }
        Some(kind)
    }

    fn measure(&self, key: &Node, node: &Node) -> Option<Measure> {
        self.diagnostics.keys(node, &["from", "estimate"]);
        let sources = self.sources(node);
        let is_of_response = |source: &Source| {
            matches!(source, Source::Header(_) | Source::Metadata(..))
                || matches!(source.place(), Source::Body(_))
        };
        if let Some(from) = node
            .get("from")
            .filter(|_| !sources.iter().all(is_of_response))
        {
            let message = "a measure comes from a response `header`, `body` or `count body`, or from `metadata`";
            self.diagnostics.error(from.at, message);
        }
        let estimate = node
            .get("estimate")
            .and_then(|estimate| self.number(estimate, Stage::Request));
        let estimate = estimate.or_else(|| self.number(&Node::plain("0"), Stage::Request))?;
        match self.identifier(key)? {
            name if name == "status" => self
                .diagnostics
                .fail(key, "`response.status` is built in; choose another name"),
            name => Some(Measure {
                name,
                sources,
                estimate,
            }),
        }
    }

    fn declare_override(&mut self, index: usize, subject: &Node, settings: &Node) {
        let attributes = &self.scope.attributes;
        let assignment = |(name, value): (&Node, &Node)| {
            let parsed = Assignment::parse(
                attributes,
                name.text()?,
                self.diagnostics.text(value)?,
                self.largest,
            );
            parsed
                .map_err(|hint| self.diagnostics.error(name.at, hint))
                .ok()
        };
        let assignments = self
            .diagnostics
            .entries(settings)
            .into_iter()
            .filter_map(assignment)
            .collect();
        let identity = self.within(subject, |text| {
            attributes[index].identify(text).map_err(|hint| (0, hint))
        });
        let overrides = &mut self.scope.attributes[index].overrides;
        if identity.is_some_and(|identity| overrides.insert(identity, assignments).is_some()) {
            self.diagnostics
                .error(subject.at, "this key appears twice in its mapping");
        }
    }
}
