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

/// Loads the policies, and remembers where they came from and how the latest attempt went.
#[derive(Default)]
pub struct Reloader {
    /// This is locked for a whole reload, so that one from the files and one from xDS take turns.
    sources: Mutex<Sources>,
    /// This has its own lock, so that reading it never waits for a reload.
    status: Mutex<Status>,
}

/// The texts of the policies in force. When either kind changes, both are compiled again together.
#[derive(Default)]
struct Sources {
    files: Vec<SourceFile>,
    xds: Vec<SourceFile>,
    /// How the files looked at the last attempt to load them, whether or not it worked.
    tried: FileVersions,
    /// How the files looked at the last poll.
    seen: FileVersions,
}

/// How loading has gone.
#[derive(Clone, Default)]
pub struct Status {
    /// When the policies in force were loaded.
    pub loaded_at: Millis,
    /// Why the latest attempt failed.
    pub error: Option<String>,
}

/// Compiles the files and the xDS server's resources as one set, and logs any warnings.
fn compile(
    files: &[SourceFile],
    xds: &[SourceFile],
    config: &Config,
) -> Result<Policies, PolicyError> {
    let policies = Policies::compile(&[files, xds].concat(), config.load)?;
    for warning in &policies.warnings {
        tracing::warn!("{warning}");
    }
    Ok(policies)
}

impl Reloader {
    pub fn status(&self) -> Status {
        self.status.lock().clone()
    }

    /// Loads the files at start-up. There is no limiter yet, so the caller follows this with
    /// [`Self::record_success`] or [`Self::record_failure`] once it has one.
    pub fn load_first(&self, config: &Config) -> Result<Policies, PolicyError> {
        let mut sources = self.sources.lock();
        // The versions are noted first, so that a change during the reading is seen by a later poll.
        sources.tried = FileVersions::of(&config.policies, config.load.every_file);
        let files = read_sources(&config.policies, config.load.every_file)?;
        let policies = compile(&files, &[], config)?;
        sources.files = files;
        Ok(policies)
    }

    /// Reloads if the files have changed, or in any case if `is_forced`. This blocks.
    pub fn poll(&self, limiter: &Limiter, config: &Config, is_forced: bool) {
        let mut sources = self.sources.lock();
        let versions = FileVersions::of(&config.policies, config.load.every_file);
        // The files must stand still for one poll, so that none is caught half-written.
        let is_still = versions == sources.seen;
        sources.seen = versions.clone();
        if is_forced || (is_still && versions != sources.tried) {
            sources.tried = versions;
            if let Err(error) = self.reload_files(&mut sources, limiter, config) {
                self.refuse(limiter, &error);
            }
        }
    }

    fn reload_files(
        &self,
        sources: &mut Sources,
        limiter: &Limiter,
        config: &Config,
    ) -> Result<(), PolicyError> {
        let files = read_sources(&config.policies, config.load.every_file)?;
        let policies = compile(&files, &sources.xds, config)?;
        self.install(limiter, policies);
        sources.files = files;
        Ok(())
    }

    /// Reloads with what the xDS server has sent, or returns its mistakes. This blocks.
    pub fn apply_xds(
        &self,
        limiter: &Limiter,
        config: &Config,
        resources: Result<Vec<SourceFile>, PolicyError>,
    ) -> Result<(), String> {
        let mut sources = self.sources.lock();
        let refuse = |error| self.refuse(limiter, &error);
        let xds = resources.map_err(refuse)?;
        let policies = compile(&sources.files, &xds, config).map_err(refuse)?;
        self.install(limiter, policies);
        sources.xds = xds;
        Ok(())
    }

    /// Ends a reload by putting the new policies in force.
    fn install(&self, limiter: &Limiter, policies: Policies) {
        count_reload(limiter, "success");
        limiter.reload(policies);
        self.record_success(limiter);
    }

    /// Ends a reload by keeping the old policies. Returns the mistakes of the new ones.
    fn refuse(&self, limiter: &Limiter, error: &PolicyError) -> String {
        count_reload(limiter, "failure");
        self.record_failure(
            limiter,
            error,
            "the new policy is refused; the old one stays",
        )
    }

    /// Shows a failed attempt in the status, the log and the metrics. Each mistake is logged with
    /// `consequence` as its message. Returns the mistakes, one to a line.
    pub fn record_failure(
        &self,
        limiter: &Limiter,
        error: &PolicyError,
        consequence: &str,
    ) -> String {
        let mistakes = error.to_string();
        self.status.lock().error = Some(mistakes.clone());
        for mistake in mistakes.lines() {
            tracing::error!(mistake, "{consequence}");
        }
        limiter.metrics.set("weir_policy_valid", &[], 0);
        limiter.ratelimit.metrics.count(ServiceEvent::LoadError);
        mistakes
    }

    /// Shows in the status, the log and the metrics that the limiter has new policies.
    pub fn record_success(&self, limiter: &Limiter) {
        *self.status.lock() = Status {
            loaded_at: limiter.clock.now(),
            error: None,
        };
        limiter.metrics.set("weir_policy_valid", &[], 1);
        limiter.ratelimit.metrics.count(ServiceEvent::LoadSuccess);
        log_domains(limiter);
    }
}

fn count_reload(limiter: &Limiter, result: &str) {
    limiter
        .metrics
        .count("weir_policy_reloads_total", &[("result", result)]);
}

/// Logs which domains are loaded, and warns of those that have much to lose in a restart.
fn log_domains(limiter: &Limiter) {
    let domains = limiter.catalog.all();
    let mut names = Vec::new();
    let mut with_long_limits = Vec::new();
    for loaded in &domains {
        names.push(loaded.name.as_str());
        if loaded.domain.rules.has_long_limits() {
            with_long_limits.push(loaded.name.as_str());
        }
    }
    tracing::info!(domains = names.join(", "), "policies loaded");
    if !limiter.stores.backend.is_durable() && !with_long_limits.is_empty() {
        tracing::warn!(
            domains = with_long_limits.join(", "),
            "a restart will reset limits of a day or longer; use --data-dir or --redis"
        );
    }
}
