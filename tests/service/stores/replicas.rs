//! Several replicas on one Redis, or one Redis Cluster.

use serde_json::json;

use crate::support::weir::{THOUSAND, run, texts};
use crate::support::{ADMIN_TOKEN, Redis, Weir, eventually, write};

#[test]
fn receipts_look_ups_and_administration_work_across_replicas() {
    for nodes in [vec![Redis::start("")], Redis::cluster()] {
        let url = nodes[0].url();
        let start = || {
            Weir::start(&[
                "--policy",
                "policies",
                "--redis",
                &url,
                "--redis-prefix",
                "x:",
                "--admin-token",
                ADMIN_TOKEN,
            ])
        };
        let a = start();
        let b = start();
        let receipt = a.ask("credits api_key=sk-in-clear endpoint=/v1/candles rows_requested=500")
            ["receipt"]
            .take();
        let settle =
            json!({ "domain": "credits", "receipt": receipt, "measures": { "rows": 100 } });
        assert_eq!(
            [&b, &a, &b].map(|replica| replica.post("/v1/settle", &settle).status),
            [200, 409, 409]
        );
        assert_eq!(a.used("credits api_key=sk-in-clear", "credits"), 210.0);

        a.command("admin set credits api_key=sk-in-clear tier=pro");
        a.command("admin switch credits catalog disabled");
        eventually("the switch has spread", || {
            (b.ask("credits api_key=k endpoint=/v1/status --dry-run")["status"] == 503)
                .then_some(())
        });
        assert_eq!(
            b.ask("credits api_key=sk-in-clear endpoint=/v1/status")["headers"]["x-credits-remaining"],
            "999790"
        );
        let refusals =
            || a.get("/v1/usage?domain=credits&api_key=sk-in-clear").json()["refusals_24h"] == 1;
        eventually("the refusal has spread", || refusals().then_some(()));
        eventually("the heaviest have spread", || {
            b.command("admin top").1.contains("sha256:").then_some(())
        });
        for node in &nodes {
            assert!(
                node.keys().iter().all(|key| key.starts_with("x:{"))
                    && !String::from_utf8_lossy(&node.dump()).contains("sk-in-clear")
            );
        }
        b.command("admin clear credits api_key=sk-in-clear");
        eventually("the override has gone", || {
            (!a.command("admin policy credits").1.contains("tier=pro")).then_some(())
        });
    }
}

#[test]
fn a_replica_takes_its_time_from_redis() {
    let redis = Redis::start("");
    let args = ["--policy", "policies/per-key.yaml", "--redis", &redis.url()];
    let right = Weir::start(&args);
    let ahead = Weir::start_at("+2d", &args);
    // The logs' dates show that the false clock is in effect.
    let day = |weir: &Weir| {
        serde_json::from_str::<serde_json::Value>(weir.log().lines().next().unwrap()).unwrap()["timestamp"].to_string()[..11].to_owned()
    };
    assert_ne!(day(&right), day(&ahead));
    assert_eq!(
        [&right, &ahead, &ahead, &right]
            .map(|replica| replica.ask("per-key api_key=demo-trial")["status"].take()),
        [200, 200, 429, 429]
    );
}

#[test]
fn what_redis_cannot_hold_exactly_is_refused_at_the_start() {
    let redis = Redis::start("");
    let folder = tempfile::tempdir().unwrap();
    let serve = |policy: &str| texts(run(&["serve", "--policy", policy, "--redis", &redis.url()]));
    let (code, _, error) = serve(&write(
        &folder,
        "policy.yaml",
        THOUSAND.replace("1_000_000_000", "9_000_000_000.5"),
    ));
    assert!(
        code == 1 && error.contains("counts exactly only up to 9000000000"),
        "{error}"
    );
    redis.run("HSET weir:{shared}meta format 2 signing_key x");
    let (code, _, error) = serve("policies");
    assert!(
        code == 1 && error.contains("written by a newer Weir"),
        "{error}"
    );
}

#[test]
fn a_whole_limit_is_as_large_as_in_memory() {
    let redis = Redis::start("");
    let folder = tempfile::tempdir().unwrap();
    let tokens = "
domain: d
attributes: { key: {}, tokens: { type: integer } }
limits: { tokens: { kind: fixed_window, by: key, limit: 30_000_000_000, per: month } }
routes: { all: { cost: tokens } }";
    let weir = Weir::start(&[
        "--policy",
        &write(&folder, "d.yaml", tokens),
        "--redis",
        &redis.url(),
    ]);
    let status = |tokens: u64| weir.ask(&format!("d key=k tokens={tokens}"))["status"].take();
    assert_eq!([0; 30].map(|_| status(999_999_999)), [200; 30]);
    assert_eq!([31, 30, 1].map(status), [429, 200, 429]);
    assert_eq!(weir.used("d key=k", "tokens"), 3e10);
}
