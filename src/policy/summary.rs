//! Describes a compiled policy. The file itself cannot be shown, since it may list API keys.

use super::expr::Formula;
use super::pattern::spell;
use super::value::attribute::Value;
use super::{Action, Limit, LimitKind, Policy, Route};
use crate::limit::Period;

impl Policy {
    pub fn summary(&self) -> impl Iterator<Item = String> {
        let limits = self.limits.iter().map(|limit| self.limit_line(limit));
        let lets = self
            .scope
            .lets
            .iter()
            .map(|(name, formula)| format!("let {name} = {}", self.source(formula)));
        limits
            .chain(lets)
            .chain(self.routes.iter().map(|route| self.route_line(route)))
            .chain(self.table_lines())
            .chain(self.ledger.iter().map(|ledger| {
                let by = ledger.subject.iter().chain(&ledger.dimensions);
                let names: Vec<_> = by
                    .map(|index| &*self.scope.attributes[*index].name)
                    .collect();
                format!(
                    "ledger by {}",
                    [&names[..], &["route", "hour"]].concat().join(", ")
                )
            }))
    }

    /// An expression that reads a secret may compare it with a value, so it is not shown.
    pub fn reads_secret<T>(&self, formula: &Formula<T>) -> bool {
        formula
            .uses
            .attributes
            .iter()
            .any(|index| self.scope.attributes[index].secret)
    }

    fn source<'f, T>(&self, formula: &'f Formula<T>) -> &'f str {
        if self.reads_secret(formula) {
            "(reads a secret)"
        } else {
            formula.source.trim()
        }
    }

    fn limit_line(&self, limit: &Limit) -> String {
        let kind = match limit.kind {
            LimitKind::Bucket { .. } => "token bucket",
            LimitKind::Window { .. } => "fixed window",
            LimitKind::Sliding { .. } => "sliding window",
            LimitKind::Allowance { .. } => "allowance",
            LimitKind::Hold { .. } => "hold",
            LimitKind::InFlight { .. } => "requests in flight",
            LimitKind::Balance(_) => "balance",
            LimitKind::Ban { .. } => "ban after a count",
        };
        let per = match (
            limit.kind.calendar().map(|calendar| calendar.period),
            limit.window,
        ) {
            (Some(Period::Month), _) => " per month".into(),
            (Some(Period::Year), _) => " per year".into(),
            (_, Some(window)) => format!(" per {:#}", jiff::SignedDuration::from_millis(window)),
            (_, None) => String::new(),
        };
        let by: Vec<_> = limit
            .by
            .iter()
            .map(|index| self.scope.attributes[*index].name.as_str())
            .collect();
        let by = if by.is_empty() {
            "for all callers together".into()
        } else {
            format!("by {}", by.join(", "))
        };
        let shadow = if limit.shadow { ", in shadow mode" } else { "" };
        let only = limit
            .count_when
            .as_ref()
            .map(|when| format!(", when {}", self.source(when)));
        let only = only.unwrap_or_default();
        format!(
            "limit {}: {kind} of {}{per}, {by}{only}{shadow}",
            limit.name,
            self.source(&limit.size)
        )
    }

    fn route_line(&self, route: &Route) -> String {
        let mut parts: Vec<String> = route
            .patterns
            .iter()
            .take(3)
            .map(|pattern| spell(pattern, &self.scope.attributes))
            .collect();
        parts.extend(
            (route.patterns.len() > 3).then(|| format!("{} more paths", route.patterns.len() - 3)),
        );
        if route.refuses_all() {
            return format!("route {}: {}; refuses", route.name, parts.join("; "));
        }
        parts.push(format!("cost {}", self.source(&route.cost)));
        parts.extend(route.steps.iter().map(|step| {
            let verb = match step.action {
                Action::Charge(_) | Action::Redeem(_) => "charges",
                Action::Release(_) | Action::ReleaseAll => "releases",
                Action::Earn(..) => "earns",
                Action::Renew => "renews",
            };
            format!("{verb} {}", self.limits[step.limit].name)
        }));
        parts.extend(route.disabled.then(|| "disabled".into()));
        format!("route {}: {}", route.name, parts.join("; "))
    }

    fn table_lines(&self) -> impl Iterator<Item = String> {
        let tables = self
            .scope
            .attributes
            .iter()
            .filter_map(|attribute| Some((&attribute.name, attribute.table()?)));
        tables
            .filter(|(_, table)| !table.columns.is_empty())
            .flat_map(|(name, table)| {
                table.rows.iter().enumerate().map(move |(index, row)| {
                    let cells = table
                        .columns
                        .iter()
                        .map(|column| match &column.cells[index] {
                            Value::Number(number) => format!("{} {number}", column.name),
                            Value::Text(text) => {
                                format!("{} {}", column.name, String::from_utf8_lossy(text))
                            }
                            other => format!("{} {}", column.name, *other == Value::Boolean(true)),
                        });
                    format!("{name} {row}: {}", cells.collect::<Vec<_>>().join(", "))
                })
            })
    }
}
