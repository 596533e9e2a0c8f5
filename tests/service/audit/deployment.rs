//! What is audited: Weir on its default settings, its store, and Envoy on a generated configuration.

use std::process::Command;

use super::plans::Plan;
use crate::support::envoy::Envoy;
use crate::support::weir::{BINARY, texts};
use crate::support::{ADMIN_TOKEN, Redis, Weir, eventually, free_port, http, write};

/// Where the state is kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Store {
    /// A data folder, with one replica.
    Folder,
    /// Redis, with two replicas.
    Redis,
}

/// How the proxy asks Weir.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FrontDoor {
    /// Each exchange has a stream, which stays with one replica.
    ExtProc,
    /// Each exchange has a receipt, which a second call takes to any replica.
    RateLimitFilter,
}

/// The policy's `on_unreachable`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unreachable {
    /// The policy is used as it is.
    AsShipped,
    Deny,
}

/// What one test audits.
#[derive(Clone, Copy)]
pub struct Setup {
    pub plan: &'static Plan,
    pub store: Store,
    pub unreachable: Unreachable,
}

/// One Weir, and the flags with which it starts again on the same ports.
pub struct Replica {
    pub weir: Weir,
    flags: Vec<String>,
}

/// The running processes, which are killed when it is dropped.
pub struct Deployment {
    pub setup: Setup,
    pub envoy: Envoy,
    pub replicas: Vec<Replica>,
    _redis: Option<Redis>,
    _folder: tempfile::TempDir,
}

impl Deployment {
    /// Starts it all in front of the back end at `upstream`.
    pub fn start(setup: Setup, upstream: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut text = setup.plan.policy();
        if setup.unreachable == Unreachable::Deny {
            text += "\non_unreachable: deny\n";
        }
        let policy = write(&folder, "policy.yaml", text);
        let redis = (setup.store == Store::Redis).then(|| Redis::start(""));
        let replicas = match &redis {
            Some(redis) => vec![
                Replica::start(&policy, "--redis", &redis.url()),
                Replica::start(&policy, "--redis", &redis.url()),
            ],
            None => {
                let data = folder.path().join("data").display().to_string();
                vec![Replica::start(&policy, "--data-dir", &data)]
            }
        };
        let deployment = Self {
            setup,
            envoy: start_envoy(setup.plan, &policy, &replicas, upstream),
            replicas,
            _redis: redis,
            _folder: folder,
        };
        deployment.await_service();
        deployment
    }

    /// Waits until Envoy sends requests to every replica. The probes have no key, and cost nothing.
    pub fn await_service(&self) {
        for replica in &self.replicas {
            let decisions = || replica.weir.metric("weir_decisions_total");
            let before = decisions();
            eventually("Envoy asks the replica", || {
                let probe = http::send(&self.envoy.address, "GET /probe", &[], "");
                let is_decided = (400..500).contains(&probe.status);
                (is_decided && decisions() > before).then_some(())
            });
        }
    }

    /// The sum of a metric over the replicas.
    pub fn metric(&self, pattern: &str) -> f64 {
        let replicas = self.replicas.iter();
        replicas.map(|replica| replica.weir.metric(pattern)).sum()
    }
}

impl Replica {
    fn start(policy: &str, store_flag: &str, store: &str) -> Self {
        let flags = [
            ["--policy", policy],
            [store_flag, store],
            ["--admin-token", ADMIN_TOKEN],
            ["--grpc-addr", &format!("127.0.0.1:{}", free_port())],
            ["--http-addr", &format!("127.0.0.1:{}", free_port())],
        ];
        let flags: Vec<_> = flags.concat().into_iter().map(String::from).collect();
        Self {
            weir: serve(&flags),
            flags,
        }
    }

    /// Waits for the process to end, which the caller has seen to.
    pub fn await_exit(&mut self) {
        eventually("Weir exits", || self.weir.process.0.try_wait().unwrap());
    }

    pub fn start_again(&mut self) {
        self.await_exit();
        self.weir = serve(&self.flags);
    }
}

/// This build's `weir`, unless `AUDIT_BINARY` names another.
fn binary() -> Command {
    Command::new(std::env::var("AUDIT_BINARY").unwrap_or(BINARY.into()))
}

fn serve(flags: &[String]) -> Weir {
    let flags: Vec<_> = flags.iter().map(String::as_str).collect();
    Weir::start_with(binary(), &flags)
}

fn start_envoy(plan: &Plan, policy: &str, replicas: &[Replica], upstream: &str) -> Envoy {
    let address = format!("127.0.0.1:{}", free_port());
    let mut command = binary();
    command.args(["envoy-config", "--policy", policy]);
    command.args(["--listen", &address, "--upstream", upstream]);
    for replica in replicas {
        command.args(["--grpc-addr", &replica.weir.grpc]);
        command.args(["--http-addr", &replica.weir.http]);
    }
    let (code, config, errors) = texts(command.output().unwrap());
    assert_eq!(code, 0, "{errors}");
    let filter = match plan.front_door {
        FrontDoor::ExtProc => "name: envoy.filters.http.ext_proc",
        FrontDoor::RateLimitFilter => "name: envoy.filters.http.ratelimit",
    };
    assert!(config.contains(filter), "no {filter} in {config}");
    Envoy::run(&config, &address)
}
