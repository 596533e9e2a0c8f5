//! Reloads the policies when their files or the xDS server change them.
//!
//! Files are polled. Unlike file notifications, that needs no special case for editors that
//! rename over a file, a ConfigMap's symlink swap, or a network file system.

use parking_lot::Mutex;

use super::config::{Config, Storage};
use crate::engine::{Engine, Policies};
use crate::limit::Millis;
use crate::policy::{FileVersions, PolicyError, SourceFile, read_sources};
use crate::telemetry::ServiceEvent;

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
    pub fn poll(&self, engine: &Engine, config: &Config, is_forced: bool) {
        let mut sources = self.sources.lock();
        let versions = FileVersions::of(&config.policies, config.load.every_file);
        let is_still = std::mem::replace(&mut sources.seen, versions.clone()) == versions;
        if is_forced || (is_still && versions != sources.tried) {
            sources.tried = versions;
            let loaded = read_sources(&config.policies, config.load.every_file)
                .and_then(|files| Ok((compile(&files, &sources.xds, config)?, files)));
            if let Ok(files) = self.finish(loaded, engine, config) {
                sources.files = files;
            }
        }
    }

    /// Blocks.
    pub fn apply_xds(
        &self,
        engine: &Engine,
        config: &Config,
        resources: Result<Vec<SourceFile>, PolicyError>,
    ) -> Result<(), String> {
        let mut sources = self.sources.lock();
        let loaded = resources.and_then(|xds| Ok((compile(&sources.files, &xds, config)?, xds)));
        self.finish(loaded, engine, config)
            .map(|xds| sources.xds = xds)
    }

    fn finish<T>(
        &self,
        loaded: Result<(Policies, T), PolicyError>,
        engine: &Engine,
        config: &Config,
    ) -> Result<T, String> {
        engine.metrics.count(
            "weir_policy_reloads_total",
            &[("result", if loaded.is_ok() { "success" } else { "failure" })],
        );
        match loaded {
            Ok((policies, sources)) => {
                engine.reload(policies);
                self.record_success(engine, config);
                Ok(sources)
            }
            Err(error) => Err(self.record_failure(
                engine,
                &error,
                "the new policy is refused; the old one stays",
            )),
        }
    }

    /// Returns the mistakes as they were logged.
    pub fn record_failure(
        &self,
        engine: &Engine,
        error: &PolicyError,
        consequence: &str,
    ) -> String {
        let error = error.to_string();
        self.status.lock().error = Some(error.clone());
        error
            .lines()
            .for_each(|mistake| tracing::error!(mistake, "{consequence}"));
        engine.metrics.set("weir_policy_valid", &[], 0);
        engine.metrics.count_ratelimit(ServiceEvent::LoadError);
        error
    }

    pub fn record_success(&self, engine: &Engine, config: &Config) {
        *self.status.lock() = Status {
            loaded_at: engine.clock.now(),
            error: None,
        };
        engine.metrics.set("weir_policy_valid", &[], 1);
        engine.metrics.count_ratelimit(ServiceEvent::LoadSuccess);
        let domains = engine.domains();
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
        if matches!(config.storage, Storage::Memory) && !names(true).is_empty() {
            tracing::warn!(
                domains = names(true),
                "a restart will reset limits of a day or longer; use --data-dir or --redis"
            );
        }
    }
}
