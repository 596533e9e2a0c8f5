//! Describes a compiled policy. The file itself cannot be shown, since it may list API keys.

use super::expr::Formula;
use super::pattern::spell;
use super::value::attribute::{Table, Value};
use super::{Action, LedgerTerms, Limit, LimitKind, Policy, Route};
use crate::limit::Period;

/// How many of a route's paths are shown. The others are only counted.
const SHOWN_PATHS: usize = 3;

impl Policy {
    /// A line for each limit, `let`, route and table row, and one for the ledger.
    pub fn summary(&self) -> impl Iterator<Item = String> {
        let limits = self.limits.iter().map(|limit| self.limit_line(limit));
        let lets = self.scope.lets.iter();
        let lets = lets.map(|(name, formula)| format!("let {name} = {}", self.source(formula)));
        let routes = self.routes.iter().map(|route| self.route_line(route));
        let attributes = self.scope.attributes.iter();
        let rows = attributes
            .filter_map(|attribute| Some(table_lines(&attribute.name, attribute.table()?)))
            .flatten();
        let ledger = self.ledger.iter().map(|ledger| self.ledger_line(ledger));
        // The lines are made on demand, so a caller that shows only some does not pay for all.
        limits.chain(lets).chain(routes).chain(rows).chain(ledger)
    }

    /// An expression's text, if it is safe to show.
    fn source<'f, T>(&self, formula: &'f Formula<T>) -> &'f str {
        if self.reads_secret(formula) {
            "(reads a secret)"
        } else {
            formula.source.trim()
        }
    }

    fn attribute_names(&self, attributes: &[usize]) -> Vec<&str> {
        attributes
            .iter()
            .map(|index| self.scope.attributes[*index].name.as_str())
            .collect()
    }

    fn limit_line(&self, limit: &Limit) -> String {
        let kind = kind_name(&limit.kind);
        let size = self.source(&limit.size);
        let mut line = format!("limit {}: {kind} of {size}", limit.name);
        if let Some(period) = period_name(limit) {
            line += &format!(" per {period}");
        }
        if limit.by.is_empty() {
            line += ", for all callers together";
        } else {
            line += &format!(", by {}", self.attribute_names(&limit.by).join(", "));
        }
        if let Some(when) = &limit.count_when {
            line += &format!(", when {}", self.source(when));
        }
        if limit.shadow {
            line += ", in shadow mode";
        }
        line
    }

    fn route_line(&self, route: &Route) -> String {
        let mut parts = Vec::new();
        for pattern in route.patterns.iter().take(SHOWN_PATHS) {
            parts.push(spell(pattern, &self.scope.attributes));
        }
        if route.patterns.len() > SHOWN_PATHS {
            parts.push(format!("{} more paths", route.patterns.len() - SHOWN_PATHS));
        }
        if route.refuses_all() {
            return format!("route {}: {}; refuses", route.name, parts.join("; "));
        }
        parts.push(format!("cost {}", self.source(&route.cost)));
        for step in &route.steps {
            let verb = match step.action {
                Action::Charge(_) | Action::Redeem(_) => "charges",
                Action::Release(_) | Action::ReleaseAll => "releases",
                Action::Earn(..) => "earns",
                Action::Renew => "renews",
            };
            parts.push(format!("{verb} {}", self.limits[step.limit].name));
        }
        if route.disabled {
            parts.push("disabled".into());
        }
        format!("route {}: {}", route.name, parts.join("; "))
    }

    fn ledger_line(&self, ledger: &LedgerTerms) -> String {
        let mut names = self.attribute_names(&ledger.subject);
        names.extend(self.attribute_names(&ledger.dimensions));
        names.extend(["route", "hour"]);
        format!("ledger by {}", names.join(", "))
    }
}

fn kind_name(kind: &LimitKind) -> &'static str {
    match kind {
        LimitKind::Bucket { .. } => "token bucket",
        LimitKind::Window { .. } => "fixed window",
        LimitKind::Sliding { .. } => "sliding window",
        LimitKind::Allowance { .. } => "allowance",
        LimitKind::Hold { .. } => "hold",
        LimitKind::InFlight { .. } => "requests in flight",
        LimitKind::Balance(_) => "balance",
        LimitKind::Ban { .. } => "ban after a count",
    }
}

fn period_name(limit: &Limit) -> Option<String> {
    // Months and years vary in length, so no duration describes them.
    match limit.kind.calendar().map(|calendar| calendar.period) {
        Some(Period::Month) => Some("month".into()),
        Some(Period::Year) => Some("year".into()),
        _ => {
            let window = jiff::SignedDuration::from_millis(limit.window?);
            Some(format!("{window:#}"))
        }
    }
}

/// A line for each row of an attribute's table. A plain list of values has no cells, and gets none.
fn table_lines(attribute: &str, table: &Table) -> impl Iterator<Item = String> {
    let rows = if table.columns.is_empty() {
        0
    } else {
        table.rows.len()
    };
    (0..rows).map(move |row| {
        let mut cells = Vec::new();
        for column in &table.columns {
            cells.push(format!("{} {}", column.name, cell_text(&column.cells[row])));
        }
        format!("{attribute} {}: {}", table.rows[row], cells.join(", "))
    })
}

/// A cell is a number, text or a boolean.
fn cell_text(cell: &Value<'_>) -> String {
    match cell {
        Value::Number(number) => number.to_string(),
        Value::Text(text) => String::from_utf8_lossy(text).into_owned(),
        other => matches!(other, Value::Boolean(true)).to_string(),
    }
}
