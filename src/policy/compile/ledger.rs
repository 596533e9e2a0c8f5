//! The `ledger` section, and the `thresholds` of limits.

use super::Compiler;
use crate::limit::{DAY, HOUR};
use crate::policy::source::yaml::Node;
use crate::policy::value::attribute::Kind;
use crate::policy::{LedgerTerms, Limit, Retention};

pub const KEYS: &[&str] = &[
    "dimensions",
    "keep_hours",
    "keep_days",
    "max_subjects",
    "history",
];
const MOST_DIMENSIONS: usize = 4;
const MOST_THRESHOLDS: usize = 10;
/// The other columns of a report.
const TAKEN_NAMES: [&str; 10] = [
    "subject", "route", "hour", "day", "month", "cost", "allowed", "refused", "overage", "measures",
];

impl Compiler<'_> {
    pub(super) fn ledger(
        &self,
        root: &Node,
        subject: &[usize],
        limits: &[Limit],
    ) -> Option<LedgerTerms> {
        let diagnostics = self.diagnostics;
        let node = root
            .get("ledger")
            .filter(|node| node.is_map() || diagnostics.boolean(node) == Some(true));
        let Some(node) = node else {
            if let Some(limit) = limits.iter().find(|limit| !limit.thresholds.is_empty()) {
                let message = format!("`{}` has thresholds, which need `ledger: true`", limit.name);
                diagnostics.error(root.get("ledger").unwrap_or(root).at, message);
            }
            return None;
        };
        if node.is_map() {
            diagnostics.keys(node, KEYS);
        }
        let kept = |key, shortest, name| {
            let node = node.get(key)?;
            let duration = diagnostics.duration(node)?;
            let too_short = || diagnostics.fail(node, format!("`{key}` is at least {name}"));
            Some(duration)
                .filter(|duration| *duration >= shortest)
                .or_else(too_short)
        };
        let whole = |key, most| {
            node.get(key)
                .and_then(|node| diagnostics.whole(node, 0..=most))
        };
        let usual = Retention::default();
        let retention = Retention {
            hours: kept("keep_hours", HOUR, "1h").unwrap_or(usual.hours),
            days: kept("keep_days", DAY, "1d").unwrap_or(usual.days),
            max_subjects: whole("max_subjects", 10_000_000)
                .map_or(usual.max_subjects, |most| most as u64),
        };
        let dimensions = node
            .get("dimensions")
            .map(|node| self.dimensions(node))
            .unwrap_or_default();
        Some(LedgerTerms {
            subject: subject
                .iter()
                .copied()
                .filter(|index| !dimensions.contains(index))
                .collect(),
            dimensions,
            retention,
            history: whole("history", 92).unwrap_or(0),
        })
    }

    fn dimensions(&self, node: &Node) -> Vec<usize> {
        let dimension = |node: &Node| {
            let index = self.attribute(node)?;
            let attribute = &self.scope.attributes[index];
            let is_bounded = matches!(attribute.kind, Kind::Choice(_) | Kind::Boolean);
            if !is_bounded || attribute.secret || attribute.list.is_some() {
                let message = "a dimension is a boolean, or has `values` or a `table`, and is neither secret nor a list";
                return self.diagnostics.fail(node, message);
            } else if TAKEN_NAMES.contains(&&*attribute.name) {
                return self.diagnostics.fail(
                    node,
                    "reports have a column of this name; rename the attribute",
                );
            }
            Some(index)
        };
        let mut dimensions: Vec<_> = node.items().iter().filter_map(dimension).collect();
        // Sorted by name, so that reordering the file does not start new rows.
        dimensions.sort_by_key(|index| &self.scope.attributes[*index].name);
        dimensions.dedup();
        if dimensions.len() > MOST_DIMENSIONS {
            self.diagnostics.error(
                node.at,
                format!("list at most {MOST_DIMENSIONS} dimensions"),
            );
        }
        dimensions
    }

    pub(super) fn thresholds(&self, node: &Node) -> Vec<u16> {
        let percent = |node: &Node| {
            let number = self.diagnostics.text(node)?.trim().strip_suffix('%');
            let percent = number.and_then(|number| number.trim().parse().ok());
            percent
                .filter(|percent| (1..=1000).contains(percent))
                .or_else(|| {
                    self.diagnostics.fail(
                        node,
                        "expected a whole percentage from 1% to 1000%, such as 80%",
                    )
                })
        };
        let mut thresholds: Vec<u16> = node.items().iter().filter_map(percent).collect();
        thresholds.sort_unstable();
        thresholds.dedup();
        if thresholds.len() > MOST_THRESHOLDS {
            self.diagnostics.error(
                node.at,
                format!("list at most {MOST_THRESHOLDS} thresholds"),
            );
        }
        thresholds
    }
}
