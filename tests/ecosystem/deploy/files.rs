//! Envoy's configurations, the manifests, the unit and the schema.

use crate::shell;

#[test]
fn envoy_accepts_every_configuration() {
    let checked = shell(
        "for file in deploy/envoy/*.yaml deploy/compose/envoy.yaml; do envoy --mode validate -l error -c $file; done",
    );
    assert_eq!(checked.matches(" OK").count(), 10);
    shell(
        // The generator must give the files that are checked in.
        "cp -r deploy target/deploy-before; trap 'rm -r target/deploy-before' EXIT; scripts/generate; diff -r deploy target/deploy-before",
    );
}

#[test]
fn the_manifests_are_valid() {
    assert!(shell("docker-compose -f deploy/compose/compose.yaml config").contains("prometheus"));
    assert_eq!(
        shell("kubernetes-validate --strict deploy/kubernetes/*.yaml")
            .matches("passed for")
            .count(),
        6
    );

    assert_eq!(
        shell(
            "sed \"s|/usr/local/bin/weir|$WEIR|\" deploy/systemd/weir.service > target/weir.service; systemd-analyze verify target/weir.service 2>&1"
        ),
        ""
    );
}

#[test]
fn the_schema_accepts_the_shipped_policies_and_no_misspelt_one() {
    let check =
        "$WEIR schema > target/schema.json; check-jsonschema --schemafile target/schema.json";
    assert!(shell(&format!("{check} policies/*.yaml src/cli/starter/*.yaml")).contains("ok"));
    assert!(shell(&format!("sed s/kind/knid/ policies/per-key.yaml > target/bad.yaml; {check} target/bad.yaml || true")).contains("'knid' was unexpected"));
}
