//! The `reply` section, and refusals wherever they stand.

use std::collections::HashSet;
use std::sync::Arc;

use serde_json::Value as Json;

use super::Compiler;
use crate::limit::MINUTE;
use crate::policy::expr::Stage;
use crate::policy::source::yaml::{Content, Node};
use crate::policy::template::{JsonTemplate, Template};
use crate::policy::{Cause, Name, Ratio, Refusal, Reply};
use crate::text::parse_flag;

pub const KEYS: &[&str] = &[
    "preset",
    "about",
    "headers",
    "body",
    "content_type",
    "refusals",
    "after_settling",
];
pub const REFUSAL_KEYS: &[&str] = &[
    "status",
    "code",
    "message",
    "body",
    "extra",
    "content_type",
    "retry_after",
];
const PRESETS: [&str; 3] = ["x-ratelimit", "ietf", "none"];
const X_RATELIMIT: [(&str, &str); 3] = [
    ("x-ratelimit-limit", "${limit.size}"),
    ("x-ratelimit-remaining", "${limit.remaining}"),
    ("x-ratelimit-reset", "${limit.reset_in}"),
];
/// Headers that Weir or Envoy sets.
const MANAGED_HEADERS: [&str; 5] = [
    "retry-after",
    "content-type",
    "content-length",
    "transfer-encoding",
    "connection",
];

pub fn is_header_name(name: &str) -> bool {
    !name.is_empty()
        && name.len() <= 128
        && name
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

impl Compiler<'_> {
    /// Leaves `about` empty, since the limits are compiled later.
    pub(super) fn reply(&self, node: Option<&Node>) -> Reply {
        let diagnostics = self.diagnostics;
        let empty = Node {
            at: Default::default(),
            content: Content::Null,
        };
        let node = node.unwrap_or(&empty);
        diagnostics.keys(node, KEYS);
        let preset = match node.get("preset") {
            Some(preset) => diagnostics
                .one_of(preset, "preset", PRESETS)
                .map_or("none", |index| PRESETS[index]),
            None if node.get("headers").is_some() => "none",
            None => "x-ratelimit",
        };
        let mut headers = Vec::new();
        if preset == "x-ratelimit" {
            headers.extend(
                X_RATELIMIT.iter().filter_map(|(name, value)| {
                    self.header(&Node::plain(name), &Node::plain(value))
                }),
            );
        }
        for (name, value) in self.section(node, "headers", 32) {
            let Some(header) = self.conditional_header(name, value) else {
                continue;
            };
            headers.retain(|(name, _)| *name != header.0);
            headers.push(header);
        }

        let field = |name: &str| {
            (
                name.into(),
                self.json(&Node::plain(&format!("${{refusal.{name}}}"))),
            )
        };
        let standard_body =
            || JsonTemplate::Object(["status", "code", "message"].map(field).into());
        let body = node
            .get("body")
            .map_or_else(standard_body, |body| self.json(body));
        let content_type = self
            .content_type(node)
            .unwrap_or_else(|| "application/json".into());
        let styles = node.get("refusals").unwrap_or(&empty);
        diagnostics.keys(styles, &Cause::DEFAULTS.map(|(code, _)| code));
        let refusals = Cause::DEFAULTS.map(|(code, status)| {
            let body = body.clone();
            let content_type = content_type.clone();
            let base = Refusal {
                status,
                code: code.into(),
                message: None,
                body,
                content_type,
                sends_retry_after: matches!(status, 429 | 503),
                retry_after: None,
            };
            self.refusal(styles.get(code).unwrap_or(&empty), &base, &[])
        });
        Reply {
            about: Vec::new(),
            headers,
            ietf: preset == "ietf",
            after_settling: diagnostics.flag(node, "after_settling"),
            refusals: refusals.into(),
        }
    }

    /// `node` is a template, or one under `value` with a `when`.
    fn conditional_header(&self, name: &Node, node: &Node) -> Option<(Name, Template)> {
        if !node.is_map() {
            return self.header(name, node);
        }
        self.diagnostics.keys(node, &["value", "when"]);
        let (name, value) = self.header(
            name,
            self.diagnostics.require(node, "value", "\"${cost}\"")?,
        )?;
        let when = self.condition(
            self.diagnostics.require(node, "when", "cost > 0")?,
            Stage::Reply,
        )?;
        Some((name, value.only_if(when.tree)))
    }

    fn header(&self, key: &Node, value: &Node) -> Option<(Name, Template)> {
        let name = key.text()?.to_ascii_lowercase();
        if !is_header_name(&name) {
            return self
                .diagnostics
                .fail(key, "this is not a valid header name");
        }
        if MANAGED_HEADERS.contains(&name.as_str()) {
            return self
                .diagnostics
                .fail(key, format!("`{name}` is set for you; leave it out"));
        }
        Some((name.into(), self.template(value)?))
    }

    fn content_type(&self, owner: &Node) -> Option<Name> {
        let node = owner.get("content_type")?;
        match self.diagnostics.text(node)? {
            text if text.contains('/')
                && text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) =>
            {
                Some(text.into())
            }
            _ => self.diagnostics.fail(
                node,
                "expected a media type, such as application/problem+json",
            ),
        }
    }

    /// `base` with what `node` changes. `other_keys` are the caller's to read.
    pub(super) fn refusal(&self, node: &Node, base: &Refusal, other_keys: &[&str]) -> Arc<Refusal> {
        let diagnostics = self.diagnostics;
        diagnostics.keys(node, &[other_keys, REFUSAL_KEYS].concat());
        let mut body = node
            .get("body")
            .map_or_else(|| base.body.clone(), |body| self.json(body));
        if let Some(extra) = node.get("extra") {
            body = self.with_extra(&body, extra).unwrap_or(body);
        }
        let own_status =
            node.get("status")
                .and_then(|node| match diagnostics.number(node)?.to_whole() {
                    Some(status @ (200 | 400..=599)) => Some(status as u16),
                    _ => diagnostics.fail(node, "a refusal's status is 200, or from 400 to 599"),
                });
        let status = own_status.unwrap_or(base.status);
        let usually =
            own_status.map_or(base.sends_retry_after, |status| matches!(status, 429 | 503));
        let (sends_retry_after, retry_after) = match node.get("retry_after") {
            None => (usually, None),
            Some(node) => match node
                .text()
                .filter(|text| text.len() > 1)
                .and_then(parse_flag)
            {
                Some(is_sent) => (is_sent, None),
                None => (true, diagnostics.duration(node)),
            },
        };
        Arc::new(Refusal {
            status,
            sends_retry_after,
            code: node
                .get("code")
                .and_then(|code| diagnostics.name(code))
                .unwrap_or_else(|| base.code.clone()),
            message: node
                .get("message")
                .map_or_else(|| base.message.clone(), |message| self.template(message)),
            body,
            content_type: self
                .content_type(node)
                .unwrap_or_else(|| base.content_type.clone()),
            retry_after: retry_after
                .or(base.retry_after)
                .or((status == 503).then_some(MINUTE)),
        })
    }

    fn with_extra(&self, body: &JsonTemplate, extra: &Node) -> Option<JsonTemplate> {
        let JsonTemplate::Object(fields) = body else {
            return self
                .diagnostics
                .fail(extra, "`extra` adds fields, but the body is not a mapping");
        };
        self.diagnostics.add_parts(extra.at, fields.len())?;
        let added: Vec<_> = self.fields(extra).collect();
        let replaced: HashSet<&Name> = added.iter().map(|(name, _)| name).collect();
        let kept = fields.iter().filter(|(name, _)| !replaced.contains(name));
        Some(JsonTemplate::Object(kept.chain(&added).cloned().collect()))
    }

    fn fields(&self, node: &Node) -> impl Iterator<Item = (Name, JsonTemplate)> {
        let entries = self.diagnostics.entries(node).into_iter();
        entries.map(|(key, value)| (key.text().unwrap_or_default().into(), self.json(value)))
    }

    fn template(&self, node: &Node) -> Option<Template> {
        self.within(node, |source| Template::compile(&self.scope, source))
    }

    pub(super) fn json(&self, node: &Node) -> JsonTemplate {
        match &node.content {
            Content::Null => JsonTemplate::Constant(Json::Null),
            Content::List(items) => {
                JsonTemplate::List(items.iter().map(|item| self.json(item)).collect())
            }
            Content::Map(_) => JsonTemplate::Object(self.fields(node).collect()),
            Content::Scalar { text, .. } => {
                let plain = Ratio::parse(text.as_bytes())
                    .map_or_else(|| text.to_lowercase(), |n| n.to_string());
                match serde_json::from_str(&plain) {
                    Ok(value @ (Json::Number(_) | Json::Bool(_))) if node.is_plain() => {
                        JsonTemplate::Constant(value)
                    }
                    _ => self
                        .template(node)
                        .map_or(JsonTemplate::Constant(Json::Null), JsonTemplate::Text),
                }
            }
        }
    }
}
