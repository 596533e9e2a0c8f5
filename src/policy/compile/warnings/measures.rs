//! Finds measures that would round away what they are meant to measure.

use crate::policy::Ratio;
use crate::policy::compile::Compiler;
use crate::policy::file::yaml::Node;

impl Compiler<'_> {
    pub(super) fn warn_of_rounded_measures(&self, root: &Node) {
        let entries = root.pairs_under("measures").iter();
        for ((key, node), measure) in entries.zip(&self.scope.measures) {
            let is_fraction = |number: Ratio| !number.is_whole();
            if node.get("type").is_none() && measure.estimate.tree.is_always(is_fraction) {
                let message = "its estimate is a fraction, but what a response reports will be \
                    rounded up to a whole number; add `type: decimal`";
                self.diagnostics.warn(key.at, message);
            }
        }
    }
}
