//! What each name in an expression means.

use super::numbers::{Figure, Node};
use super::{Cond, Field, Num, Scope, Text, Typed, Uses};
use crate::policy::Ratio;
use crate::policy::value::attribute::{self, Attribute, Kind, Value};
use crate::text::suggest;

/// Names that no attribute or `let` can take.
pub const RESERVED: [&str; 6] = ["hits", "cost", "true", "false", "unlimited", "in"];

/// After `limit.` or `limits.NAME.`, where `name` and `reset_time` can stand too.
const LIMIT_FIGURES: [(&str, Figure); 12] = [
    ("size", Figure::Size),
    ("capacity", Figure::Capacity),
    ("used", Figure::Used),
    ("remaining", Figure::Remaining),
    ("overage", Figure::Overage),
    ("reset_in", Figure::ResetIn),
    ("reset_in_ms", Figure::ResetInMs),
    ("reset_at", Figure::ResetAt),
    ("reset_at_ms", Figure::ResetAtMs),
    ("next_in", Figure::NextIn),
    ("next_in_ms", Figure::NextInMs),
    ("window", Figure::Window),
];

const ANSWER_NUMBERS: [(&str, Figure); 5] = [
    ("refusal.status", Figure::Status),
    ("refusal.retry_after", Figure::RetryAfter),
    ("refusal.retry_after_ms", Figure::RetryAfterMs),
    ("usage.refusals", Figure::Refusals),
    ("usage.rate_limited", Figure::RateLimited),
];

const ANSWER_TEXTS: [(&str, Text); 2] = [
    ("refusal.code", Text::Code),
    ("refusal.message", Text::Message),
];

/// `limit` is a position in the policy, or `None` for the usual one.
fn of_limit(limit: Option<usize>, field: &str) -> Result<(Typed, Uses), String> {
    let typed = match (
        field,
        LIMIT_FIGURES.iter().find(|(known, _)| *known == field),
    ) {
        (_, Some((_, figure))) => {
            Typed::Number(Num::leaf(Node::Figure(*figure, limit), true, None))
        }
        ("name", _) => Typed::Text(Text::LimitName(limit)),
        ("reset_time", _) => Typed::Text(Text::ResetTime(limit)),
        _ => {
            let known = LIMIT_FIGURES
                .iter()
                .map(|(name, _)| *name)
                .chain(["name", "reset_time"]);
            return Err(format!(
                "a limit has no `{field}`; {}",
                suggest(field, known)
            ));
        }
    };
    Ok((
        typed,
        Uses {
            answer: true,
            ..Uses::default()
        },
    ))
}

impl Scope {
    /// `path` is what follows `limits.`.
    fn named_limit(&self, path: &str) -> Result<(Typed, Uses), String> {
        let (name, field) = path
            .rsplit_once('.')
            .ok_or("write `limits.NAME.remaining`")?;
        let unknown = || {
            format!(
                "unknown limit `{name}`; {}",
                suggest(name, self.limits.keys())
            )
        };
        of_limit(Some(*self.limits.get(name).ok_or_else(unknown)?), field)
    }

    pub(super) fn resolve(&self, name: &str) -> Result<(Typed, Uses), String> {
        let none = Uses::default();
        let constant = |typed| Ok((typed, none));
        match name.to_ascii_lowercase().as_str() {
            "true" => return constant(Typed::Boolean(Cond::Constant(true))),
            "false" => return constant(Typed::Boolean(Cond::Constant(false))),
            "unlimited" => return constant(Typed::Number(Num::constant(Ratio::UNLIMITED))),
            "hits" => return constant(Typed::Number(Num::leaf(Node::Hits, true, None))),
            "cost" => return Ok((Typed::Number(Num::cost()), Uses { cost: true, ..none })),
            _ => {}
        }
        if let Some((_, formula)) = self.lets.iter().find(|(known, _)| known == name) {
            return Ok((formula.tree.clone(), formula.uses));
        }
        if let Some((measure, index)) = self
            .measures
            .iter()
            .zip(1..)
            .find(|(measure, _)| measure.name == name)
        {
            let number = Num::measure(index, measure.estimate.tree.clone());
            return Ok((
                Typed::Number(number),
                Uses {
                    response: true,
                    measures: true,
                    ..measure.estimate.uses
                },
            ));
        }
        let number = ANSWER_NUMBERS
            .into_iter()
            .find(|(known, _)| *known == name)
            .map(|(_, found)| Typed::Number(Num::leaf(Node::Figure(found, None), true, None)));
        let text = ANSWER_TEXTS
            .into_iter()
            .find(|(known, _)| *known == name)
            .map(|(_, found)| Typed::Text(found));
        if let Some(typed) = number.or(text) {
            let refusal = matches!(name, "refusal.status" | "refusal.code");
            return Ok((
                typed,
                Uses {
                    answer: !refusal,
                    refusal,
                    ..none
                },
            ));
        }
        let (owner, field) = name
            .split_once('.')
            .map_or((name, None), |(a, b)| (a, Some(b)));
        let declared = self
            .attributes
            .iter()
            .position(|own| own.name == owner && !own.is_key);
        match (declared, owner, field) {
            (_, "limit", Some(field)) if declared.is_none() || of_limit(None, field).is_ok() => {
                of_limit(None, field)
            }
            (Some(index), ..) => {
                let uses = Uses {
                    attributes: [index].into_iter().collect(),
                    ..none
                };
                Ok((self.attribute(index, field)?, uses))
            }
            // Not reserved, so a policy may have attributes of these names.
            (_, "limits", Some(path)) => self.named_limit(path),
            (_, "route", None | Some("name")) => constant(Typed::Text(Text::RouteName)),
            (_, "route", Some("pattern")) => constant(Typed::Text(Text::RoutePattern)),
            (_, "route", Some(_)) => Err("write `route.name` or `route.pattern`".into()),
            (_, "now", None) => constant(Typed::Number(Num::leaf(Node::Now, true, None))),
            (_, "response", Some("status")) => {
                let estimate = Num::constant(200.into());
                Ok((
                    Typed::Number(Num::measure(0, estimate)),
                    Uses {
                        response: true,
                        ..none
                    },
                ))
            }
            (_, "response", Some(_)) => {
                Err("only `response.status` is built in; a measure goes by its own name".into())
            }
            (_, "refusal" | "usage", Some(_)) => Err(format!(
                "unknown name `{name}`; {}",
                suggest(
                    name,
                    ANSWER_NUMBERS
                        .map(|(name, _)| name)
                        .into_iter()
                        .chain(ANSWER_TEXTS.map(|(name, _)| name))
                )
            )),
            _ => {
                let declared = self.attributes.iter().map(|attribute| &*attribute.name);
                let measures = self.measures.iter().map(|measure| &*measure.name);
                let known = declared
                    .chain(measures)
                    .chain(self.lets.iter().map(|(name, _)| &**name))
                    .chain(["hits", "cost", "now", "route"]);
                let is_row = |a: &Attribute| {
                    a.table()
                        .is_some_and(|table| table.row(name.as_bytes()).is_some())
                };
                let hint = match self.attributes.iter().any(is_row) {
                    true => format!("a value needs quotes: `\"{name}\"`"),
                    false => suggest(owner, known),
                };
                Err(format!("unknown attribute `{owner}`; {hint}"))
            }
        }
    }

    pub(super) fn attribute(&self, index: usize, column: Option<&str>) -> Result<Typed, String> {
        let attribute = &self.attributes[index];
        if let Some(name) = column {
            let (column, found) = attribute::find_column(attribute, name)?;
            let field = Field::Cell {
                attribute: index,
                column,
                cells: found.cells.clone(),
            };
            return Ok(match found.cells.first() {
                Some(Value::Boolean(_)) => Typed::Boolean(Cond::Field(field)),
                Some(Value::Text(_)) => Typed::Text(Text::Field(field)),
                _ => Typed::Number(Num::leaf(Node::Field(field), found.is_whole, found.largest)),
            });
        }
        let field = Field::Attribute(index);
        Ok(match &attribute.kind {
            Kind::Number { whole, .. } => Typed::Number(Num::attribute(index, *whole)),
            Kind::Boolean => Typed::Boolean(Cond::Field(field)),
            Kind::String | Kind::Path | Kind::TimeZone => Typed::Text(Text::Field(field)),
            Kind::Ip => Typed::Text(Text::Address(index)),
            Kind::Choice(table) => Typed::Text(Text::Row(index, table.clone())),
        })
    }
}
