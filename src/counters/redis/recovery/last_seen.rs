//! What Redis last said of each counter, so that a replica without it does not start from nothing.

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::limit::{
    Balance, Ban, Hold, Micros, Millis, Op, Rule, State, UNIT, UNLIMITED, Window, ceil_seconds,
};
use crate::store::{Charge, Key};

const PARTS: usize = 64;
/// With the parts and two generations, the latest 229,000 counters at least, in under 30 MB.
const MOST_IN_A_GENERATION: usize = 3584;
/// Stands for holders that this replica does not know.
const SOMEBODY: [u8; 16] = [0xff; 16];

#[derive(Clone, Copy)]
struct Seen {
    at: Millis,
    used: Micros,
    granted: Micros,
    reset: Millis,
}

/// The newer generation comes first. When it is full, the older is dropped.
pub struct LastSeen([Mutex<[HashMap<Key, Seen>; 2]>; PARTS]);

impl Default for LastSeen {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Mutex::default()))
    }
}

impl LastSeen {
    pub fn remember(
        &self,
        Charge {
            key, rule, result, ..
        }: &Charge,
        at: Millis,
    ) {
        let reading = result.reading;
        let granted = match rule {
            Rule::Once(_) => return,
            Rule::Window(_) | Rule::Allowance(_) | Rule::Balance(_)
                if reading.capacity != UNLIMITED =>
            {
                reading.capacity - rule.size()
            }
            _ => 0,
        };
        let mut generations = self.0[key.home() as usize % PARTS].lock();
        if generations[0].len() >= MOST_IN_A_GENERATION && !generations[0].contains_key(key) {
            generations.swap(0, 1);
            generations[0].clear();
        }
        let used = reading.used.saturating_add(reading.overage);
        generations[0].insert(
            *key,
            Seen {
                at,
                used,
                granted,
                reset: reading.reset,
            },
        );
    }

    /// A state with that use. Where the reading does not tell, it errs toward admitting less: all
    /// of a sliding window's use is as new as its newest.
    pub fn state(&self, Charge { key, rule, .. }: &Charge) -> Option<State> {
        let seen = *self.0[key.home() as usize % PARTS]
            .lock()
            .iter()
            .find_map(|generation| generation.get(key))?;
        let mut state = State::Empty;
        let mut take =
            |rule: Rule, at, amount| rule.apply(&mut state, at, Op::Take { amount, need: 0 });
        match *rule {
            Rule::Hold(hold) if hold.distinct => (0..seen.used / UNIT).for_each(|member| {
                let member = u128::from(member as u64).to_be_bytes();
                take(
                    Rule::Hold(Hold {
                        holder: SOMEBODY,
                        member,
                        ..hold
                    }),
                    seen.at,
                    UNIT,
                );
            }),
            Rule::Hold(hold) if hold.holder != [0; 16] => {
                _ = take(
                    Rule::Hold(Hold {
                        holder: SOMEBODY,
                        ..hold
                    }),
                    seen.at,
                    seen.used,
                )
            }
            Rule::Ban(ban) if seen.used >= ban.limit => {
                let ladder = [ceil_seconds(seen.reset - seen.at) as u32; _];
                take(Rule::Ban(Ban { ladder, ..ban }), seen.at, seen.used);
            }
            Rule::Balance(balance) => {
                let end = seen.reset;
                let top_up_until = seen.reset;
                let rule = Rule::Balance(Balance {
                    end,
                    top_up_until,
                    ..balance
                });
                for op in [
                    Op::Grant(seen.granted.max(0)),
                    Op::Take {
                        amount: seen.used,
                        need: 0,
                    },
                ] {
                    rule.apply(&mut state, seen.at, op);
                }
            }
            Rule::Sliding(sliding) => _ = take(*rule, seen.reset - sliding.window, seen.used),
            Rule::Window(window) => {
                let rule = Rule::Window(Window {
                    end: seen.reset,
                    ..window
                });
                take(rule, seen.at, seen.used);
                rule.apply(&mut state, seen.at, Op::Grant(seen.granted));
            }
            _ => {
                take(*rule, seen.at, seen.used);
                rule.apply(&mut state, seen.at, Op::Grant(seen.granted));
            }
        }
        Some(state)
    }
}
