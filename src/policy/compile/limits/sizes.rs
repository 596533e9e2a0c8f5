//! The amounts that size a limit, and the check that the store can count that far.

use crate::limit::LARGEST_LIMIT;
use crate::policy::compile::Compiler;
use crate::policy::compile::compiler::parse_flag_word;
use crate::policy::expr::{Checker, Formula, Num, Stage};
use crate::policy::file::yaml::Node;
use crate::policy::value::attribute::AttributeSet;
use crate::policy::{Limit, LimitKind, Ratio};

impl Compiler<'_> {
    /// Compiles a size such as `limit` or `burst`, and adds the attributes it reads to `uses`.
    pub(super) fn size(&self, node: &Node, uses: &mut AttributeSet) -> Option<Formula<Num>> {
        let diagnostics = self.diagnostics;
        let size = self.number(node, Stage::Request)?;
        *uses = uses.with(size.uses.attributes);
        match size.tree.largest {
            Some(largest) if largest > LARGEST_LIMIT.into() => {
                diagnostics.fail(node, too_large(largest, LARGEST_LIMIT, ""))
            }
            Some(largest) if largest < Ratio::ZERO => {
                diagnostics.fail(node, "a limit cannot be below zero")
            }
            _ => Some(size),
        }
    }

    /// Compiles a balance's `rollover` or `overage`. It is a size, or a condition that allows any
    /// amount when it holds and nothing otherwise.
    pub(super) fn cap(&self, node: &Node, uses: &mut AttributeSet) -> Option<Num> {
        let text = self.diagnostics.text(node)?;
        // Expressions do not know words such as `yes` and `off`.
        let source = match parse_flag_word(text) {
            Some(true) => "true",
            Some(false) => "false",
            None => text,
        };
        let Ok(when) = Checker::compile(&self.scope, Stage::Request, source, Checker::condition)
        else {
            return self.size(node, uses).map(|size| size.tree);
        };
        *uses = uses.with(when.uses.attributes);
        Some(Num::choose(
            when.tree,
            Num::constant(Ratio::UNLIMITED),
            Num::constant(Ratio::ZERO),
        ))
    }

    /// Checks the smaller maximum that applies to limits with fractions. This runs after the
    /// routes are compiled, since a route's charge can be what brings the fractions.
    pub fn check_fractional_sizes(&self, root: &Node, limits: &[Limit]) {
        let entries = self.diagnostics.entries(root.get("limits"));
        for (limit, (key, _)) in limits.iter().zip(entries) {
            if !limit.can_use_whole_units()
                && let Some(largest) = largest_size(limit)
                && largest > self.largest_fractional.into()
            {
                let when = " for a balance, a ban or when there are fractions";
                let message = too_large(largest, self.largest_fractional, when);
                self.diagnostics.error(key.at, message);
            }
        }
    }
}

/// The most that the limit's size or burst can be, as far as the policy alone tells.
fn largest_size(limit: &Limit) -> Option<Ratio> {
    let size = limit.size.tree.largest;
    match &limit.kind {
        LimitKind::Bucket {
            burst: Some(burst), ..
        } => size.max(burst.largest),
        _ => size,
    }
}

fn too_large(size: Ratio, most: i64, when: &str) -> String {
    format!(
        "this can be {size}, but the store counts exactly only up to {most}{when}; count in \
         larger units"
    )
}
