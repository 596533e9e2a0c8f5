//! The ratelimit front end, started as `ratelimit` with nothing but that service's variables.

use serde_json::json;
use weir::internal::envoy::service::ratelimit::v3::rate_limit_response::Code;
use weir::internal::envoy::service::ratelimit::v3::rate_limit_service_client::RateLimitServiceClient;

use crate::support::weir::envoy_request;
use crate::support::{Redis, Weir, eventually, free_port, http, write};

const FILE: &str = "
domain: d
descriptors:
  - { key: k, rate_limit: { unit: year, requests_per_unit: 100 } }
  - { key: a, value: b, shadow_mode: true, rate_limit: { unit: second, unit_multiplier: 30, requests_per_unit: 1 } }
";

fn folder() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    write(&folder, "limits", FILE);
    folder
}

fn hit(weir: &Weir, hits: u32) -> u16 {
    let descriptor = json!({ "entries": [{ "key": "k", "value": "v" }], "hitsAddend": hits });
    weir.post(
        "/json",
        &json!({ "domain": "d", "descriptors": [descriptor] }),
    )
    .status
}

fn await_health(weir: &Weir, status: u16) {
    eventually("the health changes", || {
        (weir.get("/healthcheck").status == status).then_some(())
    });
}

#[test]
fn each_port_serves_its_own_part() {
    let folder = folder();
    let weir = Weir::as_ratelimit(
        &folder,
        "STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT=true WEIR_HTTP_ADDR=unix:/nowhere/s WEIR_POLICY=/nowhere \
         USE_PROMETHEUS=true PROMETHEUS_ADDR=127.0.0.1:0 PROMETHEUS_PATH=/{own}",
    );
    assert_eq!([90, 50, 0].map(|hits| hit(&weir, hits)), [200, 429, 429]);
    assert!(weir.log().contains("REDIS_URL is not set"));

    let get = |port: &str, line: &str| http::send(&weir.side_port(port), line, &[], "");
    assert!(
        get("metrics", "GET /{own}")
            .body
            .contains(r#"over_limit{domain="d",key1="k"} 40"#)
    );
    for port in ["metrics", "debug"] {
        for line in [
            "POST /json",
            "GET /v1/usage?domain=d&k=v",
            "GET /healthcheck",
        ] {
            assert!(
                [404, 405].contains(&get(port, line).status),
                "{port} {line}"
            );
        }
    }
    assert_eq!(
        get("debug", "GET /rlconfig").body,
        "d.k: unit=YEAR requests_per_unit=100, shadow_mode: false, quota_mode: false\n\
         d.a_b: unit=SECOND requests_per_unit=1, shadow_mode: true, quota_mode: false, unit_multiplier: 30\n"
    );
    assert!(
        get("debug", "GET /stats")
            .body
            .contains("ratelimit.service.rate_limit.d.k.total_hits: 140\n")
    );

    // The second server's debug port is one that the first is using.
    let taken = weir.http.replace("127.0.0.1:", "DEBUG_PORT=");
    let second = Weir::as_ratelimit(&folder, &taken);
    second.await_log("running without the debug port");
    assert_eq!(hit(&second, 1), 200);
}

#[test]
fn health_can_depend_on_a_configuration_and_on_redis() {
    let folder = tempfile::tempdir().unwrap();
    let port = free_port();
    write(&folder, "limits", "domain: [");
    let redis = Redis::start_on(port, "");
    let switches =
        "HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED=true REDIS_HEALTH_CHECK_ACTIVE_CONNECTION=true";
    let start =
        |own: &str| Weir::as_ratelimit(&folder, &format!("REDIS_URL=127.0.0.1:{port} {own}"));
    let strict = start(switches);
    let lenient = start("");
    await_health(&lenient, 200);
    assert!(
        strict
            .get("/healthcheck")
            .body
            .starts_with("no domain is loaded")
    );
    assert_eq!(
        (hit(&strict, 500), strict.metric("config_load_error")),
        (200, 1.0)
    );

    write(&folder, "limits", FILE);
    await_health(&strict, 200);
    assert_eq!(hit(&strict, 500), 429);

    drop(redis);
    await_health(&strict, 503);
    assert_eq!(lenient.get("/healthcheck").status, 200);
    hit(&strict, 1);
    assert_eq!(strict.metric("should_rate_limit_error redis_error"), 1.0);
    let _redis = Redis::start_on(port, "");
    await_health(&strict, 200);
}

#[tokio::test]
async fn a_call_with_a_descriptor_for_every_rule_is_enforced() {
    let folder = folder();
    let single = Redis::start("");
    let cluster = Redis::cluster();
    let urls = [
        format!("REDIS_URL={}", single.url()),
        format!("REDIS_TYPE=cluster REDIS_URL={}", cluster[0].url()),
    ];
    for variables in ["", &urls[0], &urls[1]] {
        let weir = Weir::as_ratelimit(&folder, variables);
        let mut request = envoy_request("d k=v");
        let descriptor =
            |rule| envoy_request(&format!("d k={rule}{}", "x".repeat(2000))).descriptors;
        request.descriptors = (0..1024).flat_map(descriptor).collect();
        request.hits_addend = 60;
        let mut client = RateLimitServiceClient::new(weir.channel().await);
        for code in [Code::Ok, Code::OverLimit] {
            let reply = client
                .should_rate_limit(request.clone())
                .await
                .unwrap()
                .into_inner();
            assert_eq!(
                reply
                    .statuses
                    .iter()
                    .filter(|status| status.code() == code)
                    .count(),
                1024
            );
        }
        assert_eq!(weir.metric("weir_store_failures_total"), 0.0);
    }
}
