//! The keys that each kind of limit has of its own.

use crate::limit::{DAY, Ladder, MINUTE, Millis, NEVER, SECOND};
use crate::policy::compile::Compiler;
use crate::policy::file::yaml::Node;
use crate::policy::value::attribute::AttributeSet;
use crate::policy::{BalanceTerms, LimitKind};

/// How a policy writes one kind of limit.
pub struct KindSyntax {
    /// The value of `kind`.
    pub name: &'static str,
    /// The keys that it takes beside those of every limit.
    pub keys: &'static [&'static str],
}

pub const KINDS: &[KindSyntax] = &[
    KindSyntax {
        name: "token_bucket",
        keys: &["per", "burst", "overdraft"],
    },
    KindSyntax {
        name: "fixed_window",
        keys: &["per", "anchor", "timezone", "overdraft", "thresholds"],
    },
    KindSyntax {
        name: "balance",
        keys: &[
            "per",
            "anchor",
            "timezone",
            "rollover",
            "top_ups_last",
            "overage",
            "thresholds",
        ],
    },
    KindSyntax {
        name: "ban",
        keys: &["per", "durations", "forget_after"],
    },
    KindSyntax {
        name: "sliding_window",
        keys: &["per", "overdraft"],
    },
    KindSyntax {
        name: "allowance",
        keys: &["trickle", "overdraft"],
    },
    KindSyntax {
        name: "hold",
        keys: &["holder", "distinct", "lapse"],
    },
    KindSyntax {
        name: "in_flight",
        keys: &["lapse"],
    },
];

/// A bucket keeps its period in 32 bits of milliseconds, which this must fit.
const LONGEST_BUCKET_PERIOD: Millis = 31 * DAY;
const DEFAULT_BAN_MEMORY: Millis = DAY;
const DEFAULT_IN_FLIGHT_LAPSE: Millis = 15 * MINUTE;

impl Compiler<'_> {
    /// Compiles the keys of the kind called `name`, and adds the attributes they read to `uses`.
    pub(super) fn limit_kind(
        &self,
        name: &str,
        node: &Node,
        uses: &mut AttributeSet,
    ) -> Option<LimitKind> {
        let duration = |key| self.diagnostics.optional_duration(node, key);
        match name {
            "token_bucket" => self.bucket(node, uses),
            "fixed_window" => Some(LimitKind::Window(self.calendar(node, uses)?)),
            "balance" => self.balance(node, uses),
            "ban" => Some(LimitKind::Ban {
                memory: duration("forget_after").unwrap_or(DEFAULT_BAN_MEMORY),
                ladder: self.ladder(node)?,
                window: self.diagnostics.duration(self.require_per(node)?)?,
            }),
            "sliding_window" => Some(LimitKind::Sliding {
                window: self.diagnostics.duration(self.require_per(node)?)?,
            }),
            "allowance" => Some(LimitKind::Allowance {
                trickle: duration("trickle").unwrap_or(0),
            }),
            "hold" => Some(self.hold(node)),
            "in_flight" => Some(LimitKind::InFlight {
                lapse: duration("lapse").unwrap_or(DEFAULT_IN_FLIGHT_LAPSE),
            }),
            _ => None,
        }
    }

    fn bucket(&self, node: &Node, uses: &mut AttributeSet) -> Option<LimitKind> {
        let burst = node.get("burst").and_then(|burst| self.size(burst, uses));
        let per = self.require_per(node)?;
        let period = self.diagnostics.duration(per)?;
        if period > LONGEST_BUCKET_PERIOD {
            let message = "a bucket's period is at most 31 days";
            return self.diagnostics.fail(per, message);
        }
        Some(LimitKind::Bucket {
            period: period as u32,
            burst: burst.map(|burst| burst.tree),
        })
    }

    fn balance(&self, node: &Node, uses: &mut AttributeSet) -> Option<LimitKind> {
        let rollover = node.get("rollover").and_then(|cap| self.cap(cap, uses));
        let overage = node.get("overage").and_then(|cap| self.cap(cap, uses));
        let top_up_life = self.diagnostics.optional_duration(node, "top_ups_last");
        Some(LimitKind::Balance(Box::new(BalanceTerms {
            rollover,
            overage,
            top_up_life: top_up_life.unwrap_or(NEVER),
            calendar: self.calendar(node, uses)?,
        })))
    }

    fn hold(&self, node: &Node) -> LimitKind {
        let attribute = |key| self.find_attribute(node.get(key)?);
        let distinct = attribute("distinct");
        let lapse = self.diagnostics.optional_duration(node, "lapse");
        LimitKind::Hold {
            // Without a holder, each distinct value is its own.
            holder: attribute("holder").or(distinct),
            distinct,
            lapse: lapse.unwrap_or(NEVER),
        }
    }

    /// Reads a ban's `durations`.
    fn ladder(&self, ban: &Node) -> Option<Ladder> {
        let diagnostics = self.diagnostics;
        let node = diagnostics.require(ban, "durations", "[2m, 1h, 1d]")?;
        let mut seconds = Vec::new();
        for item in node.items() {
            let duration = diagnostics.duration(item)?;
            if duration % SECOND != 0 {
                return diagnostics.fail(item, "a ban lasts whole seconds");
            }
            seconds.push((duration / SECOND) as u32);
        }
        let most = Ladder::default().len();
        if !(1..=most).contains(&seconds.len()) {
            return diagnostics.fail(node, format!("list from 1 to {most} durations"));
        }
        // The last duration stands for all later bans.
        let last = seconds.len() - 1;
        Some(std::array::from_fn(|index| seconds[index.min(last)]))
    }
}
