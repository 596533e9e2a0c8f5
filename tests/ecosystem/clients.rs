//! The examples and grpcurl, against the real server.

use crate::shell;
use crate::support::envoy::{Envoy, generated};
use crate::support::{ADMIN_TOKEN, Weir, free_port};

/// Runs one language's example. `more` is what it prints after the lines that all of them do.
fn example(language: &str, more: &str) {
    let weir = Weir::start(&["--policy", "policies", "--admin-token", ADMIN_TOKEN]);
    let out = shell(&format!(
        "WEIR_ADMIN_TOKEN={ADMIN_TOKEN} examples/{language}/run {}",
        weir.grpc
    ));
    // Maven wraps even its quiet output in colour resets.
    assert_eq!(
        out.replace("\x1b[0m", ""),
        format!(
            "reserved 1010\nsettled 210\nevent series 1010\nevent series -800\nledger 210\n{more}"
        )
    );
}

#[test]
fn python() {
    example("python", "envoy OK 59\n");
}

#[test]
fn go() {
    example("go", "");
}

#[test]
fn node() {
    example("node", "");
}

#[test]
fn java() {
    example("java", "");
}

#[test]
fn the_official_llm_clients_are_charged_to_the_token() {
    let policy = "policies/llm.yaml";
    let weir = Weir::start(&["--policy", "policies"]);
    let address = format!("127.0.0.1:{}", free_port());
    let upstream = format!("127.0.0.1:{}", free_port());
    let config = generated(
        policy,
        &[&weir],
        &["--listen", &address, "--upstream", &upstream],
    );
    let _envoy = Envoy::run(&config, &address);
    shell(&format!(
        "timeout 120 python tests/ecosystem/llm_clients.py {address} {upstream} {}",
        weir.http
    ));
}

#[test]
fn grpcurl_works_by_reflection() {
    let weir = Weir::start(&["--policy", "policies"]);
    let grpcurl = |flags: &str, what: &str| {
        shell(&format!(
            "go -C tests/ecosystem/xds tool grpcurl -plaintext {flags} {} {what}",
            weir.grpc
        ))
    };
    assert_eq!(
        grpcurl("", "list"),
        "envoy.service.ratelimit.v3.RateLimitService\ngrpc.health.v1.Health\nweir.v1.Admin\nweir.v1.Weir\n"
    );
    assert!(grpcurl("", "grpc.health.v1.Health/Check").contains("\"SERVING\""));
    let request = r#"-d '{"domain": "per-key", "descriptors": [{"entries": [{"key": "api_key", "value": "k"}]}]}'"#;
    assert!(
        grpcurl(
            request,
            "envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"
        )
        .contains("\"limitRemaining\": 59")
    );
    assert!(grpcurl(request, "weir.v1.Weir/Decide").contains("\"x-ratelimit-remaining\": \"58\""));
}
