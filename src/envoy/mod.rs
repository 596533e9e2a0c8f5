//! Writes an Envoy configuration that cannot disagree with the policy.
//!
//! Each file uses only those above it in this list, and none uses this one:
//!
//! 1. `options`, `yaml` and `choice`: the flags, how a configuration is spelt, and which filter the
//!    policy needs. `warnings` stands by itself.
//! 2. `clusters` and `descriptors`: how Envoy reaches Weir, and what the rate-limit filter sends.
//! 3. `rate_limit` and `ext_proc`: the two filters with which Envoy can ask Weir.
//! 4. `filters`: the whole chain of HTTP filters.
//! 5. `bootstrap`: the listener and the routes around that chain.

// A match on `Source` names every variant, so that a new one cannot be forgotten here.
#![deny(
    clippy::wildcard_enum_match_arm,
    clippy::match_wildcard_for_single_variants
)]

mod bootstrap;
mod choice;
mod clusters;
mod descriptors;
mod ext_proc;
mod filters;
mod options;
mod rate_limit;
mod warnings;
mod yaml;

use crate::policy::Policy;
pub use options::Options;
pub use warnings::warnings;

/// Printed with `--filter-only`, to say where the parts go.
const FILTER_ONLY_ADVICE: &str = "\
# `clusters` go beside your own, and `routes` stand for those of your API's virtual host. Every other
# key is a setting of your HTTP connection manager that the limits depend on. Put the first of the
# `http_filters` ahead of your authentication and the others after it, before the router.
";

/// The configuration as YAML, under a heading that says which filter it uses and why.
pub fn generate(policy: &Policy, options: &Options) -> Result<String, yaml_rust2::EmitError> {
    let heading = format!(
        "# Written by `weir envoy-config` for the domain {}. Write it again when the policy changes.",
        policy.domain
    );
    let choice = match choice::ext_proc_reason(policy) {
        Some(reason) => format!("# It uses the ext_proc filter, because {reason}."),
        None => "# It uses the rate-limit filter, because the policy needs no body.".into(),
    };
    let mut text = format!("{heading}\n{choice}\n");
    if let Some(upstream) = &options.upstream
        && !options.filter_only
    {
        text += &yaml::emit(&bootstrap::whole(policy, options, upstream))?;
    } else {
        text += FILTER_ONLY_ADVICE;
        text += &yaml::emit(&bootstrap::parts(policy, options))?;
    }
    Ok(text)
}
