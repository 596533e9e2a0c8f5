//! The stored format of [`Sums`].
//!
//! It is the format of release 0.2, whose replicas may share a Redis with this one, and do the
//! ledger's upkeep. That release drops any field that it does not know, but adds up every entry in
//! the list of measures. So all that came later is kept in that list, as amounts that only grow,
//! under names that no measure can have:
//!
//! | name | what it has |
//! |---|---|
//! | `NAME` | The whole units of a measure. |
//! | `NAME:millionths` | Further millionths. A decimal measure always has this entry. |
//! | `+estimated`, `+estimated_cost`, `+unsettled` | What has been added to the [`Estimates`]. |
//! | `-estimated`, `-estimated_cost`, `-unsettled` | What has been taken from them. |
//!
//! The cost of the estimates has its millionths as a measure does.

use std::borrow::Cow;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use smallvec::SmallVec;

use super::sums::{Estimates, Sums};
use crate::limit::UNIT;
use crate::telemetry::Measured;

const MILLIONTHS: &str = ":millionths";

const REQUESTS: Signed = Signed {
    added: "+estimated",
    taken: "-estimated",
};
const UNSETTLED: Signed = Signed {
    added: "+unsettled",
    taken: "-unsettled",
};
const COST_UNITS: Signed = Signed {
    added: "+estimated_cost",
    taken: "-estimated_cost",
};
const COST_MILLIONTHS: Signed = Signed {
    added: "+estimated_cost:millionths",
    taken: "-estimated_cost:millionths",
};

/// The names of the two entries that hold a figure which can also fall.
struct Signed {
    added: &'static str,
    taken: &'static str,
}

/// The order of the fields is the stored format, here and in [`Entry`].
#[derive(Serialize, Deserialize)]
struct Stored<'a> {
    cost: i128,
    allowed: u64,
    refused: u64,
    overage: i128,
    /// A usual row fits without an allocation.
    #[serde(borrow)]
    entries: SmallVec<[Entry<'a>; 8]>,
}

#[derive(Serialize, Deserialize)]
struct Entry<'a> {
    #[serde(borrow)]
    name: Cow<'a, str>,
    amount: u64,
}

impl<'a> Stored<'a> {
    fn push(&mut self, name: impl Into<Cow<'a, str>>, amount: u128) {
        self.entries.push(Entry {
            name: name.into(),
            amount: u64::try_from(amount).unwrap_or(u64::MAX),
        });
    }

    fn push_signed(&mut self, names: &Signed, figure: i128) {
        if figure > 0 {
            self.push(names.added, figure.unsigned_abs());
        } else if figure < 0 {
            self.push(names.taken, figure.unsigned_abs());
        }
    }

    fn signed(&self, names: &Signed) -> i128 {
        let mut figure = 0;
        for entry in &self.entries {
            if entry.name == names.added {
                figure += i128::from(entry.amount);
            } else if entry.name == names.taken {
                figure -= i128::from(entry.amount);
            }
        }
        figure
    }

    fn estimates(&self) -> Estimates {
        let count = |names| self.signed(names).clamp(i64::MIN.into(), i64::MAX.into()) as i64;
        Estimates {
            requests: count(&REQUESTS),
            cost: self.signed(&COST_UNITS) * i128::from(UNIT) + self.signed(&COST_MILLIONTHS),
            unsettled: count(&UNSETTLED),
        }
    }
}

impl Entry<'_> {
    /// `None` if the entry is not part of a measure.
    fn measured(&self) -> Option<Measured> {
        if self.name.starts_with(['+', '-']) {
            return None;
        }
        let amount = i128::from(self.amount);
        Some(match self.name.strip_suffix(MILLIONTHS) {
            Some(name) => Measured {
                name: name.into(),
                millionths: amount,
                is_decimal: true,
            },
            None => Measured {
                name: self.name.as_ref().into(),
                millionths: amount * i128::from(UNIT),
                is_decimal: false,
            },
        })
    }
}

impl Serialize for Sums {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let unit = i128::from(UNIT);
        let mut stored = Stored {
            cost: self.cost,
            allowed: self.allowed,
            refused: self.refused,
            overage: self.overage,
            entries: SmallVec::new(),
        };
        for measured in &self.measures {
            stored.push(measured.name.as_str(), measured.whole().into());
            if measured.is_decimal {
                let name = [measured.name.as_str(), MILLIONTHS].concat();
                stored.push(name, (measured.millionths % unit).unsigned_abs());
            }
        }
        let estimates = self.estimates;
        if estimates != Estimates::default() {
            stored.push_signed(&REQUESTS, estimates.requests.into());
            stored.push_signed(&UNSETTLED, estimates.unsettled.into());
            stored.push_signed(&COST_UNITS, estimates.cost / unit);
            stored.push_signed(&COST_MILLIONTHS, estimates.cost % unit);
        }
        stored.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Sums {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let stored = Stored::deserialize(deserializer)?;
        let mut sums = Self {
            cost: stored.cost,
            allowed: stored.allowed,
            refused: stored.refused,
            overage: stored.overage,
            measures: Vec::new(),
            estimates: stored.estimates(),
        };
        for measured in stored.entries.iter().filter_map(Entry::measured) {
            sums.add_measure(&measured);
        }
        Ok(sums)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// Sums as release 0.2 reads, adds and writes them.
    #[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
    struct OldSums {
        cost: i128,
        allowed: u64,
        refused: u64,
        overage: i128,
        measures: BTreeMap<String, u64>,
    }

    impl OldSums {
        fn add(&mut self, more: Self) {
            self.cost += more.cost;
            self.allowed += more.allowed;
            self.refused += more.refused;
            self.overage += more.overage;
            for (name, amount) in more.measures {
                *self.measures.entry(name).or_default() += amount;
            }
        }
    }

    fn reread<T: for<'de> Deserialize<'de>>(value: &impl Serialize) -> T {
        let bytes = postcard::to_stdvec(value).unwrap();
        let (value, rest) = postcard::take_from_bytes(&bytes).unwrap();
        assert!(rest.is_empty());
        value
    }

    fn measured(name: &str, millionths: i128, is_decimal: bool) -> Measured {
        Measured {
            name: name.into(),
            millionths,
            is_decimal,
        }
    }

    #[test]
    fn the_names_of_the_entries_never_change() {
        let mut sums = Sums {
            measures: vec![
                measured("rows", 3_000_000, false),
                measured("usd", 2_000_420, true),
            ],
            estimates: Estimates::reservation(1_500_000),
            ..Sums::default()
        };
        let mut old: OldSums = reread(&sums);
        sums.measures.clear();
        sums.estimates = Estimates {
            requests: -2,
            cost: -7_000_008,
            unsettled: -4,
        };
        old.add(reread(&sums));
        let expected = [
            ("rows", 3),
            ("usd", 2),
            ("usd:millionths", 420),
            ("+estimated", 1),
            ("+unsettled", 1),
            ("+estimated_cost", 1),
            ("+estimated_cost:millionths", 500_000),
            ("-estimated", 2),
            ("-unsettled", 4),
            ("-estimated_cost", 7),
            ("-estimated_cost:millionths", 8),
        ];
        let expected = expected.map(|(name, amount)| (name.to_owned(), amount));
        assert_eq!(old.measures, expected.into());
    }

    #[test]
    fn nothing_is_lost_when_release_0_2_adds_up_the_rows() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut expected = Sums::default();
        let mut old = OldSums::default();
        for _ in 0..1000 {
            // A thousand of these would not fit 64 bits as millionths.
            let largest = i128::from(i64::MAX) >> random.u8(0..60);
            let sums = Sums {
                cost: random.i128(-largest..largest),
                allowed: random.u64(0..3),
                refused: random.u64(0..3),
                overage: random.i128(-9..9),
                measures: vec![
                    measured("rows", random.i128(0..9) * 1_000_000, false),
                    measured("usd", random.i128(0..largest), true),
                ],
                estimates: Estimates {
                    requests: random.i64(-1..=1),
                    cost: random.i128(-largest..largest),
                    unsettled: random.i64(-1..=1),
                },
            };
            assert_eq!(reread::<Sums>(&sums), sums);
            expected.add(&sums);
            old.add(reread(&sums));
        }
        assert_eq!(reread::<Sums>(&old), expected);
    }
}
