//! What each name in an expression means.

use super::numbers::{Figure, Node};
use super::{Comparison, Cond, Field, MeasureKind, Num, Scope, Text, Typed, Uses};
use crate::policy::Ratio;
use crate::policy::value::attribute::{self, Attribute, Kind, Value};
use crate::text::suggest;

/// Names that no attribute or `let` can take.
pub const RESERVED: [&str; 6] = ["hits", "cost", "true", "false", "unlimited", "in"];

/// The numbers that can follow `limit.` or `limits.NAME.`.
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

/// The numbers of an answer that belong to no limit.
const ANSWER_NUMBERS: [(&str, Figure); 5] = [
    ("refusal.status", Figure::Status),
    ("refusal.retry_after", Figure::RetryAfter),
    ("refusal.retry_after_ms", Figure::RetryAfterMs),
    ("usage.refusals", Figure::Refusals),
    ("usage.rate_limited", Figure::RateLimited),
];

const ANSWER_TEXTS: [(&str, Text); 2] = [
    ("refusal.code", Text::RefusalCode),
    ("refusal.message", Text::RefusalMessage),
];

/// What a name stands for, and what evaluating it reads.
pub(super) struct Meaning {
    pub typed: Typed,
    pub uses: Uses,
}

impl Meaning {
    /// Makes the meaning of a name that reads no attribute and is known at every stage.
    fn always_known(typed: Typed) -> Self {
        Self {
            typed,
            uses: Uses::default(),
        }
    }
}

fn look_up<T: Clone>(table: &[(&str, T)], name: &str) -> Option<T> {
    let (_, found) = table.iter().find(|(known, _)| *known == name)?;
    Some(found.clone())
}

/// Resolves the [`RESERVED`] names, in any letter case.
fn reserved(name: &str) -> Option<Meaning> {
    let mut uses = Uses::default();
    let typed = match name.to_ascii_lowercase().as_str() {
        "true" => Typed::Boolean(Cond::Constant(true)),
        "false" => Typed::Boolean(Cond::Constant(false)),
        "unlimited" => Typed::Number(Num::constant(Ratio::UNLIMITED)),
        "hits" => Typed::Number(Num::leaf(Node::Hits, true, None)),
        "cost" => {
            uses.cost = true;
            Typed::Number(Num::cost())
        }
        _ => return None,
    };
    Some(Meaning { typed, uses })
}

/// Resolves a name under `refusal.` or `usage.`.
fn answer_field(name: &str) -> Option<Meaning> {
    let typed = match look_up(&ANSWER_NUMBERS, name) {
        Some(figure) => Typed::Number(Num::figure(figure, None)),
        None => Typed::Text(look_up(&ANSWER_TEXTS, name)?),
    };
    // `count_when` can read these two. Only a reply can read the rest.
    let is_refusal = matches!(name, "refusal.status" | "refusal.code");
    let uses = Uses {
        answer: !is_refusal,
        refusal: is_refusal,
        ..Uses::default()
    };
    Some(Meaning { typed, uses })
}

/// Resolves a field of the limit at a position in the policy, or for `None` what follows `limit.`.
fn limit_field(limit: Option<usize>, field: &str) -> Result<Meaning, String> {
    let typed = match field {
        "name" => Typed::Text(Text::LimitName(limit)),
        "reset_time" => Typed::Text(Text::ResetTime(limit)),
        _ => {
            let Some(figure) = look_up(&LIMIT_FIGURES, field) else {
                let figures = LIMIT_FIGURES.iter().map(|(name, _)| *name);
                let hint = suggest(field, figures.chain(["name", "reset_time"]));
                return Err(format!("a limit has no `{field}`; {hint}"));
            };
            Typed::Number(Num::figure(figure, limit))
        }
    };
    let uses = Uses {
        answer: true,
        ..Uses::default()
    };
    Ok(Meaning { typed, uses })
}

fn response_status() -> Meaning {
    Meaning {
        typed: Typed::Number(Num::leaf(Node::Status, true, None)),
        uses: Uses {
            response: true,
            ..Uses::default()
        },
    }
}

impl Scope {
    /// Finds what `name` means, or says what is wrong with it.
    pub(super) fn resolve(&self, name: &str) -> Result<Meaning, String> {
        let found = reserved(name)
            .or_else(|| self.named_let(name))
            .or_else(|| self.named_measure(name))
            .or_else(|| answer_field(name));
        if let Some(meaning) = found {
            return Ok(meaning);
        }
        let (owner, field) = attribute::split_column(name);
        let declared = self
            .attributes
            .iter()
            .position(|attribute| attribute.name == owner && !attribute.is_key);
        // The remaining built-in names are not reserved, so an attribute may have taken one.
        let Some(index) = declared else {
            return self.unreserved(name);
        };
        // `limit.remaining` still works in a policy that has an attribute called `limit`.
        if owner == "limit"
            && let Some(field) = field
            && let Ok(meaning) = limit_field(None, field)
        {
            return Ok(meaning);
        }
        let mut uses = Uses::default();
        uses.attributes.insert(index);
        let typed = self.attribute(index, field)?;
        Ok(Meaning { typed, uses })
    }

    fn named_let(&self, name: &str) -> Option<Meaning> {
        let (_, formula) = self.lets.iter().find(|(known, _)| known == name)?;
        Some(Meaning {
            typed: formula.tree.clone(),
            uses: formula.uses,
        })
    }

    /// The position of the measure called `name`.
    pub(super) fn measure_position(&self, name: &str) -> Option<usize> {
        let mut measures = self.measures.iter();
        measures.position(|measure| measure.name == name)
    }

    fn named_measure(&self, name: &str) -> Option<Meaning> {
        let position = self.measure_position(name)?;
        let measure = &self.measures[position];
        let mut uses = Uses {
            response: true,
            measures: true,
            metadata: measure.reads_metadata(),
            ..measure.estimate.uses
        };
        if let Some(otherwise) = &measure.otherwise {
            uses.include(otherwise.uses);
        }
        let number = Num::measure(position, measure);
        let typed = if measure.kind == MeasureKind::Boolean {
            let zero = Num::constant(Ratio::ZERO);
            Typed::Boolean(number.compare(Comparison::EQUAL, zero).negated())
        } else {
            Typed::Number(number)
        };
        Some(Meaning { typed, uses })
    }

    /// Resolves `path`, which is what follows `limits.`.
    fn named_limit(&self, path: &str) -> Result<Meaning, String> {
        let (name, field) = path
            .rsplit_once('.')
            .ok_or("write `limits.NAME.remaining`")?;
        let Some(position) = self.limits.get(name) else {
            let hint = suggest(name, self.limits.keys());
            return Err(format!("unknown limit `{name}`; {hint}"));
        };
        limit_field(Some(*position), field)
    }

    /// Resolves the built-in names that give way to an attribute of the same name.
    fn unreserved(&self, name: &str) -> Result<Meaning, String> {
        let (owner, field) = attribute::split_column(name);
        match (owner, field) {
            ("limit", Some(field)) => limit_field(None, field),
            ("limits", Some(path)) => self.named_limit(path),
            ("route", None | Some("name")) => {
                Ok(Meaning::always_known(Typed::Text(Text::RouteName)))
            }
            ("route", Some("pattern")) => {
                Ok(Meaning::always_known(Typed::Text(Text::RoutePattern)))
            }
            ("route", Some(_)) => Err("write `route.name` or `route.pattern`".into()),
            ("now", None) => {
                let now = Num::leaf(Node::Now, true, None);
                Ok(Meaning::always_known(Typed::Number(now)))
            }
            ("response", Some("status")) => Ok(response_status()),
            ("response", Some(_)) => {
                Err("only `response.status` is built in; a measure goes by its own name".into())
            }
            ("refusal" | "usage", Some(_)) => {
                let numbers = ANSWER_NUMBERS.map(|(name, _)| name);
                let texts = ANSWER_TEXTS.map(|(name, _)| name);
                let hint = suggest(name, numbers.into_iter().chain(texts));
                Err(format!("unknown name `{name}`; {hint}"))
            }
            _ => {
                let hint = self.hint_for_unknown(name, owner);
                Err(format!("unknown attribute `{owner}`; {hint}"))
            }
        }
    }

    /// Guesses what was meant by `name`, whose part before any dot is `owner`.
    fn hint_for_unknown(&self, name: &str, owner: &str) -> String {
        // `tier == pro` is most likely `tier == "pro"` without its quotes.
        let mut tables = self.attributes.iter().filter_map(Attribute::table);
        if tables.any(|table| table.row(name.as_bytes()).is_some()) {
            return format!("a value needs quotes: `\"{name}\"`");
        }
        let attributes = self.attributes.iter().map(|attribute| &*attribute.name);
        let measures = self.measures.iter().map(|measure| &*measure.name);
        let lets = self.lets.iter().map(|(name, _)| &**name);
        let built_in = ["hits", "cost", "now", "route"];
        suggest(
            owner,
            attributes.chain(measures).chain(lets).chain(built_in),
        )
    }

    /// Builds the expression that reads an attribute, or a column of its table.
    fn attribute(&self, index: usize, column: Option<&str>) -> Result<Typed, String> {
        let attribute = &self.attributes[index];
        if let Some(name) = column {
            let (column, found) = attribute::find_column(attribute, name)?;
            let field = Field::Cell {
                attribute: index,
                column,
                cells: found.cells.clone(),
            };
            // All of a column's cells have the type of the first.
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
            Kind::Choice(table) => Typed::Text(Text::Row {
                attribute: index,
                table: table.clone(),
            }),
        })
    }
}
