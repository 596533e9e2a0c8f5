//! What Redis last said of each counter, so that a replica without it does not start from nothing.

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::counters::charge::Charge;
use crate::counters::key::Key;
use crate::limit::{
    Balance, Ban, Hold, Micros, Millis, Op, Rule, State, UNIT, UNLIMITED, Window, ceil_seconds,
};

const SHARDS: usize = 64;
/// With the shards and two generations, the latest 229,000 counters at least, in under 30 MB.
const MOST_IN_A_GENERATION: usize = 3584;
/// Stands for holders that this replica does not know.
const SOMEBODY: [u8; 16] = [0xff; 16];
/// The holder in a rule that names none.
const NOBODY: [u8; 16] = [0; 16];

/// One counter's reading.
#[derive(Clone, Copy)]
struct Seen {
    at: Millis,
    used: Micros,
    /// The limit's own size, which may have changed since.
    size: Micros,
    /// Capacity beyond the limit's own size.
    granted: Micros,
    reset: Millis,
}

/// Forgets old readings with no work for each: when the newer map is full, the older is dropped.
#[derive(Default)]
struct Generations {
    newer: HashMap<Key, Seen>,
    older: HashMap<Key, Seen>,
}

/// The latest reading of each counter that this replica has charged lately.
pub struct LastSeen([Mutex<Generations>; SHARDS]);

impl Default for LastSeen {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Mutex::default()))
    }
}

impl LastSeen {
    fn shard(&self, key: Key) -> &Mutex<Generations> {
        &self.0[key.home() as usize % SHARDS]
    }

    pub fn remember(&self, charge: &Charge, at: Millis) {
        let reading = charge.result.reading;
        let granted = match charge.rule {
            // Each mark is seen about once, and would only push counters out.
            Rule::Once(_) => return,
            Rule::Window(_) | Rule::Allowance(_) | Rule::Balance(_)
                if reading.capacity != UNLIMITED =>
            {
                reading.capacity - charge.rule.size()
            }
            _ => 0,
        };
        let seen = Seen {
            at,
            used: reading.used.saturating_add(reading.overage),
            size: charge.rule.size(),
            granted,
            reset: reading.reset,
        };
        let Generations { newer, older } = &mut *self.shard(charge.key).lock();
        if newer.len() >= MOST_IN_A_GENERATION && !newer.contains_key(&charge.key) {
            std::mem::swap(newer, older);
            newer.clear();
        }
        newer.insert(charge.key, seen);
    }

    /// A state with the use that was last seen on the charge's counter.
    pub fn state(&self, charge: &Charge) -> Option<State> {
        let generations = self.shard(charge.key).lock();
        let newer = generations.newer.get(&charge.key);
        let seen = *newer.or_else(|| generations.older.get(&charge.key))?;
        drop(generations);
        Some(seen.rebuild(charge.rule))
    }
}

impl Seen {
    /// Redis answers with readings and not with states, so this makes a state by charging the use
    /// to an empty one. Where the reading does not tell, it errs toward admitting less.
    fn rebuild(self, rule: Rule) -> State {
        let take = |amount| Op::Take { amount, need: 0 };
        let mut state = State::Empty;
        match rule {
            // The members are unknown, so made-up ones fill as many places.
            Rule::Hold(hold) if hold.distinct => {
                for number in 0..self.used / UNIT {
                    let member = u128::from(number as u64).to_be_bytes();
                    let rule = Rule::Hold(Hold {
                        holder: SOMEBODY,
                        member,
                        ..hold
                    });
                    rule.apply(&mut state, self.at, take(UNIT));
                }
            }
            // Held by somebody else, or this caller could release all of it.
            Rule::Hold(hold) if hold.holder != NOBODY => {
                let rule = Rule::Hold(Hold {
                    holder: SOMEBODY,
                    ..hold
                });
                rule.apply(&mut state, self.at, take(self.used));
            }
            // A ban that is in force ends when Redis said, whichever step of the ladder it was.
            Rule::Ban(ban) if self.used >= ban.limit => {
                let ladder = [ceil_seconds(self.reset - self.at) as u32; _];
                Rule::Ban(Ban { ladder, ..ban }).apply(&mut state, self.at, take(self.used));
            }
            // The grant comes first, or the use beyond the limit would count as overage.
            Rule::Balance(balance) => {
                let rule = Rule::Balance(Balance {
                    limit: self.size,
                    rollover: balance.likely_cap_for(self.size),
                    end: self.reset,
                    top_up_until: self.reset,
                    ..balance
                });
                rule.apply(&mut state, self.at, Op::Grant(self.granted.max(0)));
                rule.apply(&mut state, self.at, take(self.used));
            }
            // All of the use is taken to be as new as its newest part.
            Rule::Sliding(sliding) => {
                rule.apply(&mut state, self.reset - sliding.window, take(self.used));
            }
            // The window that was seen, which may have ended since.
            Rule::Window(window) => {
                let rule = Rule::Window(Window {
                    end: self.reset,
                    ..window
                });
                rule.apply(&mut state, self.at, take(self.used));
                rule.apply(&mut state, self.at, Op::Grant(self.granted));
            }
            _ => {
                rule.apply(&mut state, self.at, take(self.used));
                rule.apply(&mut state, self.at, Op::Grant(self.granted));
            }
        }
        state
    }
}
