//! Amounts or distinct members, held by holders until released or lapsed.

use serde::{Deserialize, Serialize};

use crate::limit::{Machine, Micros, Millis, NEVER, Op, Reading, UNIT, UNLIMITED, Verdict};

/// The most (holder, member) pairs under one key. Every call walks them all.
const MOST_HOLDINGS: usize = 10_000;

/// The digest of a holder or a member; all zero where the limit has none.
pub type Identity = [u8; 16];

/// The rule of a hold, for the holder and member of one request. It has no use for a refund tag.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hold {
    pub limit: Micros,
    /// Holdings end this long after their holder's last use; [`NEVER`] to keep them.
    pub lapse: Millis,
    /// Count different members rather than amounts.
    pub distinct: bool,
    pub holder: Identity,
    pub member: Identity,
}

/// The stored state of a hold.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Use {
    /// These are sorted by member and holder, so that one member's holdings are neighbours.
    pub(in crate::limit) holdings: Vec<Holding>,
    /// When the last holding lapses.
    pub(in crate::limit) expires: Millis,
}

/// What one holder holds of one member.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::limit) struct Holding {
    pub(in crate::limit) member: Identity,
    pub(in crate::limit) holder: Identity,
    pub(in crate::limit) amount: Micros,
    pub(in crate::limit) until: Millis,
}

impl Use {
    pub fn expires(&self) -> Millis {
        self.expires
    }

    /// Yields the holdings that have not lapsed.
    fn live(&self, now: Millis) -> impl Iterator<Item = &Holding> {
        self.holdings
            .iter()
            .filter(move |holding| holding.until > now)
    }
}

impl Hold {
    /// Adds up what is held, or counts the different members.
    fn used(&self, state: &Use, now: Millis) -> Micros {
        let mut used: Micros = 0;
        let mut previous_member = None;
        for holding in state.live(now) {
            if !self.distinct {
                used = used.saturating_add(holding.amount);
            } else if previous_member != Some(holding.member) {
                used = used.saturating_add(UNIT);
                previous_member = Some(holding.member);
            }
        }
        used
    }

    /// Whether `holding` is of this request's holder and member.
    fn owns(&self, holding: &Holding) -> bool {
        holding.holder == self.holder && holding.member == self.member
    }
}

impl Machine for Hold {
    type Use = Use;

    fn check(&self, state: &Use, now: Millis, need: Micros) -> Verdict {
        // A member that is counted already takes no more room, whoever holds it.
        let is_member = self.distinct && state.live(now).any(|held| held.member == self.member);
        let need = if self.distinct { UNIT } else { need };
        if !is_member && need > self.limit {
            return Verdict::TooLarge;
        }
        let fits =
            is_member || self.limit == UNLIMITED || self.used(state, now) <= self.limit - need;
        let has_room =
            state.live(now).count() < MOST_HOLDINGS || state.live(now).any(|held| self.owns(held));
        // A holder may renew at any time, so no wait can be promised.
        if fits && has_room {
            Verdict::Fits
        } else {
            Verdict::Full
        }
    }

    fn apply(&self, state: &mut Use, now: Millis, op: Op) -> Millis {
        let holdings = &mut state.holdings;
        holdings.retain(|holding| holding.until > now);
        let own = (self.member, self.holder);
        let place = holdings.binary_search_by_key(&own, |held| (held.member, held.holder));
        match (op, place) {
            (Op::Take { amount, .. }, Ok(at)) => {
                holdings[at].amount = holdings[at].amount.saturating_add(amount);
            }
            (Op::Take { amount, .. }, Err(at)) if holdings.len() < MOST_HOLDINGS => {
                // It gets its real expiry below, with the holder's other holdings.
                let holding = Holding {
                    member: self.member,
                    holder: self.holder,
                    amount,
                    until: now,
                };
                holdings.insert(at, holding);
            }
            (Op::Refund { amount, .. } | Op::Release(amount), Ok(at)) => {
                holdings[at].amount -= amount;
            }
            (Op::ReleaseAll, _) => holdings.retain(|holding| holding.holder != self.holder),
            _ => {}
        }
        holdings.retain(|holding| holding.amount > 0);
        // Every operation renews all of this holder's holdings, which is all that `Op::Renew`
        // needs.
        let until = (now + self.lapse).min(NEVER);
        for holding in holdings.iter_mut() {
            if holding.holder == self.holder {
                holding.until = holding.until.max(until);
            }
        }
        state.expires = holdings
            .iter()
            .map(|holding| holding.until)
            .max()
            .unwrap_or(0);
        0
    }

    fn read(&self, state: &Use, now: Millis) -> Reading {
        Reading::new(self.used(state, now), self.limit, NEVER)
    }
}
