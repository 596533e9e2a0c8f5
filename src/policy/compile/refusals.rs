//! Refusals: the built-in ones, and those that guards, routes and limits derive from them.

use std::collections::HashSet;
use std::sync::Arc;

use super::Compiler;
use super::compiler::parse_flag_word;
use crate::limit::{MINUTE, Millis};
use crate::policy::file::yaml::{Node, Position};
use crate::policy::template::JsonTemplate;
use crate::policy::{Cause, Name, Refusal};

pub const KEYS: &[&str] = &[
    "status",
    "code",
    "message",
    "body",
    "extra",
    "content_type",
    "retry_after",
];
const TOO_MANY_REQUESTS: u16 = 429;
const SERVICE_UNAVAILABLE: u16 = 503;
/// The `Retry-After` of a 503, unless the policy gives another.
const DEFAULT_UNAVAILABLE_WAIT: Millis = MINUTE;

fn sends_retry_after_by_default(status: u16) -> bool {
    matches!(status, TOO_MANY_REQUESTS | SERVICE_UNAVAILABLE)
}

impl Compiler<'_> {
    /// The refusal for each [`Cause`], with the changes that the `reply` section makes.
    pub fn built_in_refusals(&self, reply: &Node) -> Vec<Arc<Refusal>> {
        let body = match reply.get("body") {
            Some(body) => self.json(body),
            None => self.standard_body(),
        };
        let content_type = self
            .content_type(reply)
            .unwrap_or_else(|| "application/json".into());
        let empty = Node::null(Position::default());
        let changes = reply.get("refusals").unwrap_or(&empty);
        self.diagnostics
            .keys(changes, &Cause::DEFAULTS.map(|(code, _)| code));

        let mut refusals = Vec::new();
        for (code, status) in Cause::DEFAULTS {
            let base = Refusal {
                status,
                code: code.into(),
                message: None,
                body: body.clone(),
                content_type: content_type.clone(),
                sends_retry_after: sends_retry_after_by_default(status),
                retry_after: None,
            };
            refusals.push(self.refusal(changes.get(code).unwrap_or(&empty), &base, &[]));
        }
        refusals
    }

    fn standard_body(&self) -> JsonTemplate {
        let fields = [
            ("status", "${refusal.status}"),
            ("code", "${refusal.code}"),
            ("message", "${refusal.message}"),
        ];
        let fields = fields.map(|(name, value)| (name.into(), self.json(&Node::plain(value))));
        JsonTemplate::Object(fields.into())
    }

    /// A copy of `base` with the changes in `node`. The caller reads `other_keys` of it itself.
    pub fn refusal(&self, node: &Node, base: &Refusal, other_keys: &[&str]) -> Arc<Refusal> {
        let diagnostics = self.diagnostics;
        diagnostics.keys(node, &[other_keys, KEYS].concat());
        let mut refusal = base.clone();
        if let Some(body) = node.get("body") {
            refusal.body = self.json(body);
        }
        if let Some(extra) = node.get("extra")
            && let Some(body) = self.with_extra(&refusal.body, extra)
        {
            refusal.body = body;
        }
        if let Some(status) = self.status(node) {
            refusal.status = status;
            refusal.sends_retry_after = sends_retry_after_by_default(status);
        }
        if let Some(retry_after) = node.get("retry_after") {
            self.set_retry_after(&mut refusal, retry_after);
        }
        if refusal.status == SERVICE_UNAVAILABLE && refusal.retry_after.is_none() {
            refusal.retry_after = Some(DEFAULT_UNAVAILABLE_WAIT);
        }
        if let Some(code) = node.get("code").and_then(|code| diagnostics.name(code)) {
            refusal.code = code;
        }
        if let Some(message) = node.get("message") {
            refusal.message = self.template(message);
        }
        if let Some(content_type) = self.content_type(node) {
            refusal.content_type = content_type;
        }
        Arc::new(refusal)
    }

    fn status(&self, owner: &Node) -> Option<u16> {
        let node = owner.get("status")?;
        match self.diagnostics.number(node)?.to_whole() {
            // Some APIs answer 200 and put their errors in the body.
            Some(status @ (200 | 400..=599)) => Some(status as u16),
            _ => {
                let message = "a refusal's status is 200, or from 400 to 599";
                self.diagnostics.fail(node, message)
            }
        }
    }

    /// Applies `retry_after`, which is a boolean or a duration.
    fn set_retry_after(&self, refusal: &mut Refusal, node: &Node) {
        if let Some(is_sent) = node.text().and_then(parse_flag_word) {
            refusal.sends_retry_after = is_sent;
            return;
        }
        refusal.sends_retry_after = true;
        if let Some(wait) = self.diagnostics.duration(node) {
            refusal.retry_after = Some(wait);
        }
    }

    fn content_type(&self, owner: &Node) -> Option<Name> {
        let node = owner.get("content_type")?;
        let text = self.diagnostics.text(node)?;
        let is_printable = text.bytes().all(|byte| (b' '..=b'~').contains(&byte));
        if !text.contains('/') || !is_printable {
            let message = "expected a media type, such as application/problem+json";
            return self.diagnostics.fail(node, message);
        }
        Some(text.into())
    }

    /// A copy of `body` with the fields of `extra`, which replace any of the same names.
    fn with_extra(&self, body: &JsonTemplate, extra: &Node) -> Option<JsonTemplate> {
        let JsonTemplate::Object(fields) = body else {
            let message = "`extra` adds fields, but the body is not a mapping";
            return self.diagnostics.fail(extra, message);
        };
        // The body's fields are copied, so they count toward the policy's size once more.
        self.diagnostics.add_parts(extra.at, fields.len())?;
        let added = self.json_fields(extra);
        let replaced: HashSet<&Name> = added.iter().map(|(name, _)| name).collect();
        let kept = fields.iter().filter(|(name, _)| !replaced.contains(name));
        Some(JsonTemplate::Object(kept.chain(&added).cloned().collect()))
    }
}
