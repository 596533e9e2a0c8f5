//! Each machine against a naive model that remembers every admitted request.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const START: Millis = 1_772_323_200_000;

/// The time and amount of every admitted request.
type History = Vec<(Millis, Micros)>;

/// A request for `amount`, made `pause` after the one before.
#[derive(Debug)]
struct Step {
    pause: Millis,
    amount: Micros,
}

/// Makes every run try the same cases.
fn seeded() -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(7);
    ProptestConfig {
        cases: 96,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}

/// Generates requests, many of them at the same instant or close together.
fn steps(longest_pause: Millis) -> impl Strategy<Value = Vec<Step>> {
    let pause = prop_oneof![Just(0), 0..50i64, 0..longest_pause];
    let amount = prop_oneof![Just(UNIT), 1..12 * UNIT];
    let step = (pause, amount).prop_map(|(pause, amount)| Step { pause, amount });
    prop::collection::vec(step, 1..100)
}

/// Replays `steps`, comparing every verdict with `model` and testing every promised wait.
fn agrees(
    steps: Vec<Step>,
    rule: impl Fn(Millis) -> Rule,
    model: impl Fn(&History, Millis, Micros) -> bool,
) {
    let mut state = State::Empty;
    let mut history = History::new();
    let mut now = START;
    for Step { pause, amount } in steps {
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
    history
        .iter()
        .filter(|(time, _)| *time >= since)
        .map(|(_, amount)| amount)
        .sum()
}

fn hold(distinct: bool, holder: u8, member: u8) -> Rule {
    let holder = [holder; 16];
    let member = [if distinct { member } else { 0 }; 16];
    Rule::Hold(Hold {
        limit: 4 * UNIT,
        lapse: 100,
        distinct,
        holder,
        member,
    })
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
        let base = base * UNIT;
        let ceiling = Ceiling { plus: 20 * UNIT, times: Some(2) };
        let top = (base + 20 * UNIT).min(2 * base);
        let rule = |_| Rule::Allowance(Allowance { base, whole: true, ceiling, trickle: 10_000 });
        agrees(steps, rule, |history, now, amount| {
            let mut used = 0;
            let mut last_trickle = 0;
            for (time, taken) in history {
                used += taken;
                if used > top {
                    last_trickle = *time;
                }
            }
            used + amount <= top || (amount <= UNIT && now >= last_trickle + 10_000)
        });
    }

    #[test]
    fn merged_sliding_window_errs_by_under_one_percent(pauses in prop::collection::vec(0..60i64, 900)) {
        let limit = 300 * UNIT;
        let window = 10_000;
        let rule = Rule::Sliding(Sliding { limit, window });
        let mut state = State::Empty;
        let mut history = History::new();
        let mut now = START;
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
        let mut state = State::Empty;
        let mut now = START;
        let mut held = BTreeMap::<(u8, u8), i64>::new();
        let mut seen = [0; 3];
        for (pause, action, holder, member) in steps {
            now += pause;
            let pair = (holder, if distinct { member } else { 0 });
            held.retain(|(holder, _), count| *count > 0 && seen[*holder as usize] + 100 > now);
            let members: BTreeSet<_> = held.keys().map(|(_, member)| *member).collect();
            let used = if distinct { members.len() as i64 } else { held.values().sum() };
            let rule = hold(distinct, holder, member);
            prop_assert_eq!(rule.read(&state, now).used, used * UNIT);
            let op = match action {
                0 => {
                    held.retain(|(other, _), _| *other != holder);
                    Op::ReleaseAll
                }
                1 => {
                    *held.entry(pair).or_default() -= 1;
                    Op::Release(UNIT)
                }
                2 => Op::Renew,
                _ => {
                    let fits = used < 4 || (distinct && members.contains(&member));
                    prop_assert_eq!(rule.check(&state, now, Op::take(UNIT)) == Verdict::Fits, fits);
                    if !fits {
                        continue;
                    }
                    *held.entry(pair).or_default() += 1;
                    Op::take(UNIT)
                }
            };
            rule.apply(&mut state, now, op);
            seen[holder as usize] = now;
        }
    }
}

/// A balance as a heap of single credits, each of which remembers where it came from.
#[derive(Default)]
struct Purse {
    period: i64,
    own: i64,
    /// The expiry of each credit.
    top_ups: Vec<Millis>,
    overage: i64,
}

/// Where one credit came from: the allocation or overage of a period, or a top-up with its expiry.
#[derive(Clone, Copy)]
enum Credit {
    Own(i64),
    TopUp(Millis),
    Overage(i64),
}

impl Purse {
    fn remaining(&self) -> i64 {
        self.own + self.top_ups.len() as i64
    }

    fn draw(&mut self) -> Credit {
        self.top_ups.sort_unstable();
        if self.own > 0 {
            self.own -= 1;
            Credit::Own(self.period)
        } else if self.top_ups.is_empty() {
            self.overage += 1;
            Credit::Overage(self.period)
        } else {
            Credit::TopUp(self.top_ups.remove(0))
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn balance(
        limit in 0..20i64,
        rollover in 0..50i64,
        overage in 0..15i64,
        steps in prop::collection::vec((prop_oneof![9 => 0..200i64, 1 => 0..4000i64], 0..6u8, 1..12i64), 1..60),
    ) {
        let rule = |now: Millis, life: i64| Rule::Balance(Balance {
            limit: limit * UNIT,
            end: (now / 1000 + 1) * 1000,
            length: 1000,
            rollover: rollover * UNIT,
            overage: overage * UNIT,
            top_up_until: now + life,
        });
        let mut state = State::Empty;
        let mut now = START;
        let mut receipts = Vec::<(Millis, Vec<Credit>)>::new();
        let mut purse = Purse { period: now / 1000, own: limit, ..Purse::default() };
        let mut carried = 0;
        rule(now, 0).apply(&mut state, now, Op::take(0));
        for (pause, action, count) in steps {
            now += pause;
            while purse.period < now / 1000 {
                carried = purse.own.min(rollover);
                purse.period += 1;
                purse.own = limit + carried;
                purse.overage = 0;
            }
            let rule = rule(now, 300 * count);
            let mut billed = 0;
            purse.top_ups.retain(|until| *until > now);
            let op = match action {
                0 => {
                    purse.top_ups.extend(vec![now + 300 * count; count as usize]);
                    Op::Grant(count * UNIT)
                }
                1 | 2 if !receipts.is_empty() => {
                    let (refund_tag, credits) = receipts.remove(count as usize % receipts.len());
                    let back = &credits[credits.len().saturating_sub(count as usize)..];
                    for credit in back {
                        match *credit {
                            Credit::Own(period) if period == purse.period => purse.own += 1,
                            Credit::Own(_) if carried < rollover => {
                                purse.own += 1;
                                carried += 1;
                            }
                            Credit::TopUp(until) if until > now => purse.top_ups.push(until),
                            Credit::Overage(period) => {
                                if period == purse.period {
                                    purse.overage -= 1;
                                }
                                billed -= 1;
                            }
                            _ => {}
                        }
                    }
                    // Without rollover an idle balance is forgotten, and its receipts with it.
                    if state.expires() <= now {
                        continue;
                    }
                    Op::Refund { amount: back.len() as i64 * UNIT, refund_tag }
                }
                _ => {
                    let fits = count <= purse.remaining() + overage - purse.overage;
                    prop_assert_eq!(rule.check(&state, now, Op::take(count * UNIT)) == Verdict::Fits, fits);
                    if !fits {
                        continue;
                    }
                    billed = (count - purse.remaining()).max(0);
                    Op::take(count * UNIT)
                }
            };
            if state.expires() <= now {
                receipts.clear();
            }
            prop_assert_eq!(rule.overage_change(&state, now, op), billed * UNIT);
            let refund_tag = rule.apply(&mut state, now, op);
            if op.taken() > 0 {
                receipts.push((refund_tag, (0..count).map(|_| purse.draw()).collect()));
            }
            let reading = rule.read(&state, now);
            prop_assert_eq!((reading.remaining(), reading.overage), (purse.remaining() * UNIT, purse.overage * UNIT));
        }
    }

    #[test]
    fn ban(limit in 1..5usize, pauses in prop::collection::vec(prop_oneof![0..900i64, 0..9000i64], 1..200)) {
        let ladder = [1, 2, 5, 5, 5, 5, 5, 5];
        let rule = Rule::Ban(Ban { limit: limit as i64 * UNIT, window: 3000, memory: 7000, ladder });
        let mut state = State::Empty;
        let mut now = START;
        let mut strikes = Vec::new();
        let mut ends = Vec::<Millis>::new();
        for pause in pauses {
            now += pause;
            let wait = ends.last().map(|end| end - now).filter(|wait| *wait > 0);
            prop_assert_eq!(rule.check(&state, now, Op::take(0)), wait.map_or(Verdict::Fits, Verdict::Wait));
            prop_assert_eq!(rule.read(&state, now).remaining() == 0, wait.is_some());
            rule.apply(&mut state, now, Op::take(UNIT));
            if wait.is_none() {
                strikes.push(now);
            }
            if strikes.iter().filter(|time| **time > now - 3000).count() >= limit {
                if ends.last().is_some_and(|end| end + 7000 <= now) {
                    ends.clear();
                }
                ends.push(now + [1000, 2000, 5000][ends.len().min(2)]);
                strikes.clear();
            }
        }
    }
}

/// Returns a bucket, a fixed window and a sliding window, each of five a minute.
fn timed_rules(now: Millis) -> [Rule; 3] {
    let end = Period::Every(MINUTE).end_after(now, Anchor::default());
    [
        Rule::Bucket(Bucket {
            size: 5 * UNIT,
            rate: 5 * UNIT,
            period: 60_000,
        }),
        Rule::Window(Window {
            limit: 5 * UNIT,
            end,
            longest: MINUTE,
        }),
        Rule::Sliding(Sliding {
            limit: 5 * UNIT,
            window: MINUTE,
        }),
    ]
}

#[test]
fn a_clock_stepping_back_grants_nothing() {
    for (rule, earlier) in timed_rules(START)
        .into_iter()
        .zip(timed_rules(START - HOUR))
    {
        let mut state = State::Empty;
        rule.apply(&mut state, START, Op::take(4 * UNIT));
        earlier.apply(&mut state, START - HOUR, Op::take(UNIT));
        assert_ne!(
            earlier.check(&state, START - HOUR, Op::take(UNIT)),
            Verdict::Fits
        );
        assert_eq!(rule.read(&state, START).used, 5 * UNIT);
    }
}

#[test]
fn a_refund_never_takes_use_below_zero() {
    for rule in timed_rules(START) {
        let mut state = State::Empty;
        let refund_tag = rule.apply(&mut state, START, Op::take(UNIT));
        rule.apply(
            &mut state,
            START,
            Op::Refund {
                amount: 9 * UNIT,
                refund_tag,
            },
        );
        assert_eq!(rule.read(&state, START).remaining(), 5 * UNIT);
        assert_eq!(state.expires(), 0);
    }
}

#[test]
fn a_refund_goes_only_to_the_window_that_was_charged() {
    let later = START + MINUTE;
    for (rule, next) in timed_rules(START).into_iter().zip(timed_rules(later)) {
        let mut state = State::Empty;
        let refund_tag = rule.apply(&mut state, START, Op::take(UNIT));
        next.apply(&mut state, later, Op::take(3 * UNIT));
        next.apply(
            &mut state,
            later,
            Op::Refund {
                amount: UNIT,
                refund_tag,
            },
        );
        assert_eq!(next.read(&state, later).used, 3 * UNIT);
    }
}

#[test]
fn a_bucket_refunds_only_what_time_has_not() {
    let [bucket, ..] = timed_rules(START);
    let mut state = State::Empty;
    let refund_tag = bucket.apply(&mut state, START, Op::take(5 * UNIT));
    let later = START + 36 * SECOND;
    bucket.apply(&mut state, later, Op::take(3 * UNIT));
    bucket.apply(
        &mut state,
        later,
        Op::Refund {
            amount: 5 * UNIT,
            refund_tag,
        },
    );
    assert_eq!(bucket.read(&state, later).used, 3 * UNIT);
}

#[test]
fn the_largest_amounts_saturate() {
    for rule in timed_rules(START) {
        let mut state = State::Empty;
        assert_eq!(
            rule.check(&state, START, Op::take(Micros::MAX)),
            Verdict::TooLarge
        );
        rule.apply(&mut state, START, Op::take(Micros::MAX));
        rule.apply(&mut state, START + 1, Op::take(Micros::MAX));
        assert_eq!(rule.read(&state, START + 1).remaining(), 0);
    }
}

#[test]
fn state_stays_small() {
    assert_eq!([size_of::<State>(), size_of::<Option<State>>()], [32; 2]);
}

#[test]
fn a_balance_from_release_0_2_carries_at_its_likely_cap() {
    use super::fields::Field::{List, Number};

    // An allocation of 1,000, all used, and no note of its cap.
    let mut list = vec![Number(NEVER), Number(START), List(vec![]), List(vec![])];
    list.extend([1000 * UNIT, 0, 1000 * UNIT, 0, 0, 1000 * UNIT].map(Number));
    let fields = super::fields::Fields {
        list,
        in_whole_units: false,
    };
    let state = State::from_fields(fields).unwrap();
    let three_idle_periods_later = START + 3 * MINUTE;
    for (limit, rollover, carried) in [
        (10_000, 10_000, 1000),
        (10_000, 2500, 2500),
        (1000, 5000, 3000),
    ] {
        let rule = Rule::Balance(Balance {
            limit: limit * UNIT,
            end: three_idle_periods_later + MINUTE,
            length: MINUTE,
            rollover: rollover * UNIT,
            overage: 0,
            top_up_until: NEVER,
        });
        let reading = rule.read(&state, three_idle_periods_later);
        assert_eq!(reading.remaining(), (limit + carried) * UNIT);
    }
}
