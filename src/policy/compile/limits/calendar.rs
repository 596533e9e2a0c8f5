//! The `per`, `anchor` and `timezone` of fixed windows and balances.

use std::ops::RangeInclusive;

use crate::limit::{DAY, Period, time_zone};
use crate::policy::Calendar;
use crate::policy::compile::Compiler;
use crate::policy::expr::{Checker, Field, Num, Stage, Text};
use crate::policy::file::yaml::Node;
use crate::policy::value::attribute::{AttributeSet, Kind, Value};

impl Compiler<'_> {
    /// Compiles where the periods of `limit` start, and adds the attributes this reads to `uses`.
    pub(super) fn calendar(&self, limit: &Node, uses: &mut AttributeSet) -> Option<Calendar> {
        let period = self.period(self.require_per(limit)?)?;
        let anchor = limit
            .get("anchor")
            .and_then(|anchor| self.anchor(anchor, period, uses));
        let timezone = limit
            .get("timezone")
            .and_then(|zone| self.timezone(zone, uses));
        Some(Calendar {
            period,
            anchor: anchor.map(Box::new),
            timezone,
        })
    }

    pub(super) fn require_per<'n>(&self, limit: &'n Node) -> Option<&'n Node> {
        self.diagnostics.require(limit, "per", "minute")
    }

    fn period(&self, node: &Node) -> Option<Period> {
        let text = self.diagnostics.text(node)?;
        Some(match text.trim().to_ascii_lowercase().as_str() {
            "week" => Period::Week,
            "month" => Period::Month,
            "year" => Period::Year,
            _ => Period::Every(self.diagnostics.duration(node)?),
        })
    }

    /// Compiles a zone's name, an attribute that holds one, or a column of them.
    fn timezone(&self, node: &Node, uses: &mut AttributeSet) -> Option<Text> {
        let text = self.diagnostics.text(node)?;
        // An attribute wins over a zone of the same name, such as `utc`.
        let is_attribute = self.scope.attributes.iter().any(|known| known.name == text);
        if !is_attribute && time_zone(text.as_bytes()).is_some() {
            return Some(Text::Constant(text.into()));
        }
        if let Ok(formula) = Checker::compile(&self.scope, Stage::Request, text, Checker::text)
            && self.is_always_a_zone(&formula.tree)
        {
            *uses = uses.with(formula.uses.attributes);
            return Some(formula.tree);
        }
        let message = "expected a time zone such as America/Los_Angeles, an attribute of \
            `type: timezone`, or a column of zones";
        self.diagnostics.fail(node, message)
    }

    fn is_always_a_zone(&self, text: &Text) -> bool {
        match text {
            Text::Field(Field::Attribute(index)) => {
                matches!(self.scope.attributes[*index].kind, Kind::TimeZone)
            }
            Text::Field(Field::Cell { cells, .. }) => cells
                .iter()
                .all(|cell| matches!(cell, Value::Text(name) if time_zone(name).is_some())),
            _ => false,
        }
    }

    /// Compiles the month, day and hour at which a period starts.
    fn anchor(
        &self,
        node: &Node,
        period: Period,
        uses: &mut AttributeSet,
    ) -> Option<[Option<Num>; 3]> {
        let keys: &[&str] = match period {
            Period::Year => &["month", "day", "hour"],
            Period::Month | Period::Week => &["day", "hour"],
            Period::Every(DAY) => &["hour"],
            Period::Every(_) => {
                let message = "an anchor needs `per: day`, week, month or year";
                return self.diagnostics.fail(node, message);
            }
        };
        self.diagnostics.keys(node, keys);
        let [months, days, hours] = period.anchor_ranges();
        Some([
            self.anchor_part(node, "month", months, uses),
            self.anchor_part(node, "day", days, uses),
            self.anchor_part(node, "hour", hours, uses),
        ])
    }

    fn anchor_part(
        &self,
        anchor: &Node,
        key: &str,
        range: RangeInclusive<i64>,
        uses: &mut AttributeSet,
    ) -> Option<Num> {
        let node = anchor.get(key)?;
        let formula = self.number(node, Stage::Request)?;
        // Any other value is known, and checked, only when a request comes.
        if formula.tree.is_constant() {
            self.diagnostics.whole(node, range)?;
        }
        *uses = uses.with(formula.uses.attributes);
        Some(formula.tree)
    }
}
