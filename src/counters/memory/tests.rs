//! The counters in memory: locking, running out of room, and the table inside a shard.

use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::counters::Mode;
use crate::digest::Digest;
use crate::limit::{MINUTE, Op, Rule, UNIT, Window};

const SEED: u64 = 0x9e37_79b9_7f4a_7c15;

/// Takes one unit from a window that closes at `end`, under the key numbered `name`.
fn charge(name: usize, limit: i64, end: Millis) -> Charge {
    let rule = Rule::Window(Window {
        limit: limit * UNIT,
        end,
        longest: end,
    });
    Charge::new(
        Key(Digest::of(&name.to_le_bytes())),
        rule,
        Op::take(UNIT),
        Mode::Enforce,
    )
}

fn caps(keys: usize) -> Caps {
    Caps {
        keys,
        marks: usize::MAX,
    }
}

fn sweep_all(store: &MemoryCounters, now: Millis) {
    for shard in 0..SHARDS {
        store.sweep(shard, now);
    }
}

#[test]
fn threads_locking_shards_in_any_order_admit_exactly_the_limit() {
    let store = MemoryCounters::new(caps(100), SEED, false);
    let work = |thread: usize| {
        let mut charges: Vec<_> = (0..6)
            .map(|key| charge(key, 1000 + key as i64, MINUTE))
            .collect();
        // Threads name the keys in different orders, which would deadlock if shards were locked in
        // that order.
        charges.rotate_left(thread % 6);
        (0..500)
            .filter(|_| store.apply_now(&mut charges, 0, Purpose::Decision).unwrap())
            .count()
    };
    let admitted: usize = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..16)
            .map(|thread| scope.spawn(move || work(thread)))
            .collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .sum()
    });
    assert_eq!(admitted, 1000);
    // The refused batches took nothing, even from a key that had room.
    let mut roomiest = [charge(5, 1005, MINUTE)];
    store
        .apply_now(&mut roomiest, 0, Purpose::Decision)
        .unwrap();
    assert_eq!(roomiest[0].result.reading.used, 1001 * UNIT);
}

#[test]
fn a_full_store_refuses_new_keys_and_keeps_live_ones() {
    let store = MemoryCounters::new(caps(2), SEED, false);
    let apply =
        |key, now, purpose| store.apply_now(&mut [charge(key, 1, now + MINUTE)], now, purpose);
    assert_eq!(apply(0, 0, Purpose::Decision), Ok(true));
    assert_eq!(apply(1, 0, Purpose::Auxiliary), Err(StoreError::Full));
    assert_eq!(apply(1, 0, Purpose::Decision), Ok(true));
    assert_eq!(apply(2, 0, Purpose::Decision), Err(StoreError::Full));
    sweep_all(&store, MINUTE - 1);
    assert_eq!(apply(0, 0, Purpose::Decision), Ok(false));
    assert_eq!(apply(3, 0, Purpose::Settlement), Ok(true));
    sweep_all(&store, MINUTE + GRACE);
    assert_eq!(store.len(), 0);
    assert_eq!(apply(2, 2 * MINUTE, Purpose::Decision), Ok(true));
}

#[test]
fn a_sweep_keeps_every_live_key_findable() {
    // With this seed every key lands in one shard, which grows many times and then shrinks.
    let store = MemoryCounters::new(caps(usize::MAX), 1, false);
    let end = |key: usize| {
        if key.is_multiple_of(3) {
            9 * MINUTE
        } else {
            MINUTE
        }
    };
    for key in 0..3000 {
        store
            .apply_now(&mut [charge(key, 1, end(key))], 0, Purpose::Decision)
            .unwrap();
    }
    sweep_all(&store, 2 * MINUTE);
    assert_eq!(store.len(), 1000);
    for key in 0..3000 {
        let admitted = store.apply_now(
            &mut [charge(key, 1, 9 * MINUTE)],
            2 * MINUTE,
            Purpose::DryRun,
        );
        assert_eq!(admitted, Ok(!key.is_multiple_of(3)));
    }
}

#[test]
fn a_shard_keeps_states_and_unsaved_marks_as_it_grows_and_shrinks() {
    let mut random = fastrand::Rng::with_seed(1);
    // A small table is the likeliest to wrap round its end.
    for most in [3, 10, 40, 700] {
        let mut shard = Shard::new(true);
        // For each key, when it expires and whether it is unsaved.
        let mut model = BTreeMap::<Key, (Millis, bool)>::new();
        for now in (0..300).map(|round| round * 10) {
            for _ in 0..random.usize(..most) {
                let Charge { key, rule, op, .. } =
                    charge(random.usize(..4 * most), 9, now + random.i64(1..40));
                let found = shard.find(key).map(|(at, _)| at);
                assert_eq!(found.is_some(), model.contains_key(&key));
                let at = found.unwrap_or_else(|| shard.insert(key, State::Empty));
                let state = shard.state_mut(at).unwrap();
                rule.apply(state, now, op);
                model.insert(key, (state.expires(), true));
            }
            if random.bool() {
                let all = random.u8(..4) == 0;
                let mut saved = BTreeSet::new();
                assert_eq!(
                    shard.unsaved_count(),
                    model.values().filter(|own| own.1).count()
                );
                shard.save(all, |(key, _)| assert!(saved.insert(*key)));
                let due = model
                    .iter()
                    .filter(|(_, own)| all || own.1)
                    .map(|(key, _)| *key);
                assert_eq!(saved, due.collect());
                for (_, is_unsaved) in model.values_mut() {
                    *is_unsaved = false;
                }
            }
            let time = now + if random.u8(..20) == 0 { 99 } else { 0 };
            shard.sweep(0..usize::MAX, time, |_| {});
            shard.shrink();
            model.retain(|_, (expires, is_unsaved)| *is_unsaved || *expires > time);
            assert_eq!(shard.len(), model.len());
            assert!(shard.slots() <= 16 + 3 * shard.len());
            for (key, (expires, _)) in &model {
                assert_eq!(shard.find(*key).unwrap().1.expires(), *expires);
            }
        }
    }
}

#[test]
fn a_batch_finds_its_keys_after_one_of_them_has_made_the_table_grow() {
    let store = MemoryCounters::new(caps(usize::MAX), 1, false);
    for round in 1..=200 {
        let mut charges = [charge(round, 1, MINUTE), charge(0, 1000, MINUTE)];
        assert_eq!(
            store.apply_now(&mut charges, 0, Purpose::Decision),
            Ok(true)
        );
        assert_eq!(
            charges.map(|charge| charge.result.reading.used / UNIT),
            [1, round as i64]
        );
    }
}
