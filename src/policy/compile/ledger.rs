//! The `ledger` section, and the `thresholds` of limits.

use super::Compiler;
use crate::limit::{DAY, HOUR, Millis};
use crate::policy::file::yaml::Node;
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
const MOST_SUBJECTS: i64 = 10_000_000;
const MOST_HISTORY_DAYS: i64 = 92;
const MOST_THRESHOLDS: usize = 10;
const HIGHEST_THRESHOLD_PERCENT: u16 = 1000;
/// The columns that every report has. A dimension is a column too, so it cannot share their names.
const TAKEN_NAMES: [&str; 10] = [
    "subject", "route", "hour", "day", "month", "cost", "allowed", "refused", "overage", "measures",
];

impl Compiler<'_> {
    /// Compiles `ledger`, which is `true`, `false` or a mapping. `None` means that it is off.
    pub fn ledger(&self, root: &Node, subject: &[usize], limits: &[Limit]) -> Option<LedgerTerms> {
        let diagnostics = self.diagnostics;
        let node = match root.get("ledger") {
            Some(node) if node.is_map() || diagnostics.boolean(node) == Some(true) => node,
            turned_off => {
                self.forbid_thresholds(turned_off.unwrap_or(root), limits);
                return None;
            }
        };
        if node.is_map() {
            diagnostics.keys(node, KEYS);
        }
        let retention = self.retention(node);
        let dimensions = match node.get("dimensions") {
            Some(dimensions) => self.dimensions(dimensions),
            None => Vec::new(),
        };
        let history = diagnostics.optional_whole(node, "history", 0..=MOST_HISTORY_DAYS);
        let mut subject = subject.to_vec();
        subject.retain(|index| !dimensions.contains(index));
        Some(LedgerTerms {
            subject,
            dimensions,
            retention,
            history: history.unwrap_or(0),
        })
    }

    /// Records a mistake at `place` if a limit has thresholds, which do nothing without a ledger.
    fn forbid_thresholds(&self, place: &Node, limits: &[Limit]) {
        if let Some(limit) = limits.iter().find(|limit| !limit.thresholds.is_empty()) {
            let message = format!("`{}` has thresholds, which need `ledger: true`", limit.name);
            self.diagnostics.error(place.at, message);
        }
    }

    fn retention(&self, ledger: &Node) -> Retention {
        let default = Retention::default();
        let hours = self.duration_at_least(ledger, "keep_hours", HOUR, "1h");
        let days = self.duration_at_least(ledger, "keep_days", DAY, "1d");
        let max_subjects =
            self.diagnostics
                .optional_whole(ledger, "max_subjects", 0..=MOST_SUBJECTS);
        Retention {
            hours: hours.unwrap_or(default.hours),
            days: days.unwrap_or(default.days),
            max_subjects: max_subjects.map_or(default.max_subjects, |most| most as u64),
        }
    }

    /// Reads the duration under `key`, if there is one. `spelling` is `shortest` for the message.
    fn duration_at_least(
        &self,
        owner: &Node,
        key: &str,
        shortest: Millis,
        spelling: &str,
    ) -> Option<Millis> {
        let node = owner.get(key)?;
        let duration = self.diagnostics.duration(node)?;
        if duration < shortest {
            let message = format!("`{key}` is at least {spelling}");
            return self.diagnostics.fail(node, message);
        }
        Some(duration)
    }

    fn dimensions(&self, node: &Node) -> Vec<usize> {
        let names = node.items().iter();
        let mut dimensions: Vec<_> = names.filter_map(|name| self.dimension(name)).collect();
        // Reordering the file must not start new rows in the ledger.
        self.sort_attributes(&mut dimensions);
        if dimensions.len() > MOST_DIMENSIONS {
            let message = format!("list at most {MOST_DIMENSIONS} dimensions");
            self.diagnostics.error(node.at, message);
        }
        dimensions
    }

    fn dimension(&self, node: &Node) -> Option<usize> {
        let index = self.find_attribute(node)?;
        let attribute = &self.scope.attributes[index];
        // Each value gets rows of its own, so clients must not be able to make up values.
        let is_bounded = matches!(attribute.kind, Kind::Choice(_) | Kind::Boolean);
        if !is_bounded || attribute.secret || attribute.list.is_some() {
            let message = "a dimension is a boolean, or has `values` or a `table`, and is neither \
                secret nor a list";
            return self.diagnostics.fail(node, message);
        }
        if TAKEN_NAMES.contains(&attribute.name.as_str()) {
            let message = "reports have a column of this name; rename the attribute";
            return self.diagnostics.fail(node, message);
        }
        Some(index)
    }

    /// Reads a limit's `thresholds` as percentages in ascending order.
    pub fn thresholds(&self, node: &Node) -> Vec<u16> {
        let items = node.items().iter();
        let mut thresholds: Vec<u16> = items.filter_map(|item| self.percentage(item)).collect();
        thresholds.sort_unstable();
        thresholds.dedup();
        if thresholds.len() > MOST_THRESHOLDS {
            let message = format!("list at most {MOST_THRESHOLDS} thresholds");
            self.diagnostics.error(node.at, message);
        }
        thresholds
    }

    fn percentage(&self, node: &Node) -> Option<u16> {
        let text = self.diagnostics.text(node)?;
        if let Some(digits) = text.trim().strip_suffix('%')
            && let Ok(percent @ 1..=HIGHEST_THRESHOLD_PERCENT) = digits.trim().parse::<u16>()
        {
            return Some(percent);
        }
        let message = format!(
            "expected a whole percentage from 1% to {HIGHEST_THRESHOLD_PERCENT}%, such as 80%"
        );
        self.diagnostics.fail(node, message)
    }
}
