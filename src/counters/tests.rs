//! One suite for every back end of the counters, and a differential test of Redis against memory.

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

use super::*;
use crate::backend::testing::{Redis, TestBackend};
use crate::digest::Digest;
use crate::limit::*;
use crate::store::StoreError;

/// 2026-03-01T00:00:00Z
pub const NOW: Millis = 1_772_323_200_000;

fn key(name: &str) -> Key {
    Key(Digest::of(name.as_bytes()))
}

/// One rule of each kind, each with room for `size`.
pub fn rules(size: Micros) -> [Rule; 5] {
    [
        Rule::Bucket(Bucket {
            size,
            rate: size,
            period: 60_000,
        }),
        Rule::Window(Window {
            limit: size,
            end: NOW + MINUTE,
            longest: MINUTE,
        }),
        Rule::Sliding(Sliding {
            limit: size,
            window: MINUTE,
        }),
        Rule::Allowance(Allowance {
            base: size,
            whole: true,
            ceiling: Ceiling::THE_LIMIT,
            trickle: 0,
        }),
        Rule::Hold(Hold {
            limit: size,
            lapse: MINUTE,
            distinct: false,
            holder: [1; 16],
            member: [0; 16],
        }),
    ]
}

/// A charge to each kind of limit, each under a key of its own.
pub fn batch(name: &str, size: i64, op: Op) -> Vec<Charge> {
    let charge =
        |(rule, index)| Charge::new(key(&format!("{name}{index}")), rule, op, Mode::Enforce);
    rules(size * UNIT)
        .into_iter()
        .zip(0..)
        .map(charge)
        .collect()
}

/// The use of each of the limits that [`batch`] charges under `name`, in units.
pub async fn used(store: &Counters, name: &str) -> Vec<i64> {
    let mut charges = batch(name, 1, Op::Read);
    store
        .apply(&mut charges, NOW, Purpose::Decision)
        .await
        .unwrap();
    charges
        .iter()
        .map(|charge| charge.result.reading.used / UNIT)
        .collect()
}

async fn a_batch_applies_whole_or_not_at_all(store: &Counters) {
    for refuser in 0..5 {
        let mut charges = batch("whole", 10, Op::take(3 * UNIT));
        charges[refuser].rule = rules(2 * UNIT)[refuser];
        assert_eq!(
            store.apply(&mut charges, NOW, Purpose::Decision).await,
            Ok(false)
        );
        assert!(
            charges
                .iter()
                .zip(0..)
                .all(|(charge, index)| charge.refuses() == (index == refuser))
        );
        assert!(charges.iter().all(|charge| charge.result.reading.used == 0));
    }
    assert_eq!(used(store, "whole").await, [0; 5]);
    assert_eq!(
        store
            .apply(
                &mut batch("whole", 10, Op::take(3 * UNIT)),
                NOW,
                Purpose::Decision
            )
            .await,
        Ok(true)
    );
    assert_eq!(used(store, "whole").await, [3; 5]);
}

/// A balance whose periods are a minute long, as a request in the `period`th sees it.
fn balance(period: i64, (limit, rollover): (i64, i64)) -> Rule {
    Rule::Balance(Balance {
        limit: limit * UNIT,
        end: NOW + (period + 1) * MINUTE,
        length: MINUTE,
        rollover: rollover * UNIT,
        overage: 0,
        top_up_until: NEVER,
    })
}

async fn past_periods_carry_at_the_tier_last_seen(store: &Counters) {
    let starter = (1000, 1000);
    let team = (10_000, 10_000);
    // The first tier and what it draws, the next tier and its first period, and what is carried.
    let cases = [
        (starter, 1000, team, 1, 0),
        (starter, 400, team, 1, 600),
        (starter, 1000, team, 2, 1000),
        (starter, 400, team, 7, 1000),
        (team, 9700, starter, 1, 300),
        (team, 10_000, starter, 2, 1000),
        ((1000, 3000), 400, team, 2, 1600),
        ((1000, 3000), 400, team, 9, 3000),
        ((1000, 5000), 1000, (10_000, 5000), 4, 3000),
        ((1000, 0), 1, team, 3, 0),
        (starter, 1, (1000, 5000), 4, 1000),
        (team, 1, (10_000, 0), 4, 0),
    ];
    for (case, (first, drawn, next, period, carried)) in cases.into_iter().enumerate() {
        let remaining_after = async |period, tier, op| {
            let key = key(&format!("rollover{case}"));
            let mut charges = [Charge::new(key, balance(period, tier), op, Mode::Enforce)];
            let now = NOW + period * MINUTE;
            let applied = store.apply(&mut charges, now, Purpose::Decision).await;
            assert_eq!(applied, Ok(true));
            charges[0].result.reading.remaining() / UNIT
        };
        remaining_after(0, first, Op::take(drawn * UNIT)).await;
        // Neither a top-up nor a look-up changes the tier last seen.
        remaining_after(0, (1, 1), Op::Grant(5 * UNIT)).await;
        remaining_after(period, (2, 2), Op::Read).await;
        let (allocation, _) = next;
        let expected = allocation + carried + 5;
        assert_eq!(
            remaining_after(period, next, Op::Read).await,
            expected,
            "{case}"
        );
        assert_eq!(
            remaining_after(period, next, Op::take(UNIT)).await,
            expected - 1,
            "{case}"
        );
    }
}

async fn a_dry_run_answers_and_changes_nothing(store: &Counters) {
    let mut charges = batch("dry", 10, Op::take(4 * UNIT));
    assert_eq!(
        store.apply(&mut charges, NOW, Purpose::DryRun).await,
        Ok(true)
    );
    assert!(
        charges
            .iter()
            .all(|charge| charge.result.reading.remaining() == 6 * UNIT)
    );
    assert_eq!(used(store, "dry").await, [0; 5]);
}

async fn shadow_and_forced_charges_never_refuse(store: &Counters) {
    for (mode, name, expected) in [(Mode::Shadow, "shadow", 0), (Mode::Force, "force", 3)] {
        let mut charges = batch(name, 2, Op::take(3 * UNIT));
        for charge in &mut charges {
            charge.mode = mode;
        }
        assert_eq!(
            store.apply(&mut charges, NOW, Purpose::Decision).await,
            Ok(true)
        );
        assert!(charges.iter().all(|charge| !charge.fits()));
        assert_eq!(used(store, name).await, [expected; 5]);
    }
}

async fn a_mark_lets_one_batch_through(store: &Counters) {
    for admitted in [true, false] {
        let mut charges = batch("once", 10, Op::take(UNIT));
        charges.push(Charge::new(
            key("mark"),
            Rule::Once(Once { until: NOW + 1 }),
            Op::take(UNIT),
            Mode::Enforce,
        ));
        assert_eq!(
            store.apply(&mut charges, NOW, Purpose::Decision).await,
            Ok(admitted)
        );
    }
    assert_eq!(used(store, "once").await, [1; 5]);
}

async fn concurrent_batches_admit_exactly_the_limit(store: &Counters) {
    let call = |_| async {
        let mut charges = batch("race", 1000, Op::take(UNIT));
        charges[4].rule = rules(50 * UNIT)[4];
        store
            .apply(&mut charges, NOW, Purpose::Decision)
            .await
            .unwrap()
    };
    let answers = futures_util::future::join_all((0..200).map(call)).await;
    assert_eq!(answers.into_iter().filter(|admitted| *admitted).count(), 50);
    assert_eq!(used(store, "race").await, [50; 5]);
}

#[tokio::test]
async fn every_store_passes_the_suite() {
    for backend in TestBackend::all() {
        let store = backend.open("suite").await.counters;
        a_batch_applies_whole_or_not_at_all(&store).await;
        a_dry_run_answers_and_changes_nothing(&store).await;
        past_periods_carry_at_the_tier_last_seen(&store).await;
        shadow_and_forced_charges_never_refuse(&store).await;
        a_mark_lets_one_batch_through(&store).await;
        concurrent_batches_admit_exactly_the_limit(&store).await;
        if let TestBackend::Redis(nodes) = &backend {
            assert!(
                nodes.iter().all(|node| node.keys().len() > 1),
                "one node holds every key"
            );
        }
    }
}

#[tokio::test]
async fn redis_keys_expire_unless_they_are_for_life() {
    let backend = TestBackend::Redis(vec![Redis::start("")]);
    let store = backend.open("ttl").await.counters;
    store
        .apply(&mut batch("k", 10, Op::take(UNIT)), NOW, Purpose::Decision)
        .await
        .unwrap();
    let TestBackend::Redis(nodes) = &backend else {
        unreachable!()
    };
    let lasting = nodes[0]
        .keys()
        .into_iter()
        .filter(|key| nodes[0].run(&format!("PTTL {key}")).starts_with(":-1"));
    // The allowance, and the format version. The key with the call's reply is among the others.
    assert_eq!((lasting.count(), nodes[0].keys().len()), (2, 7));
}

/// A random charge to one of a few keys, sized for `scale`. Its rule changes from call to call,
/// as it does with tiers and reloads.
fn any_charge(now: Millis, scale: Micros, refund_tag: Millis) -> impl Strategy<Value = Charge> {
    let size = || prop_oneof![9 => 0..=30 * scale, 1 => Just(UNLIMITED)];
    let amount = || prop_oneof![Just(UNIT), 0..=scale / 8, 0..=6 * scale];
    let ceiling =
        (size(), prop::option::of(1..4i64)).prop_map(|(plus, times)| Ceiling { plus, times });
    // The number beside each rule picks its key, so that a key keeps one kind of state.
    let rule = prop_oneof![
        (
            size(),
            size(),
            prop_oneof![Just(60_000), 1..2_600_000_000u32]
        )
            .prop_map(|(size, rate, period)| (0, Rule::Bucket(Bucket { size, rate, period }))),
        size().prop_map(move |limit| (
            1,
            Rule::Window(Window {
                limit,
                end: (now / 9000 + 1) * 9000,
                longest: 9000
            })
        )),
        (size(), prop_oneof![Just(3000), Just(5000)])
            .prop_map(|(limit, window)| (2, Rule::Sliding(Sliding { limit, window }))),
        (
            size(),
            any::<bool>(),
            ceiling,
            prop_oneof![Just(0), Just(2000)]
        )
            .prop_map(|(base, whole, ceiling, trickle)| (
                3,
                Rule::Allowance(Allowance {
                    base,
                    whole,
                    ceiling,
                    trickle
                })
            )),
        (size(), any::<bool>(), 0..3u8, 0..5u8).prop_map(|(limit, distinct, holder, member)| {
            let limit = if distinct { 3 * UNIT } else { limit };
            let member = if distinct { [member; 16] } else { [0; 16] };
            (
                4 + u8::from(distinct),
                Rule::Hold(Hold {
                    limit,
                    lapse: 4000,
                    distinct,
                    holder: [holder; 16],
                    member,
                }),
            )
        }),
        (
            size(),
            prop_oneof![Just(0), 0..=30 * scale],
            prop_oneof![Just(0), size()],
            1..20_000i64
        )
            .prop_map(move |(limit, rollover, overage, life)| {
                let end = (now / 9000 + 1) * 9000;
                let top_up_until = now + life;
                (
                    7,
                    Rule::Balance(Balance {
                        limit,
                        end,
                        length: 9000,
                        rollover,
                        overage,
                        top_up_until,
                    }),
                )
            }),
        (UNIT..8 * scale).prop_map(|limit| {
            (
                8,
                Rule::Ban(Ban {
                    limit,
                    window: 4000,
                    memory: 6000,
                    ladder: [1, 2, 3, 3, 3, 3, 3, 4],
                }),
            )
        }),
        Just((6, Rule::Once(Once { until: now + 3000 }))),
    ];
    let op = prop_oneof![
        20 => amount().prop_map(Op::take),
        3 => amount().prop_map(|amount| Op::Take { amount, need: 1 }),
        4 => amount().prop_map(move |amount| Op::Refund { amount, refund_tag }),
        2 => amount().prop_map(Op::Release),
        2 => amount().prop_map(Op::Grant),
        3 => prop::sample::select(vec![Op::Read, Op::ReleaseAll, Op::Renew, Op::Reset]),
    ];
    let mode =
        prop_oneof![6 => Just(Mode::Enforce), 1 => Just(Mode::Shadow), 1 => Just(Mode::Force)];
    (rule, op, mode).prop_map(move |((kind, rule), op, mode)| {
        Charge::new(key(&format!("{scale} {kind}")), rule, op, mode)
    })
}

/// Gives each store the other's counters, by export and import.
fn swap_counters(stores: [&Counters; 2], now: Millis) {
    let exported = stores.map(|store| {
        let mut all = Vec::new();
        let collect = |some| {
            all.extend(some);
            Ok::<_, StoreError>(())
        };
        store.export(now, collect).unwrap();
        all
    });
    assert_eq!(exported[0].len(), exported[1].len());
    for (store, counters) in stores.into_iter().rev().zip(exported) {
        store.import(counters, now).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn counters_too_large_for_millionths_move_between_stores() {
    let backend = TestBackend::Redis(vec![Redis::start("")]);
    let memory = TestBackend::Memory.open("").await.counters;
    let redis = backend.open("large").await.counters;
    let large = |op| {
        let charges = batch("k", 8_000_000_000_000, op).into_iter();
        charges
            .map(|charge| Charge {
                is_whole: true,
                ..charge
            })
            .collect::<Vec<_>>()
    };
    for (store, units) in [(&memory, 7_000_000_000_001), (&redis, 6_000_000_000_003)] {
        assert_eq!(
            store
                .apply(&mut large(Op::take(units * UNIT)), NOW, Purpose::Decision)
                .await,
            Ok(true)
        );
    }
    tokio::task::block_in_place(|| swap_counters([&memory, &redis], NOW));
    for (store, units) in [(&memory, 6_000_000_000_003), (&redis, 7_000_000_000_001)] {
        let mut charges = large(Op::Read);
        store
            .apply(&mut charges, NOW, Purpose::Decision)
            .await
            .unwrap();
        assert!(
            charges
                .iter()
                .all(|own| own.result.reading.used == units * UNIT),
            "{charges:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn redis_answers_as_memory_does() {
    let backend = TestBackend::Redis(vec![Redis::start("")]);
    let memory = TestBackend::Memory.open("").await.counters;
    let redis = backend.open("differential").await.counters;
    let mut runner = TestRunner::deterministic();
    let mut now = NOW;
    let mut refund_tag = 0;
    let busy = Rule::Sliding(Sliding {
        limit: 400 * UNIT,
        window: MINUTE,
    });
    // The larger scale takes a bucket's products far past 2^53.
    for (step, scale) in [UNIT, 20_000_000 * UNIT]
        .into_iter()
        .flat_map(|scale| (0..5000).map(move |step| (step, scale)))
    {
        now += prop_oneof![Just(0), 0..40i64, -100..400i64]
            .new_tree(&mut runner)
            .unwrap()
            .current();
        // Now and then the clock is far ahead for a few steps.
        now += HOUR * (i64::from(step % 500 == 490) - i64::from(step % 500 == 499));
        let mut charges = prop::collection::vec(any_charge(now, scale, refund_tag), 1..4)
            .new_tree(&mut runner)
            .unwrap()
            .current();
        // A batch may not enforce two charges on one key, so only forced ones are left to repeat.
        charges.sort_by_key(|charge| charge.key);
        charges.dedup_by(|a, b| a.key == b.key && (a.mode, b.mode) != (Mode::Force, Mode::Force));
        // Enough entries to make a sliding window merge them.
        charges.push(Charge::new(key("busy"), busy, Op::take(UNIT), Mode::Shadow));
        let purpose = if step % 17 == 0 && charges.len() == 2 {
            Purpose::DryRun
        } else {
            Purpose::Decision
        };
        let mut twin = charges.clone();
        let answers = (
            memory.apply(&mut charges, now, purpose).await,
            redis.apply(&mut twin, now, purpose).await,
        );
        assert_eq!(answers.0, answers.1, "step {step} at {now}: {charges:#?}");
        for (charge, twin) in charges.iter().zip(&twin) {
            let is_take = matches!(charge.op, Op::Take { amount: 1.., .. });
            let seen = |c: &Charge| {
                (
                    c.result.verdict,
                    c.result.reading,
                    c.result.overage,
                    is_take.then_some(c.result.refund_tag),
                )
            };
            assert_eq!(
                seen(charge),
                seen(twin),
                "step {step} at {now}: {charge:#?}"
            );
        }
        refund_tag = charges[0].result.refund_tag;
        if step % 37 == 0 {
            tokio::task::block_in_place(|| swap_counters([&memory, &redis], now));
        }
    }
}
