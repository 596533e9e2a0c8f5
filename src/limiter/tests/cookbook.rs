//! The cookbook's recipes, with their cases and with what an operator does to them.

use super::*;
use crate::limit::{DAY, HOUR};
use crate::policy::SourceFile;

const CASES: &str = include_str!("../../../docs/cookbook.jsonl");

/// Every YAML block of the cookbook, compiled together.
fn recipes() -> Policies {
    let blocks = include_str!("../../../docs/cookbook.md")
        .split("```yaml\n")
        .skip(1);
    let file = |block: &str| SourceFile {
        name: "cookbook".into(),
        text: block.split("```").next().unwrap().into(),
    };
    Policies::compile(
        &blocks.map(file).collect::<Vec<_>>(),
        LoadOptions::default(),
    )
    .unwrap()
}

#[tokio::test]
async fn every_recipe_passes_its_cases_on_every_store() {
    assert_eq!(recipes().warnings, []);
    for domain in recipes().domains.keys() {
        assert!(
            CASES.contains(&format!(r#""domain": "{domain}""#)),
            "{domain} has no cases"
        );
    }
    for backend in TestBackend::all() {
        super::plans::replay_all(engine_on(&backend, "cookbook", recipes()).await, CASES).await;
        grants_land_once(&engine_on(&backend, "grants", recipes()).await).await;
        a_ban_shows_and_is_lifted(&engine_on(&backend, "bans", shipped()).await).await;
        a_top_up_needs_no_tier(&engine_on(&backend, "tiers", shipped()).await).await;
    }
}

async fn grants_land_once(engine: &Engine) {
    let grant = async |id, lasts| {
        let grant = Grant {
            limit: "credits",
            amount: "50",
            id,
            lasts,
        };
        let admin::Granted {
            limit,
            is_repeat: is_repeated,
        } = admin::grant(engine, &request("balance account=a"), &grant)
            .await
            .unwrap();
        (limit.remaining / UNIT, is_repeated)
    };
    assert_eq!(
        [grant("p1", Some(HOUR)).await, grant("p1", None).await],
        [(1050, false), (1050, true)]
    );
    assert!(
        engine
            .ask("balance account=a event=paid credits=50 payment=p1")
            .await
            .is_retry
    );
    engine.advance(HOUR);
    assert_eq!(
        [grant("", None).await, grant("", None).await],
        [(1050, false), (1100, false)]
    );

    let explained = Request {
        hits: Some(1150),
        explain: true,
        ..request("balance account=a")
    };
    assert!(
        engine
            .decide(&explained)
            .await
            .explanation
            .last()
            .unwrap()
            .contains("0 left, overage 50")
    );
    engine.assert_metric(r#"weir_overage_total{domain="balance",limit="credits"} 50"#);
}

async fn a_ban_shows_and_is_lifted(engine: &Engine) {
    let statuses = engine
        .statuses(
            "spot remote_address=2001:db8::1 endpoint=/api/v3/depth depth=5000",
            36,
        )
        .await;
    assert_eq!(
        statuses[23..],
        [[200].as_slice(), &[429; 10], &[418; 2]].concat()
    );
    // Another address in the same /64 is the same caller.
    let neighbour = "spot remote_address=2001:db8::2";
    assert_eq!(
        engine
            .ask(&format!("{neighbour} endpoint=/api/v3/order method=POST"))
            .await
            .status,
        418
    );
    let usage = usage::look_up(engine, &request(neighbour)).await.unwrap();
    assert_eq!(usage.subject.as_str(), "caller=2001:db8::/64");
    assert_eq!(
        (usage.limits[1].is_banned, usage.limits[1].reset),
        (true, Some(START + 120_000))
    );
    engine.assert_metric(r#"weir_bans_total{domain="spot",limit="ban"} 1"#);
    admin::reset(engine, &request(neighbour), "ban")
        .await
        .unwrap();
    assert_eq!(
        engine.ask(&format!("{neighbour} endpoint=/")).await.status,
        429
    );
}

/// The event has the default tier, which must not cap what rolls over.
async fn a_top_up_needs_no_tier(engine: &Engine) {
    let left = async || {
        engine
            .ask("saas api_key=k tier=team endpoint=/")
            .await
            .limits[0]
            .remaining
            / UNIT
    };
    engine.advance(DAY);
    assert_eq!(left().await, 9_999);
    engine.advance(31 * DAY);
    engine.ask("saas api_key=k event=topup amount=5").await;
    assert_eq!(left().await, 10_000 + 9_999 + 5 - 1);
    assert_eq!(
        engine
            .statuses("saas remote_address=::1 method=POST endpoint=/login", 6)
            .await[4..],
        [200, 429]
    );
}

#[tokio::test]
async fn a_key_can_be_the_pattern_and_a_fault_names_its_attributes() {
    let engine = engine_for(
        "
domain: d
attributes: { path: { type: path }, from: { type: integer, default: 0 }, to: { type: integer, default: 1 }, id: {} }
limits: { each: { kind: allowance, by: route.pattern, limit: 1 } }
routes: { all: { path: ['/a/{id}', /b/**], cost: to - from } }",
    );
    for (path, status) in [("/a/1", 200), ("/b", 200), ("/a/2", 429), ("/b/c", 429)] {
        assert_eq!(
            engine.ask(&format!("d path={path}")).await.status,
            status,
            "{path}"
        );
    }
    assert_eq!(engine.used("d route.pattern=/a/{id}", "each").await, "1");
    let message = engine.ask("d path=/b from=10 to=5").await.message;
    assert!(
        message.starts_with("`from` or `to` is out of range"),
        "{message}"
    );
}
