//! The short way, held to the general one.

use fastrand::Rng;

use super::*;
use crate::limit::DAY;
use crate::policy::Route;

const POLICY: &str = r#"
domain: d
attributes:
  key: { secret: true }
  user: { optional: true }
  path: { type: path }
  n: { type: integer, default: 1 }
  x: { type: decimal, default: 0.5 }
  tier: { table: tiers, default: free }
tables:
  tiers:
    columns: [rate, burst, factor]
    rows: { free: [6, 12, 1], half: [7.5, 9, 0.25], pro: [unlimited, unlimited, 2], none: [0, 0, 1] }
measures: { rows: {} }
overrides: { key: { rich: { tier: pro }, odd: { tier.rate: 50, tier.factor: 3 } } }
limits:
  bucket: { kind: token_bucket, by: key, limit: tier.rate, burst: tier.burst, per: minute }
  even: { kind: token_bucket, by: key, limit: 20, per: 10s }
  month: { kind: fixed_window, by: key, limit: 900, per: month }
  minute: { kind: fixed_window, by: key, limit: tier.burst, per: minute }
  sliding: { kind: sliding_window, by: [key, user], limit: tier.rate, per: minute }
  shared: { kind: fixed_window, limit: 30, per: minute }
  trial: { kind: fixed_window, by: key, limit: 1, per: minute, shadow: true }
  debt: { kind: fixed_window, by: key, limit: 3, per: minute, overdraft: true }
  sized: { kind: fixed_window, by: key, limit: 2 * tier.rate, per: minute }
  late: { kind: fixed_window, by: key, limit: 9, per: day, anchor: { hour: 6 } }
  life: { kind: allowance, by: key, limit: 50 }
routes:
  four:
    path: /a
    charge: [bucket, even, month, minute]
    cost: ceil(n * tier.factor)
    guards: [{ require: n < 7 || tier == "pro" }, { require: x > 0 }]
  fraction: { path: /b, charge: [minute], cost: x * tier.factor + n / 3 }
  pair: { path: "/c/{user}", when: n != 2, charge: [sliding] }
  everyone: { path: /c/*, charge: [shared], cost: n - 1 }
  off: { path: /d, charge: [even], disabled: true }
  two-subjects: { path: /e, charge: [bucket, shared] }
  shadowed: { path: /f, charge: [bucket, trial] }
  overdrawn: { path: /g, charge: [debt], cost: n }
  computed: { path: /h, charge: [sized] }
  anchored: { path: /i, charge: [late] }
  earned: { path: /j, charge: [life] }
  own-amount: { path: /k, charge: { even: 2 * cost } }
  conditional: { path: /l, charge: { even: { when: n > 1 } } }
  settled: { path: /m, charge: [even], cost: 1 + rows }
"#;

const REPLIES: [&str; 3] = [
    "",
    "reply: { preset: ietf, about: [month, minute] }",
    "reply:
  about: bucket
  headers: { a: '${limit.used}', b: '${limit.capacity - cost}', c: '${limit.reset_at}', d: '${tier}' }",
];

fn with_routes(policy: &str, change: impl FnOnce(&mut [Route])) -> Policies {
    let mut policies = Policies::parse(policy).unwrap();
    let Rules::Native(policy) = &mut policies.domains.values_mut().next().unwrap().rules else {
        panic!()
    };
    change(&mut Arc::get_mut(policy).unwrap().routes);
    policies
}

fn any_request(random: &mut Rng) -> String {
    let choices = [
        ("key", "k k k rich odd rare1 rare2 rare3 "),
        ("path", "/a /a /a /a/ /b /b /c/u /c/v /d /e /f /g /h /i /j /k /l /m /nowhere"),
        ("n", "0 1 1 2 3 7 1_0 9223372036854775807 x  "),
        ("x", "0 0.000001 2    "),
        ("tier", "half half PRO none   "),
        ("other", "1"),
    ];
    let mut entry = |(name, values): (&str, &'static str)| {
        format!(" {name}={}", random.choice(Vec::from_iter(values.split(' '))).unwrap())
    };
    format!("d{}", choices.map(&mut entry).concat())
}

#[tokio::test]
async fn the_short_way_decides_as_the_general_one() {
    let (mut random, mut statuses) = (Rng::with_seed(1), Vec::new());
    // The smallest store fills up.
    for (reply, max_keys) in REPLIES.into_iter().zip([1000, 1000, 25]) {
        let policy = format!("{POLICY}{reply}");
        let general =
            with_routes(&policy, |routes| routes.iter_mut().for_each(|route| route.tariff = None));
        let engines = [Policies::parse(&policy).unwrap(), general].map(|policies| {
            let store = Store::in_memory(max_keys).unwrap();
            Engine::new(policies, store, Clock::manual(START), Options::default()).unwrap()
        });
        for _ in 0..4000 {
            let text = any_request(&mut random);
            let mut asked = Request {
                hits: random.choice([None, None, Some(0), Some(4)]).unwrap(),
                id: if random.u8(..20) == 0 { b"again" } else { b"" },
                dry_run: random.u8(..20) == 0,
                explain: random.u8(..20) == 0,
                wants_limits: random.bool(),
                ..request(&text)
            };
            asked.descriptors[0].is_refund = random.u8(..20) == 0;
            let step = if random.u8(..200) == 0 { 9 * DAY } else { random.i64(0..900) };
            let mut decisions = Vec::new();
            for engine in &engines {
                engine.advance(step);
                let mut decision = engine.decide(&asked).await;
                statuses.push(decision.status);
                // Each engine seals with a key of its own.
                let receipt = std::mem::take(&mut decision.extras_mut().receipt);
                decisions.push(format!("{decision:?} {}", receipt.len()));
            }
            assert_eq!(decisions[0], decisions[1], "{text}");
        }
        let [short, general] = engines.map(|engine| {
            engine
                .render_metrics()
                .lines()
                .map(String::from)
                .collect::<std::collections::BTreeSet<_>>()
        });
        assert_eq!(short, general);
    }
    for status in [200, 400, 403, 429, 503] {
        assert!(statuses.iter().filter(|own| **own == status).count() > 100, "{status}");
    }
}

#[test]
fn only_the_simple_routes_have_a_tariff() {
    with_routes(POLICY, |routes| {
        let simple = routes.iter().filter(|route| route.tariff.is_some());
        let names: Vec<_> = simple.map(|route| route.name.as_str()).collect();
        assert_eq!(names, ["four", "fraction", "pair", "everyone", "off"]);
    });
}

#[tokio::test]
async fn an_admitted_request_is_priced_by_its_tariff() {
    // With another route's tariff, the cost shows which way a request went.
    let swapped = with_routes(POLICY, |routes| routes[0].tariff = routes[1].tariff.take());
    let engine = with_options(swapped, Options::default());
    for _new_and_known_key in 0..2 {
        assert_eq!(engine.ask("d key=k path=/a n=3").await.cost(), "1.5");
    }
    assert_eq!(engine.ask("d key=odd path=/a n=3").await.cost(), "9");
}
