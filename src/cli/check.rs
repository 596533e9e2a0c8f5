//! `weir check`: compiles policies, and says what is wrong with them.

use std::path::PathBuf;
use std::process::ExitCode;

use super::exit::Exit;
use super::print::print;
use crate::limit::{LARGEST_FRACTIONAL_ON_REDIS, LARGEST_LIMIT};
use crate::limiter::{LoadOptions, Policies, Rules};
use crate::policy::{Policy, PolicyError, Route};

#[derive(clap::Args)]
pub struct Args {
    /// Policy files or folders
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Also refuse limits with fractions that are too large for Redis to count exactly
    #[arg(long)]
    for_redis: bool,
    /// Also say what of the policies nginx, Caddy and Traefik cannot enforce, and fail if there is any
    #[arg(long)]
    for_proxy: bool,
    /// Let several descriptors files share a domain
    #[arg(long)]
    merge_domains: bool,
}

/// Loads policies for a command, and prints their warnings.
pub fn load(paths: &[PathBuf], options: LoadOptions) -> Result<Policies, PolicyError> {
    let policies = Policies::load(paths, options)?;
    for warning in &policies.warnings {
        eprintln!("{warning:#}");
    }
    Ok(policies)
}

pub fn run(args: &Args) -> Exit {
    let largest = if args.for_redis {
        LARGEST_FRACTIONAL_ON_REDIS
    } else {
        LARGEST_LIMIT
    };
    let options = LoadOptions {
        largest,
        merge_domains: args.merge_domains,
        ..LoadOptions::default()
    };
    let policies = load(&args.paths, options)?;
    let mut lines = Vec::new();
    let mut has_gaps = false;
    for (name, domain) in &policies.domains {
        let routes = domain.rules.route_names();
        let limits = domain.rules.limit_names();
        lines.push(format!(
            "ok: {} ({} routes, {} limits)",
            name.escape_debug(),
            routes.len(),
            limits.len()
        ));
        if args.for_proxy
            && let Rules::Policy(policy) = &domain.rules
        {
            for gap in gaps_behind_check(policy) {
                lines.push(format!("  behind nginx, Caddy or Traefik, {gap}"));
                has_gaps = true;
            }
        }
    }
    print(lines.join("\n"))?;
    if has_gaps {
        return Ok(ExitCode::FAILURE);
    }
    Ok(ExitCode::SUCCESS)
}

/// What is lost where the proxy asks `/v1/check` once, before the request and without its body.
fn gaps_behind_check(policy: &Policy) -> Vec<String> {
    let mut gaps = Vec::new();
    if let Some(routes) = name_routes(policy, |route| policy.reads_request_body(route)) {
        gaps.push(format!(
            "requests are refused, as their body is not shown ({routes})"
        ));
    }
    if let Some(routes) = name_routes(policy, |route| route.settles) {
        gaps.push(format!(
            "nothing is settled or refunded, so the estimate stands ({routes})"
        ));
    }
    if let Some(routes) = name_routes(policy, |route| route.counts_in_flight) {
        gaps.push(format!("requests in flight are not limited ({routes})"));
    }
    if let Some(routes) = name_routes(policy, |route| route.usage.is_some()) {
        gaps.push(format!(
            "the back end, not Weir, gets the request for usage ({routes})"
        ));
    }
    // Those proxies would take a 200 for leave to pass the request on.
    if policy.refusals().any(|refusal| refusal.status == 200) {
        gaps.push("a refusal with status 200 is sent as 429".into());
    }
    gaps
}

/// Names the first route that is `wanted`, and counts the others. `None` if there is none.
fn name_routes(policy: &Policy, wanted: impl Fn(&Route) -> bool) -> Option<String> {
    let mut routes = policy.routes.iter().filter(|route| wanted(route));
    let first = &routes.next()?.name;
    Some(match routes.count() {
        0 => format!("route `{first}`"),
        more => format!("route `{first}` and {more} more"),
    })
}
