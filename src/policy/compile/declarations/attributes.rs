//! One entry of the `attributes` section.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::tables::NamedTable;
use crate::digest::Digest;
use crate::json::{Operation, Query};
use crate::policy::compile::Compiler;
use crate::policy::expr::{Checker, Formula, Mistake, Stage, Typed};
use crate::policy::file::yaml::Node;
use crate::policy::value::attribute::{Attribute, Kind, Value};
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

/// What an attribute's `type` can be.
#[derive(Clone, Copy)]
enum Type {
    String,
    Integer,
    Decimal,
    Hex,
    Timestamp,
    Boolean,
    Ip,
    Path,
    TimeZone,
}

const TYPES: [(&str, Type); 9] = [
    ("string", Type::String),
    ("integer", Type::Integer),
    ("decimal", Type::Decimal),
    ("hex", Type::Hex),
    ("timestamp", Type::Timestamp),
    ("boolean", Type::Boolean),
    ("ip", Type::Ip),
    ("path", Type::Path),
    ("timezone", Type::TimeZone),
];

impl Compiler<'_> {
    /// Compiles all of an attribute but its `default`, which is for [`Self::set_default`].
    pub(super) fn attribute(&self, name: Name, node: &Node, tables: &[NamedTable]) -> Attribute {
        let diagnostics = self.diagnostics;
        diagnostics.keys(node, KEYS);
        let sources = self.sources(node);
        let mut attribute = Attribute {
            id: Digest::of_parts(["attribute", &self.domain, &name]),
            name,
            kind: self.attribute_kind(node, tables).unwrap_or(Kind::String),
            default: Value::Missing,
            optional: diagnostics.flag(node, "optional"),
            secret: diagnostics.flag(node, "secret"),
            known_only: diagnostics.flag(node, "known_only"),
            is_key: false,
            aggregates: self.aggregates(node, &sources),
            sources,
            list: node.get("list").and_then(|list| self.list_lengths(list)),
            separator: self.separator(node).unwrap_or(b','),
            overrides: Default::default(),
        };
        // A list that is absent counts as empty, if it may be empty. Anything else stays missing.
        if !attribute.optional {
            attribute.default = attribute.parse_list(&[]).unwrap_or_default();
        }
        self.check_attribute(&attribute, node);
        attribute
    }

    /// The query for those of an attribute's sources that are aggregates, if it has any.
    fn aggregates(&self, node: &Node, sources: &[Source]) -> Option<Arc<Query>> {
        let mut questions = Vec::new();
        for source in sources {
            if let Source::Aggregate(question) = source {
                if !matches!(question.operation, Operation::Sum | Operation::Length) {
                    let message = format!("only a measure can come from `{source}`");
                    return self.diagnostics.fail(node, message);
                }
                questions.push(question.clone());
            }
        }
        if questions.is_empty() {
            return None;
        }
        let mut query = Query::default();
        query.add(&questions);
        Some(query.into())
    }

    /// Checks that the attribute's keys go together, and with the attributes before it.
    fn check_attribute(&self, attribute: &Attribute, node: &Node) {
        let error = |message: &str| self.diagnostics.error(node.at, message);
        let is_list = attribute.list.is_some();
        let is_path = matches!(attribute.kind, Kind::Path);
        let is_one_number = matches!(attribute.kind, Kind::Number { .. }) && !is_list;
        if is_list && (attribute.secret || is_path) {
            error("a secret or a path cannot be a list");
        }
        if !is_one_number && attribute.sources.iter().any(gives_number) {
            error("`count`, `length`, `sum` and `body_size` need `type: integer`");
        }
        if attribute.sources.contains(&Source::RemoteAddress) && attribute.name != "remote_address"
        {
            error(
                "Envoy sends the client's address as `remote_address`; give the attribute that \
                 name",
            );
        }
        if attribute.secret && !matches!(attribute.kind, Kind::String | Kind::Ip) {
            error("only a string or an ip can be secret");
        }
        if is_path && self.path_attribute().is_some() {
            error("only one attribute can have the type `path`");
        }
    }

    /// Sets a default that is a value, or returns one that is an expression.
    pub(super) fn set_default(
        &self,
        attribute: &mut Attribute,
        node: &Node,
    ) -> Option<Formula<Typed>> {
        let computed = self.within(node, |text| match attribute.parse_from_operator(text) {
            Ok(value) => {
                attribute.default = value;
                Ok(None)
            }
            Err(_) if looks_like_expression(&attribute.kind, text) => {
                attribute.default = Value::Missing;
                self.computed_default(attribute, text).map(Some)
            }
            Err(hint) => Err((0, hint)),
        });
        computed.flatten()
    }

    fn computed_default(
        &self,
        attribute: &Attribute,
        text: &str,
    ) -> Result<Formula<Typed>, Mistake> {
        let formula = match Checker::compile(&self.scope, Stage::Request, text, Checker::any) {
            Ok(formula) => formula,
            Err((offset, hint)) => {
                let message = format!(
                    "{hint} (a default is a value, or an expression of earlier attributes)"
                );
                return Err((offset, message));
            }
        };
        let needs_number = matches!(attribute.kind, Kind::Number { .. });
        let is_number = matches!(formula.tree, Typed::Number(_));
        if needs_number != is_number {
            return Err((0, attribute.complaint()));
        }
        Ok(formula)
    }

    /// Reads `list`, a boolean or a mapping with `min` and `max`. `None` means that it is no list.
    fn list_lengths(&self, node: &Node) -> Option<RangeInclusive<usize>> {
        let diagnostics = self.diagnostics;
        if !node.is_map() {
            return diagnostics.boolean(node)?.then_some(0..=MOST_ITEMS);
        }
        diagnostics.keys(node, &["min", "max"]);
        let most = MOST_ITEMS as i64;
        let min = diagnostics
            .optional_whole(node, "min", 0..=most)
            .unwrap_or(0);
        let max = diagnostics
            .optional_whole(node, "max", min..=most)
            .unwrap_or(most);
        Some(min as usize..=max as usize)
    }

    fn separator(&self, attribute: &Node) -> Option<u8> {
        let diagnostics = self.diagnostics;
        let node = attribute.get("separator")?;
        match diagnostics.text(node)?.as_bytes() {
            [only] => Some(*only),
            _ => diagnostics.fail(node, "a separator is one ASCII character"),
        }
    }

    /// Reads whichever of `type`, `values` and `table` the attribute has.
    fn attribute_kind(&self, node: &Node, tables: &[NamedTable]) -> Option<Kind> {
        let diagnostics = self.diagnostics;
        let kind = match (node.get("type"), node.get("values"), node.get("table")) {
            (None, None, None) => Kind::String,
            (Some(name), None, None) => {
                self.kind_of_type(diagnostics.keyword(name, "type", &TYPES)?, node)
            }
            (None, Some(values), None) => Kind::Choice(self.allowed_values(values)),
            (None, None, Some(name)) => {
                let names = tables.iter().map(|named| &named.name);
                let index = diagnostics.one_of(name, "table", names)?;
                Kind::Choice(tables[index].table.clone())
            }
            _ => return diagnostics.fail(node, "give only one of `type`, `values` and `table`"),
        };
        if !matches!(kind, Kind::Number { .. })
            && let Some(bound) = node.get("min").or(node.get("max"))
        {
            let message = "`min` and `max` need `type: integer` or `type: decimal`";
            diagnostics.error(bound.at, message);
        }
        Some(kind)
    }

    fn kind_of_type(&self, declared: Type, node: &Node) -> Kind {
        let notation = match declared {
            Type::String => return Kind::String,
            Type::Boolean => return Kind::Boolean,
            Type::Ip => return Kind::Ip,
            Type::Path => return Kind::Path,
            Type::TimeZone => return Kind::TimeZone,
            Type::Integer | Type::Decimal => Notation::Decimal,
            Type::Hex => Notation::Hex,
            Type::Timestamp => Notation::Timestamp,
        };
        let bound = |key| self.diagnostics.number(node.get(key)?);
        let min = bound("min").unwrap_or(Ratio::ZERO);
        let max = bound("max").unwrap_or(Ratio::UNLIMITED);
        if min > max {
            self.diagnostics.error(node.at, "`min` is above `max`");
        }
        Kind::Number {
            whole: !matches!(declared, Type::Decimal),
            min,
            max,
            notation,
        }
    }
}

/// Whether a default that is no valid value was probably meant as an expression. If not, the
/// better hint is what a valid value would be.
fn looks_like_expression(kind: &Kind, text: &str) -> bool {
    match kind {
        Kind::Number { .. } => Ratio::parse_literal(text).is_none(),
        _ => text.contains(['?', '(', '<', '>', '=']),
    }
}

/// Whether this source gives a number, whatever the request holds.
fn gives_number(source: &Source) -> bool {
    match source {
        Source::Count(_) | Source::BodySize | Source::Aggregate(_) => true,
        Source::Header(_)
        | Source::TrustedHeader(_)
        | Source::Bearer
        | Source::Query(_)
        | Source::Metadata(..)
        | Source::Path
        | Source::Method
        | Source::RemoteAddress
        | Source::Body(_) => false,
    }
}
