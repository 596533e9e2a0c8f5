//! The `limits` section: what limits of all kinds have in common.

mod calendar;
pub mod kinds;
mod sizes;

use std::sync::Arc;

use super::Compiler;
use crate::digest::Digest;
use crate::limit::Period;
use crate::policy::expr::{Formula, Num, Stage};
use crate::policy::file::yaml::Node;
use crate::policy::value::attribute::AttributeSet;
use crate::policy::{Cause, Limit, LimitKind, Name, Ratio, Refusal, Reply};
use kinds::KINDS;

/// A charge names its limit by a position of 16 bits, which this must fit.
const MOST_LIMITS: usize = 10_000;

pub const COMMON_KEYS: &[&str] = &[
    "kind",
    "by",
    "limit",
    "shadow",
    "refund_when",
    "count_when",
    "unit",
    "refusal",
];

impl Compiler<'_> {
    /// Compiles every limit. One with a mistake is kept, so that routes can still name it.
    pub fn limits(&self, root: &Node, reply: &Reply) -> Vec<Limit> {
        let entries = self.section(root, "limits", MOST_LIMITS);
        if entries.is_empty() && root.get("routes").is_none() {
            let message = "a policy needs `limits` or `routes`";
            self.diagnostics.error(root.at, message);
        }
        let mut limits = Vec::with_capacity(entries.len());
        for (key, node) in entries {
            let name = self.diagnostics.name(key).unwrap_or_default();
            limits.push(self.limit(name, node, reply));
        }
        limits
    }

    fn limit(&self, name: Name, node: &Node, reply: &Reply) -> Limit {
        let diagnostics = self.diagnostics;
        let kind_name = self.check_kind_and_keys(node).unwrap_or_default();

        // After a mistake any size and kind will do, since the policy is never used.
        let mut sized_by = AttributeSet::default();
        let size = diagnostics
            .require(node, "limit", "100")
            .and_then(|size| self.size(size, &mut sized_by))
            .unwrap_or_else(|| Formula::placeholder(Num::constant(Ratio::ZERO)));
        let kind = self
            .limit_kind(kind_name, node, &mut sized_by)
            .unwrap_or(LimitKind::Sliding { window: 1 });

        let mut by = match node.get("by") {
            Some(by) => self.find_attributes(by),
            None => Vec::new(),
        };
        // Reordering the file must not start new counters.
        self.sort_attributes(&mut by);

        let refusal = self.limit_refusal(node, &kind, reply);
        if let Some(when) = node.get("count_when")
            && matches!(kind_name, "hold" | "in_flight")
        {
            let message = "what is held has no outcome to count; use `refund_when`";
            diagnostics.error(when.at, message);
        }
        Limit {
            id: self.limit_id(&name, kind_name, &kind, &by),
            // A route that charges a fraction clears this later.
            whole: size.tree.is_whole(true),
            shadow: diagnostics.flag(node, "shadow"),
            overdraft: diagnostics.flag(node, "overdraft"),
            refund_when: self.optional_condition(node, "refund_when", Stage::Charge),
            count_when: self.optional_condition(node, "count_when", Stage::Outcome),
            thresholds: match node.get("thresholds") {
                Some(thresholds) => self.thresholds(thresholds),
                None => Vec::new(),
            },
            unit: node.get("unit").and_then(|unit| diagnostics.name(unit)),
            refusal,
            name,
            window: kind.window(),
            kind,
            by,
            size,
            sized_by,
        }
    }

    /// Checks that the limit has only the keys of its kind, and returns that kind's name.
    fn check_kind_and_keys(&self, node: &Node) -> Option<&'static str> {
        let diagnostics = self.diagnostics;
        let index = diagnostics
            .require(node, "kind", "sliding_window")
            .and_then(|name| diagnostics.one_of(name, "kind", KINDS.iter().map(|kind| kind.name)));
        let mut keys = COMMON_KEYS.to_vec();
        match index {
            Some(index) => keys.extend(KINDS[index].keys),
            // The kind is the mistake, so the keys of any kind may pass.
            None => keys.extend(KINDS.iter().flat_map(|kind| kind.keys)),
        }
        diagnostics.keys(node, &keys);
        Some(KINDS[index?].name)
    }

    /// The digest that the limit's counters are stored under. Any change to what goes into it
    /// starts new counters, so it leaves out the size.
    fn limit_id(&self, name: &str, kind_name: &str, kind: &LimitKind, by: &[usize]) -> Digest {
        let name_of = |index: usize| self.scope.attributes[index].name.as_str();
        let shape = if let Some(calendar) = kind.calendar() {
            match calendar.period {
                Period::Every(length) => length.to_string(),
                period => format!("calendar {}", period.length()),
            }
        } else if let LimitKind::Hold {
            holder, distinct, ..
        } = kind
        {
            let holder = holder.map_or("", name_of);
            let distinct = distinct.map_or("", name_of);
            format!("{holder} {distinct}")
        } else {
            String::new()
        };
        let mut parts = vec!["limit", &self.domain, name, kind_name, &shape];
        parts.extend(by.iter().copied().map(name_of));
        Digest::of_parts(parts)
    }

    fn limit_refusal(&self, node: &Node, kind: &LimitKind, reply: &Reply) -> Arc<Refusal> {
        let is_ban = matches!(kind, LimitKind::Ban { .. });
        let changes = node.get("refusal");
        let mut refusal = reply.refusal(Cause::RateLimited).clone();
        if is_ban {
            Arc::make_mut(&mut refusal).code = "banned".into();
        }
        if let Some(changes) = changes {
            refusal = self.refusal(changes, &refusal, &[]);
        }
        // Unless the policy says otherwise, a ban says when it ends, whatever its status.
        let sets_retry_after = changes.is_some_and(|changes| changes.get("retry_after").is_some());
        if is_ban && !sets_retry_after {
            Arc::make_mut(&mut refusal).sends_retry_after = true;
        }
        refusal
    }
}
