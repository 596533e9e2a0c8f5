//! `weir envoy-config`: an Envoy configuration that cannot disagree with the policy.

mod bootstrap;
mod filters;
mod yaml;

use std::path::PathBuf;
use std::time::Duration;

use super::{Outcome, check, print};
use crate::policy::attribute::Source;
use crate::policy::{LoadOptions, Policy, Rules};

#[derive(clap::Args)]
pub struct Args {
    /// A policy file
    #[arg(long, value_name = "FILE")]
    policy: PathBuf,
    /// Your API
    #[arg(long, value_name = "HOST:PORT", value_parser = host_port, required_unless_present = "filter_only")]
    upstream: Option<HostPort>,
    /// Where Envoy takes requests
    #[arg(long, value_name = "IP:PORT", value_parser = host_port, default_value = "127.0.0.1:10000")]
    listen: HostPort,
    /// Where Envoy finds Weir's gRPC port
    #[arg(long, value_name = "HOST:PORT", value_parser = host_port, default_value = "127.0.0.1:8081")]
    grpc_addr: HostPort,
    /// Where Envoy finds Weir's HTTP port
    #[arg(long, value_name = "HOST:PORT", value_parser = host_port, default_value = "127.0.0.1:8080")]
    http_addr: HostPort,
    /// How long Envoy waits for Weir
    #[arg(long, value_name = "DURATION", value_parser = super::serve::duration, default_value = "100ms")]
    timeout: Duration,
    /// Print only what goes into an existing HTTP connection manager
    #[arg(long)]
    filter_only: bool,
}

type HostPort = (String, u16);

fn host_port(text: &str) -> Result<HostPort, &'static str> {
    let (host, port) = text
        .rsplit_once(':')
        .filter(|(host, _)| !host.is_empty() && !host.contains('/'))
        .ok_or("expected HOST:PORT")?;
    Ok((host.trim_matches(['[', ']']).into(), port.parse().map_err(|_| "expected HOST:PORT")?))
}

pub fn run(args: &Args) -> Outcome {
    let policies = check::load(std::slice::from_ref(&args.policy), LoadOptions::default())?;
    let policy = match &policies.domains.values().map(|domain| &domain.rules).collect::<Vec<_>>()[..] {
        [Rules::Native(policy)] => policy,
        [_] => return Err("a descriptors file does not say where Envoy finds its keys; keep your Envoy configuration".into()),
        _ => return Err("give one policy file, not a folder of several".into()),
    };
    warnings(policy).iter().for_each(|warning| eprintln!("warning: {warning}"));
    let heading = format!(
        "# Written by `weir envoy-config` for the domain {}. Write it again when the policy changes.",
        policy.domain
    );
    let (advice, config) = match &args.upstream {
        Some(upstream) if !args.filter_only => ("", bootstrap::bootstrap(policy, args, upstream)),
        _ => (
            "# Put the first filter ahead of your authentication and the others after it, before the router.\n\
             # They call the clusters weir_grpc (HTTP/2) and, if it is named below, weir_http.\n",
            filters::connection_manager_part(policy, args.timeout),
        ),
    };
    print(format!("{heading}\n{advice}{}", yaml::emit(&config)?))
}

/// The usual ways in which limits silently do not apply.
fn warnings(policy: &Policy) -> Vec<String> {
    let (attributes, mut warnings) = (&policy.scope.attributes, Vec::new());
    let is_overridden = |index: usize| {
        attributes
            .iter()
            .flat_map(|a| a.overrides.values().flatten())
            .any(|set| set.attribute == index)
    };
    let is_captured = |index| {
        policy
            .routes
            .iter()
            .flat_map(|route| route.patterns.iter().flatten())
            .any(|s| *s == crate::policy::path::Segment::Any(Some(index)))
    };
    let path_routes =
        policy.routes.iter().filter(|route| policy.path.is_none() || !route.patterns.is_empty());
    let needed = path_routes
        .flat_map(|route| route.required.iter())
        .chain(policy.path)
        .collect::<crate::policy::attribute::AttributeSet>();
    for (index, attribute) in needed.iter().map(|index| (index, &attributes[index])) {
        if attribute.source.is_none()
            && attribute.default == Default::default()
            && !is_overridden(index)
            && !is_captured(index)
        {
            warnings.push(format!(
                "`{}` has no `from`, so Envoy will not send it, and requests that need it get 400",
                attribute.name
            ));
        }
    }
    for limit in &policy.limits {
        let chosen = limit
            .sized_by
            .without(limit.by.iter().copied().collect())
            .iter()
            .map(|index| &attributes[index]);
        for attribute in chosen.filter(|attribute| {
            matches!(attribute.source, Some(Source::Header(_) | Source::Query(_)))
        }) {
            warnings.push(format!(
                "clients set `{}`, and so choose the size of their own limit `{}`",
                attribute.name, limit.name
            ));
        }
    }
    let unsent = policy.scope.measures.iter().filter(|measure| measure.source.is_none());
    warnings.extend(unsent.map(|measure| {
        format!("the measure `{}` has no `from`, so its estimate will always stand", measure.name)
    }));
    warnings
}
