//! Reloads the policies when their files or the xDS server change them.
//!
//! Files are polled. Unlike file notifications, that needs no special case for editors that
//! rename over a file, a ConfigMap's symlink swap, or a network file system.

use parking_lot::Mutex;

use super::config::Config;
use crate::limit::Millis;
use crate::limiter::{Limiter, Policies};
use crate::policy::{FileVersions, PolicyError, SourceFile, read_sources};
use crate::ratelimit::metrics::ServiceEvent;

#[derive(Default)]
pub struct Reloader {
    /// Locked for a whole reload.
    sources: Mutex<Sources>,
    status: Mutex<Status>,
}

#[derive(Default)]
struct Sources {
    /// What is in force.
    files: Vec<SourceFile>,
    xds: Vec<SourceFile>,
    /// How the files looked at the last attempt, and at the last poll.
    tried: FileVersions,
    seen: FileVersions,
}

#[derive(Clone, Default)]
pub struct Status {
    pub loaded_at: Millis,
    /// Why the latest attempt failed.
    pub error: Option<String>,
}

fn compile(
    files: &[SourceFile],
    xds: &[SourceFile],
    config: &Config,
) -> Result<Policies, PolicyError> {
    let policies = Policies::compile(&[files, xds].concat(), config.load)?;
    policies
        .warnings
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    Ok(policies)
}

impl Reloader {
    pub fn status(&self) -> Status {
        self.status.lock().clone()
    }

    pub fn load_first(&self, config: &Config) -> Result<Policies, PolicyError> {
        let mut sources = self.sources.lock();
        sources.tried = FileVersions::of(&config.policies, config.load.every_file);
        let files = read_sources(&config.policies, config.load.every_file)?;
        compile(&files, &[], config).inspect(|_| sources.files = files)
    }

    /// Reloads once the files have changed and then stood still for one poll, so that a file
    /// is not caught half-written. Blocks.
    pub fn poll(&self, limiter: &Limiter, config: &Config, is_forced: bool) {
        let mut sources = self.sources.lock();
        let versions = FileVersions::of(&config.policies, config.load.every_file);
        let is_still = std::mem::replace(&mut sources.seen, versions.clone()) == versions;
        if is_forced || (is_still && versions != sources.tried) {
            sources.tried = versions;
            let loaded = read_sources(&config.policies, config.load.every_file)
                .and_then(|files| Ok((compile(&files, &sources.xds, config)?, files)));
            if let Ok(files) = self.finish(loaded, limiter) {
                sources.files = files;
            }
        }
    }

    /// Blocks.
    pub fn apply_xds(
        &self,
        limiter: &Limiter,
        config: &Config,
        resources: Result<Vec<SourceFile>, PolicyError>,
    ) -> Result<(), String> {
        let mut sources = self.sources.lock();
        let loaded = resources.and_then(|xds| Ok((compile(&sources.files, &xds, config)?, xds)));
        self.finish(loaded, limiter).map(|xds| sources.xds = xds)
    }

    fn finish<T>(
        &self,
        loaded: Result<(Policies, T), PolicyError>,
        limiter: &Limiter,
    ) -> Result<T, String> {
        limiter.metrics.count(
            "weir_policy_reloads_total",
            &[("result", if loaded.is_ok() { "success" } else { "failure" })],
        );
        match loaded {
            Ok((policies, sources)) => {
                limiter.reload(policies);
                self.record_success(limiter);
                Ok(sources)
            }
            Err(error) => Err(self.record_failure(
                limiter,
                &error,
                "the new policy is refused; the old one stays",
            )),
        }
    }

    /// Returns the mistakes as they were logged.
    pub fn record_failure(
        &self,
        limiter: &Limiter,
        error: &PolicyError,
        consequence: &str,
    ) -> String {
        let error = error.to_string();
        self.status.lock().error = Some(error.clone());
        error
            .lines()
            .for_each(|mistake| tracing::error!(mistake, "{consequence}"));
        limiter.metrics.set("weir_policy_valid", &[], 0);
        limiter.ratelimit.metrics.count(ServiceEvent::LoadError);
        error
    }

    pub fn record_success(&self, limiter: &Limiter) {
        *self.status.lock() = Status {
            loaded_at: limiter.clock.now(),
            error: None,
        };
        limiter.metrics.set("weir_policy_valid", &[], 1);
        limiter.ratelimit.metrics.count(ServiceEvent::LoadSuccess);
        let domains = limiter.catalog.all();
        let names = |only_long: bool| {
            let listed = domains
                .iter()
                .filter(|loaded| !only_long || loaded.domain.rules.has_long_limits());
            listed
                .map(|loaded| loaded.name.as_str())
                .collect::<Vec<_>>()
                .join(", ")
        };
        tracing::info!(domains = names(false), "policies loaded");
        if !limiter.stores.backend.is_durable() && !names(true).is_empty() {
            tracing::warn!(
                domains = names(true),
                "a restart will reset limits of a day or longer; use --data-dir or --redis"
            );
        }
    }
}
