//! The `limits` section.

use super::Compiler;
use crate::digest::Digest;
use crate::limit::{DAY, LARGEST_LIMIT, MINUTE, NEVER, Period};
use crate::policy::expr::{Formula, Num, Stage};
use crate::policy::source::yaml::Node;
use crate::policy::value::attribute::AttributeSet;
use crate::policy::{Cause, Limit, LimitKind, Name, Ratio, Reply};

/// A position fits the label of a charge.
const MOST_LIMITS: usize = 10_000;

pub const COMMON_KEYS: &[&str] = &["kind", "by", "limit", "shadow", "refund_when", "refusal"];
/// Each kind with its own keys.
pub const KINDS: [(&str, &[&str]); 6] = [
    ("token_bucket", &["per", "burst", "overdraft"]),
    ("fixed_window", &["per", "anchor", "overdraft"]),
    ("sliding_window", &["per", "overdraft"]),
    ("allowance", &["trickle", "overdraft"]),
    ("hold", &["holder", "distinct", "lapse"]),
    ("in_flight", &["lapse"]),
];

fn too_large(size: Ratio, most: i64, when: &str) -> String {
    format!(
        "this can be {size}, but the store counts exactly only up to {most}{when}; count in larger units"
    )
}

impl Compiler<'_> {
    pub(super) fn limits(&self, root: &Node, reply: &Reply) -> Vec<Limit> {
        let entries = self.section(root, "limits", MOST_LIMITS);
        if entries.is_empty() && root.get("routes").is_none() {
            self.report.error(root.at, "a policy needs `limits` or `routes`");
        }
        let limit =
            |(key, node)| self.one_limit(self.report.name(key).unwrap_or_default(), node, reply);
        entries.into_iter().map(limit).collect()
    }

    fn one_limit(&self, name: Name, node: &Node, reply: &Reply) -> Limit {
        let report = self.report;
        let kind = report.require(node, "kind", "sliding_window");
        let kind = kind.and_then(|kind| report.one_of(kind, "kind", KINDS.map(|(name, _)| name)));
        let own_keys =
            kind.map_or(&KINDS[..], |kind| &KINDS[kind..=kind]).iter().flat_map(|(_, keys)| *keys);
        report.keys(node, &COMMON_KEYS.iter().chain(own_keys).copied().collect::<Vec<_>>());
        let kind_name = kind.map_or("", |kind| KINDS[kind].0);

        let mut sized_by = AttributeSet::default();
        let size =
            report.require(node, "limit", "100").and_then(|size| self.size(size, &mut sized_by));
        let size = size.unwrap_or_else(|| Formula::stand_in(Num::constant(Ratio::ZERO)));
        let kind = self
            .limit_kind(kind_name, node, &mut sized_by)
            .unwrap_or(LimitKind::Sliding { window: 1 });
        let mut by = node.get("by").map(|by| self.attributes(by)).unwrap_or_default();
        // Sorted by name, so that reordering the file does not start new counters.
        by.sort_by_key(|index| &self.scope.attributes[*index].name);
        by.dedup();

        let name_of = |index: &usize| self.scope.attributes[*index].name.as_str();
        let shape = match &kind {
            LimitKind::Window { period: Period::Every(length), .. } => length.to_string(),
            LimitKind::Window { period, .. } => format!("calendar {}", period.length()),
            LimitKind::Hold { holder, distinct, .. } => {
                format!(
                    "{} {}",
                    holder.as_ref().map_or("", name_of),
                    distinct.as_ref().map_or("", name_of)
                )
            }
            _ => String::new(),
        };
        let identity = ["limit", &self.domain, &name, kind_name, &shape]
            .into_iter()
            .chain(by.iter().map(name_of));
        let base = reply.refusal(Cause::RateLimited);
        Limit {
            id: Digest::of_parts(identity),
            whole: size.tree.is_whole(true),
            shadow: report.flag(node, "shadow"),
            overdraft: report.flag(node, "overdraft"),
            refund_when: node
                .get("refund_when")
                .and_then(|when| self.condition(when, Stage::Charge)),
            refusal: node
                .get("refusal")
                .map_or_else(|| base.clone(), |node| self.refusal(node, base, &[])),
            name,
            window: kind.window(),
            kind,
            by,
            size,
            sized_by,
        }
    }

    fn size(&self, node: &Node, uses: &mut AttributeSet) -> Option<Formula<Num>> {
        let size = self.number(node, Stage::Request)?;
        *uses = uses.with(size.uses.attributes);
        match size.tree.largest {
            Some(largest) if largest > LARGEST_LIMIT.into() => {
                self.report.fail(node, too_large(largest, LARGEST_LIMIT, ""))
            }
            Some(largest) if largest < Ratio::ZERO => {
                self.report.fail(node, "a limit cannot be below zero")
            }
            _ => Some(size),
        }
    }

    /// Whether a limit has fractions is known only once the routes are.
    pub(super) fn check_fractional_sizes(&self, root: &Node, limits: &[Limit]) {
        for (limit, (key, _)) in limits
            .iter()
            .zip(self.report.entries(root.get("limits")))
            .filter(|(limit, _)| !limit.whole)
        {
            let burst = if let LimitKind::Bucket { burst: Some(burst), .. } = &limit.kind {
                burst.largest
            } else {
                None
            };
            if let Some(largest) =
                limit.size.tree.largest.max(burst).filter(|largest| *largest > self.largest.into())
            {
                self.report
                    .error(key.at, too_large(largest, self.largest, " when there are fractions"));
            }
        }
    }

    fn limit_kind(&self, kind: &str, node: &Node, uses: &mut AttributeSet) -> Option<LimitKind> {
        let report = self.report;
        let per = || report.require(node, "per", "minute");
        let duration = |key| node.get(key).and_then(|node| report.duration(node));
        let attribute = |key| node.get(key).and_then(|node| self.attribute(node));
        Some(match kind {
            "token_bucket" => {
                let burst = node
                    .get("burst")
                    .and_then(|burst| self.size(burst, uses))
                    .map(|burst| burst.tree);
                match report.duration(per()?)? {
                    period if period <= 31 * DAY => {
                        LimitKind::Bucket { period: period as u32, burst }
                    }
                    _ => return report.fail(per()?, "a bucket's period is at most 31 days"),
                }
            }
            "fixed_window" => {
                let period = match report.text(per()?)?.trim().to_ascii_lowercase().as_str() {
                    "week" => Period::Week,
                    "month" => Period::Month,
                    "year" => Period::Year,
                    _ => Period::Every(report.duration(per()?)?),
                };
                let anchor =
                    node.get("anchor").and_then(|anchor| self.anchor(anchor, period, uses));
                LimitKind::Window { period, anchor: anchor.map(Box::new) }
            }
            "sliding_window" => LimitKind::Sliding { window: report.duration(per()?)? },
            "allowance" => LimitKind::Allowance { trickle: duration("trickle").unwrap_or(0) },
            "hold" => {
                let distinct = attribute("distinct");
                let lapse = duration("lapse").unwrap_or(NEVER);
                LimitKind::Hold { holder: attribute("holder").or(distinct), distinct, lapse }
            }
            "in_flight" => LimitKind::InFlight { lapse: duration("lapse").unwrap_or(15 * MINUTE) },
            _ => return None,
        })
    }

    fn anchor(
        &self,
        node: &Node,
        period: Period,
        uses: &mut AttributeSet,
    ) -> Option<[Option<Num>; 3]> {
        const PARTS: [&str; 3] = ["month", "day", "hour"];
        let first = match period {
            Period::Year => 0,
            Period::Month | Period::Week => 1,
            Period::Every(DAY) => 2,
            Period::Every(_) => {
                return self.report.fail(node, "an anchor needs `per: day`, week, month or year");
            }
        };
        self.report.keys(node, &PARTS[first..]);
        Some(std::array::from_fn(|index| {
            let part = node.get(PARTS[index])?;
            let formula = self.number(part, Stage::Request)?;
            if formula.tree.is_constant() {
                self.report.whole(part, period.anchor_ranges()[index].clone())?;
            }
            *uses = uses.with(formula.uses.attributes);
            Some(formula.tree)
        }))
    }
}
