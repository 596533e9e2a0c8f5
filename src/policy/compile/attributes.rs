//! The declarations that expressions refer to: tables, attributes, overrides, measures and lets.

use std::sync::Arc;

use super::Compiler;
use crate::digest::Digest;
use crate::policy::expr::{Checker, Formula, Measure, Num, RESERVED, Stage, Typed};
use crate::policy::source::yaml::Node;
use crate::policy::value::attribute::{
    Assignment, Attribute, AttributeSet, Column, Kind, Source, Table, Value,
};
use crate::policy::{Name, Ratio};
use crate::text::parse_flag;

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
    "from",
];
const TYPES: [&str; 6] = ["string", "integer", "decimal", "boolean", "ip", "path"];
const MOST_DECLARATIONS: usize = 256;

impl Compiler<'_> {
    pub(super) fn declare(&mut self, root: &Node) {
        let tables = self.section(root, "tables", MOST_DECLARATIONS);
        let tables: Vec<_> = tables
            .into_iter()
            .filter_map(|(key, node)| Some((self.report.name(key)?, self.table(node))))
            .collect();
        for (key, node) in self.section(root, "attributes", AttributeSet::CAPACITY) {
            let attribute =
                self.identifier(key).map(|name| self.declare_attribute(name, node, &tables));
            self.scope.attributes.extend(attribute);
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
        for (key, subjects) in self.report.entries(root.get("overrides")) {
            let Some(index) = self.attribute(key) else { continue };
            for (subject, settings) in self.report.entries(subjects) {
                self.declare_override(index, subject, settings);
            }
        }
    }

    /// The entries of a top-level mapping that has at most `most`.
    pub(super) fn section<'n>(
        &self,
        root: &'n Node,
        key: &str,
        most: usize,
    ) -> Vec<(&'n Node, &'n Node)> {
        let mut entries = self.report.entries(root.get(key));
        if let Some((first_too_many, _)) = entries.get(most) {
            self.report.error(first_too_many.at, format!("`{key}` has at most {most} entries"));
        }
        entries.truncate(most);
        entries
    }

    /// A name that an expression can hold.
    fn word(&self, node: &Node) -> Option<Name> {
        let name = self.report.name(node)?;
        let is_word = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !is_word || name.starts_with(|c: char| c.is_ascii_digit()) {
            return self
                .report
                .fail(node, "use letters, digits and `_` here, starting with a letter");
        }
        Some(name)
    }

    fn identifier(&self, node: &Node) -> Option<Name> {
        let name = self.word(node)?;
        let is_attribute = self.scope.attributes.iter().any(|attribute| attribute.name == name);
        let is_measure = self.scope.measures.iter().any(|measure| measure.name == name);
        if is_attribute
            || is_measure
            || RESERVED.iter().any(|reserved| reserved.eq_ignore_ascii_case(&name))
        {
            return self.report.fail(node, format!("the name `{name}` is taken; choose another"));
        }
        Some(name)
    }

    fn table(&self, node: &Node) -> Arc<Table> {
        let report = self.report;
        report.keys(node, &["columns", "rows"]);
        let names = report.require(node, "columns", "[per_minute]").map_or(&[][..], Node::items);
        let rows = report.entries(report.require(node, "rows", "{ free: [60] }"));
        for (_, row) in rows.iter().filter(|(_, row)| row.items().len() != names.len()) {
            let (cells, columns) = (row.items().len(), names.len());
            let hint = if cells > columns { "; write 1_000 rather than 1,000" } else { "" };
            report.error(row.at, format!("this row has {cells} cells for {columns} columns{hint}"));
        }
        let mut table = self.choices(node, rows.iter().map(|(name, _)| *name));
        for (index, name_node) in names.iter().enumerate().take(MOST_DECLARATIONS) {
            let Some(name) = self.word(name_node) else { continue };
            if table.columns.iter().any(|column| column.name == name) {
                report.error(name_node.at, format!("the column `{name}` appears twice"));
            }
            let cells: Vec<&Node> =
                rows.iter().filter_map(|(_, row)| row.items().get(index)).collect();
            let cells = self.cells(&name, &cells);
            table.columns.push(Column::new(name, cells));
        }
        Arc::new(table)
    }

    /// The first cell sets the column's type.
    fn cells(&self, column: &str, cells: &[&Node]) -> Arc<[Value<'static>]> {
        let first = cells.first().and_then(|cell| cell.text()).unwrap_or("0");
        let model = match (Ratio::parse_literal(first), parse_flag(first)) {
            (Some(number), _)
                if first.starts_with(|c: char| !c.is_alphabetic()) || number.is_unlimited() =>
            {
                Value::Number(number)
            }
            (_, Some(flag)) => Value::Boolean(flag),
            _ => Value::Text(Vec::new().into()),
        };
        let parse = |text: &str| {
            model
                .parse_like(text)
                .map_err(|kind| (0, format!("`{column}` is {kind} in the first row, but not here")))
        };
        cells.iter().map(|cell| self.within(cell, parse).unwrap_or_default()).collect()
    }

    fn choices<'n>(&self, owner: &Node, names: impl Iterator<Item = &'n Node>) -> Table {
        let mut table = Table::default();
        for node in names {
            let name = self.report.text(node).unwrap_or_default().trim();
            if table.row(name.as_bytes()).is_some() {
                self.report
                    .error(node.at, "this value is listed twice; letter case does not count");
            }
            for spelling in [name, &name.to_ascii_lowercase()] {
                table.index.entry(spelling.as_bytes().into()).or_insert(table.rows.len());
            }
            table.rows.push(name.into());
        }
        if table.rows.is_empty() {
            self.report.error(owner.at, "list at least one row or value");
        }
        table
    }

    fn declare_attribute(
        &self,
        name: Name,
        node: &Node,
        tables: &[(Name, Arc<Table>)],
    ) -> Attribute {
        let report = self.report;
        report.keys(node, KEYS);
        let mut attribute = Attribute {
            id: Digest::of_parts(["attribute", &self.domain, &name]),
            name,
            kind: self.kind(node, tables).unwrap_or(Kind::String),
            default: Value::Missing,
            optional: report.flag(node, "optional"),
            secret: report.flag(node, "secret"),
            known_only: report.flag(node, "known_only"),
            source: node.get("from").and_then(|from| self.source(from)),
            overrides: Default::default(),
        };
        if let Some(default) = node.get("default") {
            let value = self
                .within(default, |text| attribute.parse_setting(text).map_err(|hint| (0, hint)));
            attribute.default = value.unwrap_or_default();
        }
        if attribute.source == Some(Source::RemoteAddress) && attribute.name != "remote_address" {
            report.error(node.at, "Envoy sends the client's address as `remote_address`; give the attribute that name");
        }
        if attribute.secret && !matches!(attribute.kind, Kind::String | Kind::Ip) {
            report.error(node.at, "only a string or an ip can be secret");
        }
        if matches!(attribute.kind, Kind::Path) && self.path_attribute().is_some() {
            report.error(node.at, "only one attribute can have the type `path`");
        }
        attribute
    }

    fn kind(&self, node: &Node, tables: &[(Name, Arc<Table>)]) -> Option<Kind> {
        let report = self.report;
        let kind = match (node.get("type"), node.get("values"), node.get("table")) {
            (None, None, None) => Kind::String,
            (None, Some(values), None) => {
                Kind::Choice(self.choices(values, values.items().iter()).into())
            }
            (None, None, Some(table)) => Kind::Choice(
                tables[report.one_of(table, "table", tables.iter().map(|(name, _)| name))?]
                    .1
                    .clone(),
            ),
            (Some(name), None, None) => match TYPES[report.one_of(name, "type", TYPES)?] {
                "string" => Kind::String,
                "boolean" => Kind::Boolean,
                "ip" => Kind::Ip,
                "path" => Kind::Path,
                number => {
                    let bound = |key| node.get(key).and_then(|node| report.number(node));
                    let (min, max) = (
                        bound("min").unwrap_or(Ratio::ZERO),
                        bound("max").unwrap_or(Ratio::UNLIMITED),
                    );
                    if min > max {
                        report.error(node.at, "`min` is above `max`");
                    }
                    return Some(Kind::Number { whole: number == "integer", min, max });
                }
            },
            _ => return report.fail(node, "give only one of `type`, `values` and `table`"),
        };
        if let Some(bound) = node.get("min").or(node.get("max")) {
            report.error(bound.at, "`min` and `max` need `type: integer` or `type: decimal`");
        }
        Some(kind)
    }

    fn source(&self, node: &Node) -> Option<Source> {
        let words: Vec<&str> = self.report.text(node)?.split_whitespace().collect();
        let header = |name: &str| {
            let name = name.to_ascii_lowercase();
            let is_valid = name == ":authority" || super::reply::is_header_name(&name);
            is_valid
                .then_some(name)
                .or_else(|| self.report.fail(node, "this is not a valid header name"))
        };
        match (words.first().map(|word| word.to_ascii_lowercase()).as_deref(), words.get(1..)) {
            (Some("header"), Some([name])) => header(name).map(Source::Header),
            (Some("trusted_header"), Some([name])) => header(name).map(Source::TrustedHeader),
            (Some("query"), Some([name])) => Some(Source::Query((*name).into())),
            (Some("metadata"), Some([filter, keys @ ..])) if !keys.is_empty() => {
                Some(Source::Metadata((*filter).into(), keys.iter().map(|key| (*key).into()).collect()))
            }
            (Some("path"), Some([])) => Some(Source::Path),
            (Some("method"), Some([])) => Some(Source::Method),
            (Some("remote_address"), Some([])) => Some(Source::RemoteAddress),
            _ => self.report.fail(
                node,
                "expected `header NAME`, `trusted_header NAME`, `query NAME`, `metadata FILTER KEY...`, \
                 `path`, `method` or `remote_address`",
            ),
        }
    }

    fn measure(&self, key: &Node, node: &Node) -> Option<Measure> {
        self.report.keys(node, &["from", "estimate"]);
        let source = node.get("from").and_then(|from| match self.source(from)? {
            source @ (Source::Header(_) | Source::Metadata(..)) => Some(source),
            _ => self
                .report
                .fail(from, "a measure comes from a response `header` or from `metadata`"),
        });
        let estimate =
            node.get("estimate").and_then(|estimate| self.number(estimate, Stage::Request));
        let estimate = estimate.or_else(|| self.number(&Node::plain("0"), Stage::Request))?;
        match self.identifier(key)? {
            name if name == "status" => {
                self.report.fail(key, "`response.status` is built in; choose another name")
            }
            name => Some(Measure { name, source, estimate }),
        }
    }

    fn declare_override(&mut self, index: usize, subject: &Node, settings: &Node) {
        let attributes = &self.scope.attributes;
        let assignment = |(name, value): (&Node, &Node)| {
            let parsed =
                Assignment::parse(attributes, name.text()?, self.report.text(value)?, self.largest);
            parsed.map_err(|hint| self.report.error(name.at, hint)).ok()
        };
        let assignments =
            self.report.entries(settings).into_iter().filter_map(assignment).collect();
        let identity =
            self.within(subject, |text| attributes[index].identify(text).map_err(|hint| (0, hint)));
        let overrides = &mut self.scope.attributes[index].overrides;
        if identity.is_some_and(|identity| overrides.insert(identity, assignments).is_some()) {
            self.report.error(subject.at, "this key appears twice in its mapping");
        }
    }
}
