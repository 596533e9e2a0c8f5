//! Text and JSON with `${expression}` holes.

use std::sync::Arc;

use serde::Serialize;
use serde_json::Value as Json;

use super::expr::{Checker, Cond, Env, Fault, Mistake, Scope, Stage, Typed};
use super::{Name, Ratio};

const HOLE_START: &str = "${";
/// This many bytes hold a typical refusal's body, so its buffer seldom has to grow.
const TYPICAL_JSON_LENGTH: usize = 128;

/// Text with holes, such as a header's value or a refusal's message.
#[derive(Clone, Debug)]
pub struct Template(Arc<[Piece]>);

/// One part of a template.
#[derive(Clone, Debug)]
enum Piece {
    Literal(String),
    Hole(Typed),
    /// Adds no text. Unless it holds, the template has no value.
    Condition(Cond),
}

impl Template {
    /// Compiles `source`, in which `$${` stands for a literal `${`.
    pub fn compile(scope: &Scope, source: &str) -> Result<Self, Mistake> {
        let mut pieces = Vec::new();
        let mut rest = source;
        while let Some((before, after)) = rest.split_once(HOLE_START) {
            if let Some(before) = before.strip_suffix('$') {
                pieces.push(Piece::Literal(format!("{before}{HOLE_START}")));
                rest = after;
                continue;
            }
            let start = source.len() - after.len();
            let Some((expression, after)) = after.split_once('}') else {
                return Err((start - HOLE_START.len(), "`${` is not closed".into()));
            };
            let formula = Checker::compile(scope, Stage::Reply, expression, Checker::any)
                .map_err(|(offset, message)| (start + offset, message))?;
            pieces.push(Piece::Literal(before.into()));
            pieces.push(Piece::Hole(formula.tree));
            rest = after;
        }
        pieces.push(Piece::Literal(rest.into()));
        // A template that is one hole must be one piece, for JSON to keep the hole's type.
        pieces.retain(|piece| !matches!(piece, Piece::Literal(text) if text.is_empty()));
        Ok(Self(pieces.into()))
    }

    /// A copy that has a value only when `condition` holds.
    pub fn only_if(&self, condition: Cond) -> Self {
        let mut pieces = self.0.to_vec();
        pieces.push(Piece::Condition(condition));
        Self(pieces.into())
    }

    /// Appends the text. A hole with no value gives an error, but the rest is still written.
    pub fn write(&self, env: Env<'_>, out: &mut Vec<u8>) -> Result<(), Fault> {
        let mut result = Ok(());
        for piece in self.0.iter() {
            match piece {
                Piece::Literal(text) => out.extend_from_slice(text.as_bytes()),
                Piece::Hole(hole) => {
                    let written = hole.write(env, out);
                    result = result.and(written);
                }
                Piece::Condition(when) => {
                    if when.eval(env) != Ok(true) {
                        result = Err(Fault::Unknown);
                    }
                }
            }
        }
        result
    }

    /// The text, in which a hole with no value stays empty.
    pub fn render(&self, env: Env<'_>) -> String {
        let mut out = Vec::new();
        let _ = self.write(env, &mut out);
        String::from_utf8_lossy(&out).into_owned()
    }

    /// Appends a JSON string. A template that is one hole keeps the hole's type instead, and is
    /// null without a value.
    fn write_json(&self, env: Env<'_>, out: &mut Vec<u8>) {
        match &self.0[..] {
            // JSON has no number for `unlimited`.
            [Piece::Hole(Typed::Number(number))]
                if number.eval(env).is_ok_and(Ratio::is_unlimited) =>
            {
                out.extend_from_slice(b"null");
            }
            [Piece::Hole(hole @ (Typed::Number(_) | Typed::Boolean(_)))] => {
                if hole.write(env, out).is_err() {
                    out.extend_from_slice(b"null");
                }
            }
            [Piece::Hole(Typed::Text(text))] if text.eval(env).is_err() => {
                out.extend_from_slice(b"null");
            }
            _ => append_json(out, &self.render(env)),
        }
    }
}

/// JSON whose strings are templates, such as a refusal's body.
#[derive(Clone, Debug)]
pub enum JsonTemplate {
    /// A number, a boolean or null.
    Constant(Json),
    Text(Template),
    List(Arc<[JsonTemplate]>),
    Object(Arc<[(Name, JsonTemplate)]>),
}

impl JsonTemplate {
    pub fn render(&self, env: Env<'_>) -> String {
        let mut out = Vec::with_capacity(TYPICAL_JSON_LENGTH);
        self.write(env, &mut out);
        String::from_utf8(out).unwrap_or_default()
    }

    fn write(&self, env: Env<'_>, out: &mut Vec<u8>) {
        match self {
            Self::Constant(value) => append_json(out, value),
            Self::Text(template) => template.write_json(env, out),
            Self::List(items) => {
                out.push(b'[');
                for (index, item) in items.iter().enumerate() {
                    if index > 0 {
                        out.push(b',');
                    }
                    item.write(env, out);
                }
                out.push(b']');
            }
            Self::Object(fields) => {
                out.push(b'{');
                for (index, (name, value)) in fields.iter().enumerate() {
                    if index > 0 {
                        out.push(b',');
                    }
                    append_json(out, name);
                    out.push(b':');
                    value.write(env, out);
                }
                out.push(b'}');
            }
        }
    }
}

fn append_json(out: &mut Vec<u8>, value: &impl Serialize) {
    // Writing a string or a JSON value to a vector cannot fail.
    let _ = serde_json::to_writer(out, value);
}
