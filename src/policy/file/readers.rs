//! Reads typed values out of YAML, recording each mistake with a hint.

use std::ops::RangeInclusive;

use super::diagnostics::Diagnostics;
use super::yaml::Node;
use crate::limit::Millis;
use crate::policy::{Name, Ratio, parse_duration};
use crate::text::{excerpt, parse_flag, suggest};

const LONGEST_NAME: usize = 128;
/// These sections may have no value, as when all their entries are commented out.
const MAY_BE_EMPTY: [&str; 8] = [
    "attributes",
    "tables",
    "overrides",
    "measures",
    "let",
    "defaults",
    "reply",
    "guards",
];

impl Diagnostics<'_> {
    /// A mapping's keys and values. A node that is null or absent counts as an empty mapping.
    pub fn entries<'n>(&self, node: impl Into<Option<&'n Node>>) -> Vec<(&'n Node, &'n Node)> {
        let Some(node) = node.into() else {
            return Vec::new();
        };
        if !node.is_map() && !node.is_null() {
            self.error(node.at, "expected a mapping, such as `name: value`");
        }
        let mut entries = Vec::new();
        for (key, value) in node.pairs() {
            if self.text(key).is_some() {
                entries.push((key, value));
            }
        }
        entries
    }

    /// Checks that `node` is a mapping with only `known` keys, each once.
    pub fn keys(&self, node: &Node, known: &[&str]) {
        let mut seen = vec![false; known.len()];
        for (key, value) in self.entries(node) {
            let name = key.text().unwrap_or_default();
            let Some(index) = known
                .iter()
                .position(|known| known.eq_ignore_ascii_case(name))
            else {
                self.error(key.at, unknown_key(name, value, known));
                continue;
            };
            // YAML takes `cost` and `Cost` for different keys, so it has not caught this.
            if seen[index] {
                self.error(key.at, "this key appears twice in its mapping");
            }
            seen[index] = true;
            // Taken for absent, an empty `cost` or `by` would silently mean something else.
            if value.is_null() && !MAY_BE_EMPTY.contains(&known[index]) {
                let message = format!("`{name}` has no value; give it one, or remove it");
                self.error(key.at, message);
            }
        }
    }

    /// The value of a key that must be there. If it is not, the hint offers `example`.
    pub fn require<'n>(&self, node: &'n Node, key: &str, example: &str) -> Option<&'n Node> {
        node.get(key)
            .or_else(|| self.fail(node, format!("`{key}` is missing; add `{key}: {example}`")))
    }

    /// The text of a node that must be a scalar.
    pub fn text<'n>(&self, node: &'n Node) -> Option<&'n str> {
        let message = "expected a single value; quote it if it has { } or [ ]";
        node.text().or_else(|| self.fail(node, message))
    }

    /// Reads a name that can stand in metrics, headers and JSON as it is.
    pub fn name(&self, node: &Node) -> Option<Name> {
        let name = self.text(node)?;
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-.:/".contains(c);
        if name.is_empty() || name.len() > LONGEST_NAME || !name.chars().all(is_plain) {
            let message =
                format!("a name has up to {LONGEST_NAME} ASCII letters, digits and `_-.:/`");
            return self.fail(node, message);
        }
        Some(name.into())
    }

    /// The position of a scalar among `known`. `what` says in the message what those are.
    pub fn one_of<S: AsRef<str>>(
        &self,
        node: &Node,
        what: &str,
        known: impl IntoIterator<Item = S> + Clone,
    ) -> Option<usize> {
        let name = self.text(node)?.trim();
        // The search and the hint each walk all the known names, of which there may be thousands.
        if self.has_given_up() {
            return None;
        }
        // Names may differ only in letter case, so the exact spelling is tried first.
        let names = || known.clone().into_iter();
        let position = names()
            .position(|known| known.as_ref() == name)
            .or_else(|| names().position(|known| known.as_ref().eq_ignore_ascii_case(name)));
        if position.is_none() {
            let hint = suggest(name, known);
            let name = excerpt(name.as_bytes());
            self.error(node.at, format!("unknown {what} `{name}`; {hint}"));
        }
        position
    }

    /// Like [`Self::one_of`], but gives the value that `known` pairs with the name.
    pub fn keyword<T: Copy>(&self, node: &Node, what: &str, known: &[(&str, T)]) -> Option<T> {
        let index = self.one_of(node, what, known.iter().map(|(name, _)| name))?;
        let (_, value) = known[index];
        Some(value)
    }

    pub fn boolean(&self, node: &Node) -> Option<bool> {
        parse_flag(self.text(node)?).or_else(|| self.fail(node, "expected true or false"))
    }

    /// Reads the boolean under `key`, which is false when it is absent.
    pub fn flag(&self, node: &Node, key: &str) -> bool {
        node.get(key)
            .and_then(|value| self.boolean(value))
            .unwrap_or(false)
    }

    pub fn number(&self, node: &Node) -> Option<Ratio> {
        Ratio::parse_literal(self.text(node)?)
            .or_else(|| self.fail(node, "expected a number, such as 1_000"))
    }

    /// Reads a whole number within `range`.
    pub fn whole(&self, node: &Node, range: RangeInclusive<i64>) -> Option<i64> {
        if let Some(number) = self.number(node)?.to_whole()
            && range.contains(&number)
        {
            return Some(number);
        }
        let (least, most) = range.into_inner();
        self.fail(
            node,
            format!("expected a whole number from {least} to {most}"),
        )
    }

    /// Reads the whole number under `key`, if `owner` has one.
    pub fn optional_whole(
        &self,
        owner: &Node,
        key: &str,
        range: RangeInclusive<i64>,
    ) -> Option<i64> {
        self.whole(owner.get(key)?, range)
    }

    /// Reads a duration that is above zero.
    pub fn duration(&self, node: &Node) -> Option<Millis> {
        if let Some(duration) = parse_duration(self.text(node)?)
            && duration > 0
        {
            return Some(duration);
        }
        let message = "expected a duration with its unit, such as 10s, 5m, 24h or minute";
        self.fail(node, message)
    }

    /// Reads the duration under `key`, if `owner` has one.
    pub fn optional_duration(&self, owner: &Node, key: &str) -> Option<Millis> {
        self.duration(owner.get(key)?)
    }
}

/// The message for a key that is none of `known`.
fn unknown_key(name: &str, value: &Node, known: &[&str]) -> String {
    let is_word = name.chars().all(|c| c.is_ascii_alphabetic() || c == '_');
    // YAML reads `{ limit: 1,000 }` as `limit: 1` and a key `000` without a value.
    let hint = if value.is_null() && !is_word {
        "a comma ends a value inside { }, so quote the value or write 1_000".into()
    } else {
        suggest(name, known)
    };
    format!("unknown key `{}`; {hint}", excerpt(name.as_bytes()))
}
