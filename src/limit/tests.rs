//! Each machine against a naive model that remembers every admitted request.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const START: Millis = 1_772_323_200_000;

type History = Vec<(Millis, Micros)>;

fn seeded() -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(7);
    ProptestConfig { cases: 96, rng_seed, failure_persistence: None, ..Default::default() }
}

/// Pauses and amounts.
fn steps(longest_pause: Millis) -> impl Strategy<Value = History> {
    let pause = prop_oneof![Just(0), 0..50i64, 0..longest_pause];
    let amount = prop_oneof![Just(UNIT), 1..12 * UNIT];
    prop::collection::vec((pause, amount), 1..100)
}

/// Replays `steps`, comparing every verdict with `model` and testing every promised wait.
fn agrees(
    steps: History,
    rule: impl Fn(Millis) -> Rule,
    model: impl Fn(&History, Millis, Micros) -> bool,
) {
    let (mut state, mut history, mut now) = (State::Empty, History::new(), START);
    for (pause, amount) in steps {
        now += pause;
        let op = Op::take(amount);
        let verdict = rule(now).check(&state, now, op);
        assert_eq!(verdict == Verdict::Fits, model(&history, now, amount));
        let fits_at = |time| rule(time).check(&state, time, op) == Verdict::Fits;
        match verdict {
            Verdict::Fits => {
                rule(now).apply(&mut state, now, op);
                history.push((now, amount));
            }
            Verdict::Wait(wait) => {
                assert!(fits_at(now + wait) && !fits_at(now + wait - 1));
                let retry_after = ceil_seconds(wait) * SECOND;
                assert!(fits_at(now + retry_after) && !fits_at(now + retry_after - SECOND));
            }
            Verdict::Full | Verdict::TooLarge => assert!(!fits_at(now + 1000 * DAY)),
        }
    }
}

fn sum_since(history: &History, since: Millis) -> Micros {
    history.iter().filter(|(time, _)| *time >= since).map(|(_, amount)| amount).sum()
}

fn hold(distinct: bool, holder: u8, member: u8) -> Rule {
    let (holder, member) = ([holder; 16], [if distinct { member } else { 0 }; 16]);
    Rule::Hold(Hold { limit: 4 * UNIT, lapse: 100, distinct, holder, member })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn bucket(steps in steps(20_000), size in 1..30 * UNIT, rate in 1..50 * UNIT, period in 1..90_000u32) {
        // The definition: no interval holds more than the size plus that interval's refill.
        let model = |history: &History, now: Millis, amount| {
            history.iter().map(|(time, _)| *time).chain([now]).all(|since| {
                let over = i128::from(sum_since(history, since) + amount - size);
                over * i128::from(period) <= i128::from(now - since) * i128::from(rate)
            })
        };
        agrees(steps, |_| Rule::Bucket(Bucket { size, rate, period }), model);
    }

    #[test]
    fn fixed_window(steps in steps(20_000), limit in 1..30 * UNIT, length in 1..90_000i64) {
        let rule = |now| {
            Rule::Window(Period::Every(length).window(limit, now, Anchor::default()))
        };
        agrees(steps, rule, |history, now, amount| sum_since(history, now / length * length) + amount <= limit);
    }

    #[test]
    fn sliding_window(steps in steps(20_000), limit in 1..90 * UNIT, window in 1..90_000i64) {
        let rule = |_| Rule::Sliding(Sliding { limit, window });
        agrees(steps, rule, |history, now, amount| sum_since(history, now - window + 1) + amount <= limit);
    }

    #[test]
    fn allowance(steps in steps(20_000), base in 0..60i64) {
        let (base, ceiling) = (base * UNIT, Ceiling { plus: 20 * UNIT, times: Some(2) });
        let top = (base + 20 * UNIT).min(2 * base);
        let rule = |_| Rule::Allowance(Allowance { base, whole: true, ceiling, trickle: 10_000 });
        agrees(steps, rule, |history, now, amount| {
            let mut used = 0;
            let last_trickle = history.iter().fold(0, |last, (time, taken)| {
                used += taken;
                if used > top { *time } else { last }
            });
            used + amount <= top || (amount <= UNIT && now >= last_trickle + 10_000)
        });
    }

    #[test]
    fn merged_sliding_window_errs_by_under_one_percent(pauses in prop::collection::vec(0..60i64, 900)) {
        let (limit, window) = (300 * UNIT, 10_000);
        let rule = Rule::Sliding(Sliding { limit, window });
        let (mut state, mut history, mut now) = (State::Empty, History::new(), START);
        for pause in pauses {
            now += pause;
            if rule.check(&state, now, Op::take(UNIT)) == Verdict::Fits {
                rule.apply(&mut state, now, Op::take(UNIT));
                history.push((now, UNIT));
                prop_assert!(sum_since(&history, now - window + 1) <= limit);
            } else {
                prop_assert!(sum_since(&history, now - window - window / 100 + 1) >= limit);
            }
        }
        prop_assert!(postcard::to_stdvec(&state).unwrap().len() < 128 * 12);
    }

    #[test]
    fn holds(distinct: bool, steps in prop::collection::vec((0..40i64, 0..6u8, 0..3u8, 0..7u8), 1..100)) {
        let (mut state, mut now) = (State::Empty, START);
        let (mut held, mut seen) = (BTreeMap::<(u8, u8), i64>::new(), [0; 3]);
        for (pause, action, holder, member) in steps {
            now += pause;
            let pair = (holder, if distinct { member } else { 0 });
            held.retain(|(holder, _), count| *count > 0 && seen[*holder as usize] + 100 > now);
            let members: BTreeSet<_> = held.keys().map(|(_, member)| *member).collect();
            let used = if distinct { members.len() as i64 } else { held.values().sum() };
            let rule = hold(distinct, holder, member);
            prop_assert_eq!(rule.read(&state, now).used, used * UNIT);
            let op = match action {
                0 => { held.retain(|key, _| key.0 != holder); Op::ReleaseAll }
                1 => { *held.entry(pair).or_default() -= 1; Op::Release(UNIT) }
                2 => Op::Renew,
                _ => {
                    let fits = used < 4 || (distinct && members.contains(&member));
                    prop_assert_eq!(rule.check(&state, now, Op::take(UNIT)) == Verdict::Fits, fits);
                    if !fits { continue; }
                    *held.entry(pair).or_default() += 1;
                    Op::take(UNIT)
                }
            };
            rule.apply(&mut state, now, op);
            seen[holder as usize] = now;
        }
    }
}

fn timed_rules(now: Millis) -> [Rule; 3] {
    let end = Period::Every(MINUTE).end_after(now, Anchor::default());
    [
        Rule::Bucket(Bucket { size: 5 * UNIT, rate: 5 * UNIT, period: 60_000 }),
        Rule::Window(Window { limit: 5 * UNIT, end, longest: MINUTE }),
        Rule::Sliding(Sliding { limit: 5 * UNIT, window: MINUTE }),
    ]
}

#[test]
fn a_clock_stepping_back_grants_nothing() {
    for (rule, earlier) in timed_rules(START).into_iter().zip(timed_rules(START - HOUR)) {
        let mut state = State::Empty;
        rule.apply(&mut state, START, Op::take(4 * UNIT));
        earlier.apply(&mut state, START - HOUR, Op::take(UNIT));
        assert_ne!(earlier.check(&state, START - HOUR, Op::take(UNIT)), Verdict::Fits);
        assert_eq!(rule.read(&state, START).used, 5 * UNIT);
    }
}

#[test]
fn a_refund_never_takes_use_below_zero() {
    for rule in timed_rules(START) {
        let mut state = State::Empty;
        let stamp = rule.apply(&mut state, START, Op::take(UNIT));
        rule.apply(&mut state, START, Op::Refund { amount: 9 * UNIT, stamp });
        assert_eq!(rule.read(&state, START).remaining(), 5 * UNIT);
        assert_eq!(state.expires(), 0);
    }
}

#[test]
fn a_refund_goes_only_to_the_window_that_was_charged() {
    let later = START + MINUTE;
    for (rule, next) in timed_rules(START).into_iter().zip(timed_rules(later)) {
        let mut state = State::Empty;
        let stamp = rule.apply(&mut state, START, Op::take(UNIT));
        next.apply(&mut state, later, Op::take(3 * UNIT));
        next.apply(&mut state, later, Op::Refund { amount: UNIT, stamp });
        assert_eq!(next.read(&state, later).used, 3 * UNIT);
    }
}

#[test]
fn a_bucket_refunds_only_what_time_has_not() {
    let ([bucket, ..], mut state) = (timed_rules(START), State::Empty);
    let (stamp, later) = (bucket.apply(&mut state, START, Op::take(5 * UNIT)), START + 36 * SECOND);
    bucket.apply(&mut state, later, Op::take(3 * UNIT));
    bucket.apply(&mut state, later, Op::Refund { amount: 5 * UNIT, stamp });
    assert_eq!(bucket.read(&state, later).used, 3 * UNIT);
}

#[test]
fn the_largest_amounts_saturate() {
    for rule in timed_rules(START) {
        let mut state = State::Empty;
        assert_eq!(rule.check(&state, START, Op::take(Micros::MAX)), Verdict::TooLarge);
        rule.apply(&mut state, START, Op::take(Micros::MAX));
        rule.apply(&mut state, START + 1, Op::take(Micros::MAX));
        assert_eq!(rule.read(&state, START + 1).remaining(), 0);
    }
}

#[test]
fn state_stays_small() {
    assert_eq!([size_of::<State>(), size_of::<Option<State>>()], [32; 2]);
}
