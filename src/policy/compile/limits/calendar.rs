//! The `per`, `anchor` and `timezone` of fixed windows and balances.

use super::Compiler;
use crate::limit::{DAY, Period, time_zone};
use crate::policy::Calendar;
use crate::policy::expr::{Checker, Field, Num, Stage, Text};
use crate::policy::source::yaml::Node;
use crate::policy::value::attribute::{AttributeSet, Kind, Value};

impl Compiler<'_> {
    /// Adds the attributes that it reads to `uses`.
    pub(super) fn calendar(&self, limit: &Node, uses: &mut AttributeSet) -> Option<Calendar> {
        let per = self.diagnostics.require(limit, "per", "minute")?;
        let period = match self
            .diagnostics
            .text(per)?
            .trim()
            .to_ascii_lowercase()
            .as_str()
        {
            "week" => Period::Week,
            "month" => Period::Month,
            "year" => Period::Year,
            _ => Period::Every(self.diagnostics.duration(per)?),
        };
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

    /// A zone's name, an attribute that holds one, or a column of them.
    fn timezone(&self, node: &Node, uses: &mut AttributeSet) -> Option<Text> {
        let text = self.diagnostics.text(node)?;
        let is_attribute = self.scope.attributes.iter().any(|own| own.name == text);
        if !is_attribute && time_zone(text.as_bytes()).is_some() {
            return Some(Text::Constant(text.into()));
        }
        let formula = Checker::compile(&self.scope, Stage::Request, text, Checker::text).ok();
        let is_zone =
            |cell: &Value<'_>| matches!(cell, Value::Text(name) if time_zone(name).is_some());
        let formula = formula.filter(|formula| match &formula.tree {
            Text::Field(Field::Attribute(index)) => {
                matches!(self.scope.attributes[*index].kind, Kind::TimeZone)
            }
            Text::Field(Field::Cell { cells, .. }) => cells.iter().all(is_zone),
            _ => false,
        });
        let expected = "expected a time zone such as America/Los_Angeles, an attribute of `type: timezone`, or a column of zones";
        let formula = formula.or_else(|| self.diagnostics.fail(node, expected))?;
        *uses = uses.with(formula.uses.attributes);
        Some(formula.tree)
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
                return self
                    .diagnostics
                    .fail(node, "an anchor needs `per: day`, week, month or year");
            }
        };
        self.diagnostics.keys(node, &PARTS[first..]);
        Some(std::array::from_fn(|index| {
            let part = node.get(PARTS[index])?;
            let formula = self.number(part, Stage::Request)?;
            if formula.tree.is_constant() {
                self.diagnostics
                    .whole(part, period.anchor_ranges()[index].clone())?;
            }
            *uses = uses.with(formula.uses.attributes);
            Some(formula.tree)
        }))
    }
}
