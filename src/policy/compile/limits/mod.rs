//! The `limits` section.

mod calendar;

use std::sync::Arc;

use super::Compiler;
use crate::digest::Digest;
use crate::limit::{DAY, LARGEST_LIMIT, Ladder, MINUTE, NEVER, Period, SECOND};
use crate::policy::expr::{Checker, Formula, Num, Stage};
use crate::policy::source::yaml::Node;
use crate::policy::value::attribute::AttributeSet;
use crate::policy::{BalanceTerms, Cause, Limit, LimitKind, Name, Ratio, Refusal, Reply};
use crate::text::parse_flag;

/// A position fits the label of a charge.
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
/// Each kind with its own keys.
pub const KINDS: [(&str, &[&str]); 8] = [
    ("token_bucket", &["per", "burst", "overdraft"]),
    (
        "fixed_window",
        &["per", "anchor", "timezone", "overdraft", "thresholds"],
    ),
    (
        "balance",
        &[
            "per",
            "anchor",
            "timezone",
            "rollover",
            "top_ups_last",
            "overage",
            "thresholds",
        ],
    ),
    ("ban", &["per", "durations", "forget_after"]),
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
            self.diagnostics
                .error(root.at, "a policy needs `limits` or `routes`");
        }
        let limit = |(key, node)| {
            self.one_limit(self.diagnostics.name(key).unwrap_or_default(), node, reply)
        };
        entries.into_iter().map(limit).collect()
    }

    fn one_limit(&self, name: Name, node: &Node, reply: &Reply) -> Limit {
        let diagnostics = self.diagnostics;
        let kind = diagnostics.require(node, "kind", "sliding_window");
        let kind =
            kind.and_then(|kind| diagnostics.one_of(kind, "kind", KINDS.map(|(name, _)| name)));
        let own_keys = kind
            .map_or(&KINDS[..], |kind| &KINDS[kind..=kind])
            .iter()
            .flat_map(|(_, keys)| *keys);
        diagnostics.keys(
            node,
            &COMMON_KEYS
                .iter()
                .chain(own_keys)
                .copied()
                .collect::<Vec<_>>(),
        );
        let kind_name = kind.map_or("", |kind| KINDS[kind].0);

        let mut sized_by = AttributeSet::default();
        let size = diagnostics
            .require(node, "limit", "100")
            .and_then(|size| self.size(size, &mut sized_by));
        let size = size.unwrap_or_else(|| Formula::stand_in(Num::constant(Ratio::ZERO)));
        let kind = self
            .limit_kind(kind_name, node, &mut sized_by)
            .unwrap_or(LimitKind::Sliding { window: 1 });
        let mut by = node
            .get("by")
            .map(|by| self.attributes(by))
            .unwrap_or_default();
        // Sorted by name, so that reordering the file does not start new counters.
        by.sort_by_key(|index| &self.scope.attributes[*index].name);
        by.dedup();

        let name_of = |index: &usize| self.scope.attributes[*index].name.as_str();
        let shape = match (&kind, kind.calendar().map(|calendar| calendar.period)) {
            (_, Some(Period::Every(length))) => length.to_string(),
            (_, Some(period)) => format!("calendar {}", period.length()),
            (
                LimitKind::Hold {
                    holder, distinct, ..
                },
                _,
            ) => {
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
        let ban = matches!(kind, LimitKind::Ban { .. }).then(|| {
            Arc::new(Refusal {
                code: "banned".into(),
                ..Refusal::clone(base)
            })
        });
        let mut refusal = match node.get("refusal") {
            Some(own) => self.refusal(own, ban.as_ref().unwrap_or(base), &[]),
            None => ban.as_ref().unwrap_or(base).clone(),
        };
        // A ban says when it ends, whatever its status.
        if ban.is_some()
            && node
                .get("refusal")
                .and_then(|own| own.get("retry_after"))
                .is_none()
        {
            Arc::make_mut(&mut refusal).sends_retry_after = true;
        }
        let count_when = node.get("count_when");
        if let Some(when) = count_when.filter(|_| matches!(kind_name, "hold" | "in_flight")) {
            diagnostics.error(
                when.at,
                "what is held has no outcome to count; use `refund_when`",
            );
        }
        Limit {
            id: Digest::of_parts(identity),
            whole: size.tree.is_whole(true),
            shadow: diagnostics.flag(node, "shadow"),
            overdraft: diagnostics.flag(node, "overdraft"),
            refund_when: node
                .get("refund_when")
                .and_then(|when| self.condition(when, Stage::Charge)),
            count_when: count_when.and_then(|when| self.condition(when, Stage::Outcome)),
            thresholds: node
                .get("thresholds")
                .map(|own| self.thresholds(own))
                .unwrap_or_default(),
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

    fn size(&self, node: &Node, uses: &mut AttributeSet) -> Option<Formula<Num>> {
        let size = self.number(node, Stage::Request)?;
        *uses = uses.with(size.uses.attributes);
        match size.tree.largest {
            Some(largest) if largest > LARGEST_LIMIT.into() => self
                .diagnostics
                .fail(node, too_large(largest, LARGEST_LIMIT, "")),
            Some(largest) if largest < Ratio::ZERO => {
                self.diagnostics.fail(node, "a limit cannot be below zero")
            }
            _ => Some(size),
        }
    }

    /// Whether a limit has fractions is known only once the routes are.
    pub(super) fn check_fractional_sizes(&self, root: &Node, limits: &[Limit]) {
        for (limit, (key, _)) in limits
            .iter()
            .zip(self.diagnostics.entries(root.get("limits")))
            .filter(|(limit, _)| !limit.can_use_whole_units())
        {
            let burst = if let LimitKind::Bucket {
                burst: Some(burst), ..
            } = &limit.kind
            {
                burst.largest
            } else {
                None
            };
            if let Some(largest) = limit
                .size
                .tree
                .largest
                .max(burst)
                .filter(|largest| *largest > self.largest.into())
            {
                self.diagnostics.error(
                    key.at,
                    too_large(
                        largest,
                        self.largest,
                        " for a balance, a ban or when there are fractions",
                    ),
                );
            }
        }
    }

    fn limit_kind(&self, kind: &str, node: &Node, uses: &mut AttributeSet) -> Option<LimitKind> {
        let diagnostics = self.diagnostics;
        let per = || diagnostics.require(node, "per", "minute");
        let duration = |key| node.get(key).and_then(|node| diagnostics.duration(node));
        let attribute = |key| node.get(key).and_then(|node| self.attribute(node));
        Some(match kind {
            "token_bucket" => {
                let burst = node
                    .get("burst")
                    .and_then(|burst| self.size(burst, uses))
                    .map(|burst| burst.tree);
                match diagnostics.duration(per()?)? {
                    period if period <= 31 * DAY => LimitKind::Bucket {
                        period: period as u32,
                        burst,
                    },
                    _ => return diagnostics.fail(per()?, "a bucket's period is at most 31 days"),
                }
            }
            "fixed_window" => LimitKind::Window(self.calendar(node, uses)?),
            "balance" => LimitKind::Balance(Box::new(BalanceTerms {
                rollover: node.get("rollover").and_then(|cap| self.cap(cap, uses)),
                overage: node.get("overage").and_then(|cap| self.cap(cap, uses)),
                top_up_life: duration("top_ups_last").unwrap_or(NEVER),
                calendar: self.calendar(node, uses)?,
            })),
            "ban" => LimitKind::Ban {
                memory: duration("forget_after").unwrap_or(DAY),
                ladder: self.ladder(diagnostics.require(node, "durations", "[2m, 1h, 1d]")?)?,
                window: diagnostics.duration(per()?)?,
            },
            "sliding_window" => LimitKind::Sliding {
                window: diagnostics.duration(per()?)?,
            },
            "allowance" => LimitKind::Allowance {
                trickle: duration("trickle").unwrap_or(0),
            },
            "hold" => {
                let distinct = attribute("distinct");
                let lapse = duration("lapse").unwrap_or(NEVER);
                LimitKind::Hold {
                    holder: attribute("holder").or(distinct),
                    distinct,
                    lapse,
                }
            }
            "in_flight" => LimitKind::InFlight {
                lapse: duration("lapse").unwrap_or(15 * MINUTE),
            },
            _ => return None,
        })
    }

    /// A size, or a condition under which there is no cap at all.
    fn cap(&self, node: &Node, uses: &mut AttributeSet) -> Option<Num> {
        let text = self.diagnostics.text(node)?;
        let text = parse_flag(text)
            .filter(|_| text.len() > 1)
            .map_or(text.into(), |on| on.to_string());
        let Ok(when) = Checker::compile(&self.scope, Stage::Request, &text, Checker::condition)
        else {
            return self.size(node, uses).map(|size| size.tree);
        };
        *uses = uses.with(when.uses.attributes);
        Some(Num::choose(
            when.tree,
            Num::constant(Ratio::UNLIMITED),
            Num::constant(Ratio::ZERO),
        ))
    }

    fn ladder(&self, node: &Node) -> Option<Ladder> {
        let seconds = |node: &Node| match self.diagnostics.duration(node)? {
            time if time % SECOND == 0 => Some((time / SECOND) as u32),
            _ => self.diagnostics.fail(node, "a ban lasts whole seconds"),
        };
        let steps: Vec<u32> = node.items().iter().map(seconds).collect::<Option<_>>()?;
        if !(1..=Ladder::default().len()).contains(&steps.len()) {
            return self.diagnostics.fail(node, "list from 1 to 8 durations");
        }
        Some(std::array::from_fn(|index| {
            steps[index.min(steps.len() - 1)]
        }))
    }
}
