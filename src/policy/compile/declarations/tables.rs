//! The `tables` section, and lists of allowed values.

use std::sync::Arc;

use crate::policy::compile::Compiler;
use crate::policy::file::yaml::Node;
use crate::policy::value::attribute::{Column, Table, Value};
use crate::policy::{Name, Ratio};
use crate::text::parse_flag;

const MOST_TABLES: usize = 256;
const MOST_COLUMNS: usize = 256;

/// An entry of the `tables` section.
pub struct NamedTable {
    pub name: Name,
    pub table: Arc<Table>,
}

impl Compiler<'_> {
    pub(super) fn tables(&self, root: &Node) -> Vec<NamedTable> {
        let mut tables = Vec::new();
        for (key, node) in self.section(root, "tables", MOST_TABLES) {
            if let Some(name) = self.diagnostics.name(key) {
                let table = self.table(node);
                tables.push(NamedTable { name, table });
            }
        }
        tables
    }

    /// Compiles an attribute's `values` as a table that has rows and no columns.
    pub(super) fn allowed_values(&self, node: &Node) -> Arc<Table> {
        let mut table = Table::default();
        self.add_rows(&mut table, node, node.items().iter());
        Arc::new(table)
    }

    fn table(&self, node: &Node) -> Arc<Table> {
        let diagnostics = self.diagnostics;
        diagnostics.keys(node, &["columns", "rows", "otherwise", "exact"]);
        let columns = diagnostics
            .require(node, "columns", "[per_minute]")
            .map_or(&[][..], Node::items);
        let rows = diagnostics.entries(diagnostics.require(node, "rows", "{ free: [60] }"));
        for (_, row) in &rows {
            self.check_row_length(row, columns.len());
        }

        let mut table = Table {
            is_exact: diagnostics.flag(node, "exact"),
            ..Table::default()
        };
        self.add_rows(&mut table, node, rows.iter().map(|(name, _)| *name));
        table.otherwise = node
            .get("otherwise")
            .and_then(|row| diagnostics.one_of(row, "row", &table.rows));
        for (index, heading) in columns.iter().enumerate().take(MOST_COLUMNS) {
            let Some(name) = self.word(heading) else {
                continue;
            };
            if table.columns.iter().any(|column| column.name == name) {
                diagnostics.error(heading.at, format!("the column `{name}` appears twice"));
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

    fn check_row_length(&self, row: &Node, columns: usize) {
        let cells = row.items().len();
        if cells == columns {
            return;
        }
        // Inside `[ ]`, YAML reads `1,000` as two cells.
        let hint = if cells > columns {
            "; write 1_000 rather than 1,000"
        } else {
            ""
        };
        let message = format!("this row has {cells} cells for {columns} columns{hint}");
        self.diagnostics.error(row.at, message);
    }

    /// Gives `table` a row for each of `names`. Having none is a mistake at `owner`.
    fn add_rows<'n>(&self, table: &mut Table, owner: &Node, names: impl Iterator<Item = &'n Node>) {
        let diagnostics = self.diagnostics;
        for node in names {
            let name = diagnostics.text(node).unwrap_or_default().trim();
            if table.row(name.as_bytes()).is_some() {
                let message = "this value is listed twice; letter case does not count";
                diagnostics.error(node.at, message);
            }
            let row = table.rows.len();
            table.index.entry(name.as_bytes().into()).or_insert(row);
            if !table.is_exact {
                let lower_case = name.to_ascii_lowercase().into_bytes();
                table.index.entry(lower_case.into()).or_insert(row);
            }
            table.rows.push(name.into());
        }
        if table.rows.is_empty() {
            diagnostics.error(owner.at, "list at least one row or value");
        }
    }

    /// Reads a column's cells, all as the type of the first.
    fn cells(&self, column: &str, cells: &[&Node]) -> Arc<[Value<'static>]> {
        let first = cells.first().and_then(|cell| cell.text()).unwrap_or("0");
        let example = example_of_type(first);
        let parse = |text: &str| {
            example
                .parse_like(text)
                .map_err(|kind| format!("`{column}` is {kind} in the first row, but not here"))
        };
        cells
            .iter()
            .map(|cell| self.parse(cell, parse).unwrap_or_default())
            .collect()
    }
}

/// Some value of the type that a cell with this text has.
fn example_of_type(text: &str) -> Value<'static> {
    // A word such as `minute` can be read as a duration too, but here it is meant as text.
    if let Some(number) = Ratio::parse_literal(text)
        && (text.starts_with(|c: char| !c.is_alphabetic()) || number.is_unlimited())
    {
        return Value::Number(number);
    }
    match parse_flag(text) {
        Some(flag) => Value::Boolean(flag),
        None => Value::Text(Vec::new().into()),
    }
}
