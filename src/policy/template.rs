//! Text and JSON with `${expression}` holes.

use std::sync::Arc;

use serde_json::Value as Json;

use super::Name;

use super::expr::{Checker, Cond, Env, Fault, Mistake, Scope, Stage, Typed};

#[derive(Clone, Debug)]
pub struct Template(Arc<[Piece]>);

#[derive(Clone, Debug)]
enum Piece {
    Literal(String),
    Hole(Typed),
    /// Adds no text, and has no value unless it holds.
    Condition(Cond),
}

impl Template {
    /// `$${` stands for a literal `${`.
    pub fn compile(scope: &Scope, source: &str) -> Result<Self, Mistake> {
        let mut pieces = Vec::new();
        let mut rest = source;
        while let Some((before, after)) = rest.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                pieces.push(Piece::Literal(format!("{before}${{")));
                rest = after;
                continue;
            }
            let start = source.len() - after.len();
            let (expression, after) = after
                .split_once('}')
                .ok_or((start - 2, "`${` is not closed".into()))?;
            let formula = Checker::compile(scope, Stage::Reply, expression, Checker::any);
            let formula = formula.map_err(|(offset, message)| (start + offset, message))?;
            pieces.extend([Piece::Literal(before.into()), Piece::Hole(formula.tree)]);
            rest = after;
        }
        pieces.push(Piece::Literal(rest.into()));
        pieces.retain(|piece| !matches!(piece, Piece::Literal(text) if text.is_empty()));
        Ok(Self(pieces.into()))
    }

    pub fn only_if(&self, condition: Cond) -> Self {
        Self(
            self.0
                .iter()
                .cloned()
                .chain([Piece::Condition(condition)])
                .collect(),
        )
    }

    /// Appends the text. A hole with no value stays empty and is reported.
    pub fn write(&self, env: Env<'_>, out: &mut Vec<u8>) -> Result<(), Fault> {
        let mut result = Ok(());
        for piece in self.0.iter() {
            match piece {
                Piece::Literal(text) => out.extend_from_slice(text.as_bytes()),
                Piece::Hole(hole) => result = result.and(hole.write(env, out)),
                Piece::Condition(when) if when.eval(env) == Ok(true) => {}
                Piece::Condition(_) => result = Err(Fault::Unknown),
            }
        }
        result
    }

    pub fn render(&self, env: Env<'_>) -> String {
        let mut out = Vec::new();
        let _ = self.write(env, &mut out);
        String::from_utf8_lossy(&out).into_owned()
    }

    /// A template that is one hole keeps the hole's type, and is null without a value.
    fn write_json(&self, env: Env<'_>, out: &mut Vec<u8>) {
        let is_null = match &self.0[..] {
            [Piece::Hole(Typed::Number(number))]
                if number.eval(env).is_ok_and(|n| n.is_unlimited()) =>
            {
                true
            }
            [Piece::Hole(hole @ (Typed::Number(_) | Typed::Boolean(_)))] => {
                hole.write(env, out).is_err()
            }
            [Piece::Hole(Typed::Text(text))] if text.eval(env).is_err() => true,
            _ => serde_json::to_writer(&mut *out, &self.render(env)).is_err(),
        };
        if is_null {
            out.extend_from_slice(b"null");
        }
    }
}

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
        let mut out = Vec::with_capacity(128);
        self.write(env, &mut out);
        String::from_utf8(out).unwrap_or_default()
    }

    // Writing to a vector cannot fail.
    fn write(&self, env: Env<'_>, out: &mut Vec<u8>) {
        match self {
            Self::Constant(value) => drop(serde_json::to_writer(out, value)),
            Self::Text(template) => template.write_json(env, out),
            Self::List(items) => {
                out.push(b'[');
                for (index, item) in items.iter().enumerate() {
                    out.extend((index > 0).then_some(b','));
                    item.write(env, out);
                }
                out.push(b']');
            }
            Self::Object(fields) => {
                out.push(b'{');
                for (index, (name, value)) in fields.iter().enumerate() {
                    out.extend((index > 0).then_some(b','));
                    drop(serde_json::to_writer(&mut *out, name));
                    out.push(b':');
                    value.write(env, out);
                }
                out.push(b'}');
            }
        }
    }
}
