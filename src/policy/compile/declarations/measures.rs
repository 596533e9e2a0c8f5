//! The `measures` section.

use crate::json::Operation;
use crate::policy::compile::Compiler;
use crate::policy::expr::{Measure, MeasureKind, Stage};
use crate::policy::file::yaml::Node;
use crate::policy::value::source::Source;

pub const KEYS: &[&str] = &[
    "from",
    "type",
    "estimate",
    "otherwise",
    "optional",
    "ledger",
];

const KINDS: [(&str, MeasureKind); 2] = [
    ("integer", MeasureKind::Integer),
    ("decimal", MeasureKind::Decimal),
];

impl Compiler<'_> {
    pub(super) fn measure(&self, key: &Node, node: &Node) -> Option<Measure> {
        let diagnostics = self.diagnostics;
        diagnostics.keys(node, KEYS);
        let sources = self.sources(node);
        if let Some(from) = node.get("from")
            && !sources.iter().all(is_in_response)
        {
            let message = "a measure comes from a response `header`, from its `body`, or from \
                `metadata`";
            diagnostics.error(from.at, message);
        }
        let kind = self.measure_kind(node, &sources);
        // An estimate with a mistake counts as 0 too, so that uses of the measure still compile.
        let estimate = node
            .get("estimate")
            .and_then(|estimate| self.number(estimate, Stage::Request))
            .or_else(|| self.number(&Node::plain("0"), Stage::Request))?;
        let otherwise = node
            .get("otherwise")
            .and_then(|otherwise| self.number(otherwise, Stage::Cost));
        let is_recorded = node
            .get("ledger")
            .and_then(|ledger| diagnostics.boolean(ledger));
        let name = self.identifier(key)?;
        if name == "status" {
            let message = "`response.status` is built in; choose another name";
            return diagnostics.fail(key, message);
        }
        let is_boolean = kind == MeasureKind::Boolean;
        Some(Measure {
            name,
            kind,
            sources,
            estimate,
            otherwise,
            optional: is_boolean || diagnostics.flag(node, "optional"),
            is_recorded: is_recorded.unwrap_or(!is_boolean),
        })
    }

    /// A measure that comes from `has body` is true or false. Any other has its `type`.
    fn measure_kind(&self, node: &Node, sources: &[Source]) -> MeasureKind {
        let diagnostics = self.diagnostics;
        if !sources.iter().any(is_test) {
            let kind = node.get("type");
            let kind = kind.and_then(|kind| diagnostics.keyword(kind, "type", &KINDS));
            return kind.unwrap_or(MeasureKind::Integer);
        }
        if !sources.iter().all(is_test) {
            let message = "`has body` gives true or false, so the other sources must be `has` too";
            diagnostics.error(node.at, message);
        }
        for key in ["type", "estimate", "otherwise"] {
            if let Some(value) = node.get(key) {
                let message = format!("`has body` gives true or false, so it takes no `{key}`");
                diagnostics.error(value.at, message);
            }
        }
        MeasureKind::Boolean
    }
}

/// Whether the source is a `has body`.
fn is_test(source: &Source) -> bool {
    let question = source.question();
    question.is_some_and(|question| matches!(question.operation, Operation::Has(_)))
}

/// Whether a measure can be read from this source once the response is there.
fn is_in_response(source: &Source) -> bool {
    match source.place() {
        Source::Body(_) | Source::Aggregate(_) => true,
        Source::Header(_) | Source::Metadata(..) => !source.is_count(),
        Source::TrustedHeader(_)
        | Source::Bearer
        | Source::Query(_)
        | Source::Path
        | Source::Method
        | Source::RemoteAddress
        | Source::BodySize
        | Source::Count(_) => false,
    }
}
