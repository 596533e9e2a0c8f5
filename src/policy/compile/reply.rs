//! The `reply` section.

use super::Compiler;
use crate::policy::expr::Stage;
use crate::policy::file::yaml::{Node, Position};
use crate::policy::template::Template;
use crate::policy::{Name, Reply};

pub const KEYS: &[&str] = &[
    "preset",
    "about",
    "headers",
    "body",
    "content_type",
    "refusals",
    "after_settling",
];
const MOST_HEADERS: usize = 32;
const LONGEST_HEADER_NAME: usize = 128;

/// A ready-made set of headers.
#[derive(Clone, Copy, PartialEq)]
enum Preset {
    XRateLimit,
    Ietf,
    NoHeaders,
}

const PRESETS: [(&str, Preset); 3] = [
    ("x-ratelimit", Preset::XRateLimit),
    ("ietf", Preset::Ietf),
    ("none", Preset::NoHeaders),
];
const X_RATELIMIT_HEADERS: [(&str, &str); 3] = [
    ("x-ratelimit-limit", "${limit.size}"),
    ("x-ratelimit-remaining", "${limit.remaining}"),
    ("x-ratelimit-reset", "${limit.reset_in}"),
];
/// Weir or Envoy sets these headers, so a policy cannot.
const MANAGED_HEADERS: [&str; 5] = [
    "retry-after",
    "content-type",
    "content-length",
    "transfer-encoding",
    "connection",
];

pub fn is_header_name(name: &str) -> bool {
    (1..=LONGEST_HEADER_NAME).contains(&name.len())
        && name
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

impl Compiler<'_> {
    /// Compiles the section, but leaves `about` empty, since the limits are compiled later.
    pub fn reply(&self, node: Option<&Node>) -> Reply {
        let empty = Node::null(Position::default());
        let node = node.unwrap_or(&empty);
        self.diagnostics.keys(node, KEYS);
        let preset = match node.get("preset") {
            Some(preset) => self
                .diagnostics
                .keyword(preset, "preset", &PRESETS)
                .unwrap_or(Preset::NoHeaders),
            None if node.get("headers").is_some() => Preset::NoHeaders,
            None => Preset::XRateLimit,
        };
        Reply {
            about: Vec::new(),
            headers: self.headers(node, preset),
            ietf: preset == Preset::Ietf,
            refusals: self.built_in_refusals(node),
            after_settling: self.diagnostics.flag(node, "after_settling"),
        }
    }

    /// The preset's headers and then the policy's own, each of which replaces any of the same name.
    fn headers(&self, reply: &Node, preset: Preset) -> Vec<(Name, Template)> {
        let mut headers = Vec::new();
        if preset == Preset::XRateLimit {
            for (name, value) in X_RATELIMIT_HEADERS {
                if let Some(header) = self.header(&Node::plain(name), &Node::plain(value)) {
                    headers.push(header);
                }
            }
        }
        for (key, node) in self.section(reply, "headers", MOST_HEADERS) {
            let header = if node.is_map() {
                self.conditional_header(key, node)
            } else {
                self.header(key, node)
            };
            if let Some((name, value)) = header {
                headers.retain(|(earlier, _)| *earlier != name);
                headers.push((name, value));
            }
        }
        headers
    }

    /// Compiles a header that is written `{ value: TEMPLATE, when: CONDITION }`.
    fn conditional_header(&self, key: &Node, node: &Node) -> Option<(Name, Template)> {
        self.diagnostics.keys(node, &["value", "when"]);
        let value = self.diagnostics.require(node, "value", "\"${cost}\"")?;
        let (name, template) = self.header(key, value)?;
        let when = self.diagnostics.require(node, "when", "cost > 0")?;
        let when = self.condition(when, Stage::Reply)?;
        Some((name, template.only_if(when.tree)))
    }

    fn header(&self, key: &Node, value: &Node) -> Option<(Name, Template)> {
        let diagnostics = self.diagnostics;
        let name = key.text()?.to_ascii_lowercase();
        if !is_header_name(&name) {
            return diagnostics.fail(key, "this is not a valid header name");
        }
        if MANAGED_HEADERS.contains(&name.as_str()) {
            return diagnostics.fail(key, format!("`{name}` is set for you; leave it out"));
        }
        Some((name.into(), self.template(value)?))
    }
}
