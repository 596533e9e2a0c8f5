//! The `tables` section, and lists of allowed values.

use std::sync::Arc;

use super::Compiler;
use super::MOST_DECLARATIONS;
use crate::policy::Ratio;
use crate::policy::source::yaml::Node;
use crate::policy::value::attribute::{Column, Table, Value};
use crate::text::parse_flag;

impl Compiler<'_> {
    pub(super) fn table(&self, node: &Node) -> Arc<Table> {
        let diagnostics = self.diagnostics;
        diagnostics.keys(node, &["columns", "rows", "otherwise", "exact"]);
        let names = diagnostics
            .require(node, "columns", "[per_minute]")
            .map_or(&[][..], Node::items);
        let rows = diagnostics.entries(diagnostics.require(node, "rows", "{ free: [60] }"));
        for (_, row) in rows
            .iter()
            .filter(|(_, row)| row.items().len() != names.len())
        {
            let cells = row.items().len();
            let columns = names.len();
            let hint = if cells > columns {
                "; write 1_000 rather than 1,000"
            } else {
                ""
            };
            diagnostics.error(
                row.at,
                format!("this row has {cells} cells for {columns} columns{hint}"),
            );
        }
        let mut table = self.choices(
            node,
            diagnostics.flag(node, "exact"),
            rows.iter().map(|(name, _)| *name),
        );
        table.otherwise = node
            .get("otherwise")
            .and_then(|row| diagnostics.one_of(row, "row", &table.rows));
        for (index, name_node) in names.iter().enumerate().take(MOST_DECLARATIONS) {
            let Some(name) = self.word(name_node) else {
                continue;
            };
            if table.columns.iter().any(|column| column.name == name) {
                diagnostics.error(name_node.at, format!("the column `{name}` appears twice"));
            }
            let cells: Vec<&Node> = rows
                .iter()
                .filter_map(|(_, row)| row.items().get(index))
                .collect();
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
            model.parse_like(text).map_err(|kind| {
                (
                    0,
                    format!("`{column}` is {kind} in the first row, but not here"),
                )
            })
        };
        cells
            .iter()
            .map(|cell| self.within(cell, parse).unwrap_or_default())
            .collect()
    }

    pub(super) fn choices<'n>(
        &self,
        owner: &Node,
        is_exact: bool,
        names: impl Iterator<Item = &'n Node>,
    ) -> Table {
        let mut table = Table {
            is_exact,
            ..Table::default()
        };
        for node in names {
            let name = self.diagnostics.text(node).unwrap_or_default().trim();
            if table.row(name.as_bytes()).is_some() {
                self.diagnostics.error(
                    node.at,
                    "this value is listed twice; letter case does not count",
                );
            }
            for spelling in [name, &name.to_ascii_lowercase()]
                .into_iter()
                .take(if is_exact { 1 } else { 2 })
            {
                table
                    .index
                    .entry(spelling.as_bytes().into())
                    .or_insert(table.rows.len());
            }
            table.rows.push(name.into());
        }
        if table.rows.is_empty() {
            self.diagnostics
                .error(owner.at, "list at least one row or value");
        }
        table
    }
}
