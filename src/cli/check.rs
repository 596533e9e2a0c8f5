//! `weir check`.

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
    Policies::load(paths, options).inspect(|policies| {
        policies
            .warnings
            .iter()
            .for_each(|warning| eprintln!("{warning:#}"))
    })
}

pub fn run(args: &Args) -> Exit {
    let largest = if args.for_redis {
        LARGEST_FRACTIONAL_ON_REDIS
    } else {
        LARGEST_LIMIT
    };
    let policies = load(
        &args.paths,
        LoadOptions {
            largest,
            merge_domains: args.merge_domains,
            ..LoadOptions::default()
        },
    )?;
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
        let (Rules::Policy(policy), true) = (&domain.rules, args.for_proxy) else {
            continue;
        };
        for gap in gaps_behind_check(policy) {
            lines.push(format!("  behind nginx, Caddy or Traefik, {gap}"));
            has_gaps = true;
        }
    }
    print(lines.join("\n")).map(|code| if has_gaps { ExitCode::FAILURE } else { code })
}

/// What is lost where the proxy asks `/v1/check` once, before the request and without its body.
fn gaps_behind_check(policy: &Policy) -> Vec<String> {
    let gap = |applies: &dyn Fn(&Route) -> bool, effect: &str| {
        let mut names = policy
            .routes
            .iter()
            .filter(|route| applies(route))
            .map(|route| &route.name);
        let first = names.next()?;
        let more = names.count();
        let others = if more > 0 {
            format!(" and {more} more")
        } else {
            String::new()
        };
        Some(format!("{effect} (route `{first}`{others})"))
    };
    let gaps = [
        gap(
            &|route| policy.reads_request_body(route),
            "requests are refused, as their body is not shown",
        ),
        gap(
            &|route| route.settles,
            "nothing is settled or refunded, so the estimate stands",
        ),
        gap(
            &|route| route.counts_in_flight,
            "requests in flight are not limited",
        ),
        gap(
            &|route| route.usage.is_some(),
            "the back end, not Weir, gets the request for usage",
        ),
        policy
            .refusals()
            .any(|own| own.status == 200)
            .then(|| "a refusal with status 200 is sent as 429".into()),
    ];
    gaps.into_iter().flatten().collect()
}
