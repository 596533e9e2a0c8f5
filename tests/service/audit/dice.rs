//! The seeded source of every choice. It knows which kinds of thing it has not yet drawn.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::ops::RangeInclusive;

/// Makes the same choices for the same seed.
pub struct Dice {
    random: fastrand::Rng,
    /// For each named choice, the positions of the options that are still to come in this turn.
    turns: BTreeMap<&'static str, Vec<usize>>,
    offered: BTreeSet<String>,
    picked: BTreeSet<String>,
    recent: Vec<String>,
}

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self {
            random: fastrand::Rng::with_seed(seed),
            turns: BTreeMap::new(),
            offered: BTreeSet::new(),
            picked: BTreeSet::new(),
            recent: Vec::new(),
        }
    }

    /// Picks one of `options`, which must be the same whenever `name` is. They come in shuffled
    /// turns, so that a short run has them all. An option that is listed twice comes twice as often.
    pub fn pick<T: Copy + Debug>(&mut self, name: &'static str, options: &[T]) -> T {
        let label = |option: &T| format!("{name}={option:?}");
        let turn = self.turns.entry(name).or_default();
        if turn.is_empty() {
            turn.extend(0..options.len());
            self.random.shuffle(turn);
            self.offered.extend(options.iter().map(label));
        }
        let option = options[turn.pop().unwrap()];
        self.picked.insert(label(&option));
        self.recent.push(label(&option));
        option
    }

    /// Picks yes or no.
    pub fn flip(&mut self, name: &'static str) -> bool {
        self.pick(name, &[false, true])
    }

    /// An amount or a position, of which no run is expected to have every value.
    pub fn number(&mut self, range: RangeInclusive<usize>) -> usize {
        self.random.usize(range)
    }

    /// What has been picked since the last call, to describe an exchange by.
    pub fn take_recent(&mut self) -> String {
        std::mem::take(&mut self.recent).join(" ")
    }

    /// The options that were offered and never picked.
    pub fn never_picked(&self) -> Vec<&String> {
        self.offered.difference(&self.picked).collect()
    }
}
