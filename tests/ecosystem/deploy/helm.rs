//! The chart, with real Helm and Kubernetes' schemas.

use std::process::Command;

use yaml_rust2::{Yaml, YamlLoader};

use crate::shell;
use crate::support::weir::BINARY;
use crate::support::{ADMIN_TOKEN, Redis, Weir, write};

const CHART: &str = "deploy/helm/weir";

/// Lints, renders and validates. Kubernetes has no schema for a ServiceMonitor.
fn render(flags: &str) -> Vec<Yaml> {
    shell(&format!("helm lint --strict {CHART} {flags}"));
    let folder = tempfile::tempdir().unwrap();
    let text = shell(&format!("helm template own {CHART} {flags}"));
    let built_in: Vec<_> = text
        .split("---\n")
        .filter(|one| one.contains("kind:") && !one.contains("kind: ServiceMonitor"))
        .collect();
    let checked = shell(&format!(
        "kubernetes-validate --strict {}",
        write(&folder, "all.yaml", built_in.join("---\n"))
    ));
    assert_eq!(
        checked.matches("passed for").count(),
        built_in.len(),
        "{checked}"
    );
    YamlLoader::load_from_str(&text).unwrap()
}

/// The first manifest of this kind.
fn of_kind<'y>(all: &'y [Yaml], kind: &str) -> &'y Yaml {
    all.iter()
        .find(|one| one["kind"].as_str() == Some(kind))
        .unwrap_or(&Yaml::BadValue)
}

fn pairs(map: &Yaml) -> impl Iterator<Item = (&str, &str)> {
    map.as_hash()
        .into_iter()
        .flatten()
        .map(|(key, value)| (key.as_str().unwrap(), value.as_str().unwrap()))
}

/// Runs what the pod would, with `folder` for its file system.
fn run_pod(all: &[Yaml], kind: &str, folder: &tempfile::TempDir) -> Weir {
    let container = &of_kind(all, kind)["spec"]["template"]["spec"]["containers"][0];
    let mut command = Command::new(BINARY);
    for (name, text) in pairs(&of_kind(all, "ConfigMap")["data"]) {
        write(folder, name, text);
    }
    command.envs(pairs(&of_kind(all, "Secret")["stringData"]));
    for variable in container["env"].as_vec().unwrap() {
        command.env(
            variable["name"].as_str().unwrap(),
            variable["value"].as_str().unwrap(),
        );
    }
    // The pod's absolute paths become paths in `folder`. The first argument is `serve`, which
    // `start_with` adds itself.
    let args =
        container["args"].as_vec().unwrap()[1..]
            .iter()
            .map(|arg| match arg.as_str().unwrap() {
                "/etc/weir/policies" => ".",
                arg => arg.trim_start_matches('/'),
            });
    command.current_dir(folder.path());
    let weir = Weir::start_with(command, &args.collect::<Vec<_>>());
    assert!(!weir.log().contains("WARN"), "{}", weir.log());
    weir
}

#[test]
fn by_default_it_is_one_replica_with_a_volume() {
    let all = render("");
    let folder = tempfile::tempdir().unwrap();
    let weir = run_pod(&all, "StatefulSet", &folder);
    assert_eq!(
        (
            &weir.ask("my-api api_key=k")["limits"][0]["limit"],
            weir.metric("weir_max_keys")
        ),
        (&"100".into(), 2e6)
    );
    assert!(folder.path().join("var/lib/weir").is_dir());
    // The pod may wait ten minutes for its streams, and Envoy must find it meanwhile.
    let pod = &of_kind(&all, "StatefulSet")["spec"]["template"]["spec"];
    assert_eq!(pod["terminationGracePeriodSeconds"].as_i64(), Some(660));
    let service = &of_kind(&all, "Service")["spec"];
    assert_eq!(service["publishNotReadyAddresses"].as_bool(), Some(true));
    let image = &of_kind(&all, "StatefulSet")["spec"]["template"]["spec"]["containers"][0]["image"];
    assert_eq!(
        image.as_str(),
        Some(concat!("weir:", env!("CARGO_PKG_VERSION")))
    );
}

#[test]
fn several_replicas_get_redis_policies_secrets_and_a_monitor() {
    let redis = Redis::start("");
    let folder = tempfile::tempdir().unwrap();
    let all = render(&format!(
        "--set replicas=3,redis.url={},secrets.admin_token={ADMIN_TOKEN},serviceMonitor.enabled=true \
         --set settings.shadow=false,nodeSelector.zone=a,probes.readiness.periodSeconds=5 \
         --set-file 'policies.credits\\.yaml=policies/credits.yaml'",
        redis.url()
    ));
    let weir = run_pod(&all, "Deployment", &folder);
    weir.ask("credits api_key=k endpoint=/v1/status");
    assert_eq!(weir.lines("report credits --format jsonl")[0]["cost"], "10");
    assert!(!redis.keys().is_empty());

    let monitor = &of_kind(&all, "ServiceMonitor")["spec"];
    let service = of_kind(&all, "Service");
    let labels = &service["metadata"]["labels"];
    assert_eq!(monitor["selector"]["matchLabels"]["app"], labels["app"]);
    assert_eq!(
        labels[monitor["jobLabel"].as_str().unwrap()].as_str(),
        Some("weir")
    );
    assert_eq!(
        monitor["endpoints"][0]["port"],
        service["spec"]["ports"][1]["name"]
    );
}

#[test]
fn values_that_would_miscount_or_be_ignored_are_refused() {
    for (values, message) in [
        ("replicas=2", "each grant the whole limit"),
        ("redis.enabled=true", "needs redis.url"),
        ("replicaCount=2", "replicaCount"),
        ("policies.mine=x", "mine"),
    ] {
        assert!(
            shell(&format!("! helm template {CHART} --set {values} 2>&1")).contains(message),
            "{values}"
        );
    }
}
