//! States as the lists of fields that Redis's script keeps, so that they can move between stores.
//!
//! The order of each kind's fields is that of `counters/redis/calls/lua`. Redis does not record a state's
//! kind, so that is told from the shape of its list.

use super::kinds::{allowance, balance, ban, bucket, hold, once, sliding, window};
use super::state::Untyped;
use super::{LARGEST_FRACTIONAL_ON_REDIS, Micros, Millis, NEVER, Rule, State, UNIT, UNLIMITED};

/// One element of the array that Redis holds for a key.
#[derive(Clone, Debug, PartialEq)]
pub enum Field {
    Number(i64),
    Identity(hold::Identity),
    List(Vec<Field>),
}

use Field::{Identity, List, Number};

/// What the script keeps as a balance's limit until the first draw.
const NO_LIMIT_YET: i64 = -1;

/// A state as Redis holds it.
#[derive(Debug, PartialEq)]
pub struct Fields {
    /// The state's expiry, and then the fields of its kind.
    pub list: Vec<Field>,
    /// Amounts are whole units, since millionths would be too large for Lua.
    pub in_whole_units: bool,
}

/// Converts an amount from Redis to millionths.
fn micros(amount: i64, in_whole_units: bool) -> Micros {
    if in_whole_units {
        amount.saturating_mul(UNIT)
    } else {
        amount
    }
}

/// Reads a list of exactly `N` numbers.
fn numbers<const N: usize>(field: &Field) -> Option<[i64; N]> {
    let List(list) = field else { return None };
    all_numbers(list)?.try_into().ok()
}

/// Returns `None` if any field is not a number.
fn all_numbers(list: &[Field]) -> Option<Vec<i64>> {
    let mut numbers = Vec::with_capacity(list.len());
    for field in list {
        let Number(number) = field else { return None };
        numbers.push(*number);
    }
    Some(numbers)
}

/// Makes fields of numbers. None is above [`NEVER`], the largest that Lua holds exactly.
fn list_of(numbers: impl IntoIterator<Item = i64>) -> Vec<Field> {
    numbers
        .into_iter()
        .map(|number| Number(number.min(NEVER)))
        .collect()
}

/// Reads a sliding window: its expiry, its total, and then each entry's time and amount.
fn read_log(numbers: &[i64], in_whole_units: bool) -> sliding::Use {
    let [expires, total, entries @ ..] = numbers else {
        return sliding::Use::default();
    };
    let entry = |[time, amount]: &[i64; 2]| sliding::Entry {
        time: *time,
        amount: micros(*amount, in_whole_units),
    };
    let entries = entries.as_chunks().0.iter().map(entry).collect();
    sliding::Log {
        entries,
        total: micros(*total, in_whole_units),
        expires: *expires,
    }
    .into()
}

/// Writes a sliding window, with each amount passed through `convert`.
fn write_log(log: &sliding::Log, convert: impl Fn(Micros) -> i64) -> Vec<Field> {
    // The total is added up again, since it must be the sum of the entries as they are rounded.
    let total = log.entries.iter().map(|entry| convert(entry.amount)).sum();
    let entries = log
        .entries
        .iter()
        .flat_map(|entry| [entry.time, convert(entry.amount)]);
    list_of([log.expires, total].into_iter().chain(entries))
}

fn read_holds(expires: Millis, list: &[Field], in_whole_units: bool) -> Option<State> {
    let holding = |field: &Field| {
        let List(parts) = field else { return None };
        let [
            Identity(member),
            Identity(holder),
            Number(amount),
            Number(until),
        ] = parts[..]
        else {
            return None;
        };
        Some(hold::Holding {
            member,
            holder,
            amount: micros(amount, in_whole_units),
            until,
        })
    };
    let mut holdings: Vec<_> = list.iter().map(holding).collect::<Option<_>>()?;
    // `hold::Use` finds a holding by binary search.
    holdings.sort_by_key(|held| (held.member, held.holder));
    Some(State::Hold(hold::Use { holdings, expires }.into()))
}

fn read_balance(list: &[Field]) -> Option<State> {
    let [
        Number(expires),
        Number(end),
        List(top_ups),
        List(runs),
        rest @ ..,
    ] = list
    else {
        return None;
    };
    let [limit, carried, used, topped_up, overage, position] =
        all_numbers(rest)?.try_into().ok()?;
    let limit = match limit {
        ..=NO_LIMIT_YET => None,
        // The script has one number for both "never" and "unlimited".
        NEVER => Some(UNLIMITED),
        _ => Some(limit),
    };
    let top_up = |[until, left, spent]: [i64; 3]| balance::TopUp { until, left, spent };
    let run = |[from, source, period]: [i64; 3]| balance::Run {
        from,
        source,
        period,
    };
    Some(State::Balance(Box::new(balance::Use {
        expires: *expires,
        end: *end,
        limit,
        carried,
        used,
        topped_up,
        overage,
        top_ups: top_ups
            .iter()
            .map(|field| numbers(field).map(top_up))
            .collect::<Option<_>>()?,
        position,
        runs: runs
            .iter()
            .map(|field| numbers(field).map(run))
            .collect::<Option<_>>()?,
    })))
}

fn write_balance(state: &balance::Use) -> Vec<Field> {
    let top_ups = state
        .top_ups
        .iter()
        .map(|top_up| List(list_of([top_up.until, top_up.left, top_up.spent])));
    let runs = state
        .runs
        .iter()
        .map(|run| List(list_of([run.from, run.source, run.period])));
    let balance::Use {
        carried,
        used,
        topped_up,
        overage,
        position,
        ..
    } = *state;
    let mut list = list_of([state.expires, state.end]);
    list.extend([List(top_ups.collect()), List(runs.collect())]);
    list.extend(list_of([
        state.limit.unwrap_or(NO_LIMIT_YET),
        carried,
        used,
        topped_up,
        overage,
        position,
    ]));
    list
}

impl Untyped {
    /// Reads the numbers as a state of the kind of `rule`, if that kind can have four.
    pub(super) fn typed_for(&self, rule: &Rule) -> Option<State> {
        let [expires, used, third, fourth] = self.numbers;
        let used = micros(used, self.in_whole_units);
        Some(match rule {
            Rule::Bucket(_) => {
                let carry = if self.in_whole_units {
                    0
                } else {
                    fourth as u32
                };
                State::Bucket(bucket::Use {
                    used,
                    at: third,
                    full_at: expires,
                    carry,
                })
            }
            Rule::Sliding(_) => State::Sliding(read_log(&self.numbers, self.in_whole_units)),
            Rule::Allowance(_) => {
                let earned = micros(third, self.in_whole_units);
                State::Allowance(allowance::Use {
                    used,
                    earned,
                    next_trickle: fourth,
                })
            }
            _ => return None,
        })
    }
}

impl State {
    /// Returns `None` if no kind of limit has such fields.
    pub fn from_fields(fields: Fields) -> Option<Self> {
        let Fields {
            list,
            in_whole_units,
        } = fields;
        if let Some(numbers) = all_numbers(&list) {
            return Some(match numbers[..] {
                [until] => Self::Once(once::Use { until }),
                [end, used, granted] => Self::Window(window::Use {
                    used: micros(used, in_whole_units),
                    granted: micros(granted, in_whole_units),
                    end,
                }),
                [expires, used, third, fourth] => Self::Untyped(Box::new(Untyped {
                    numbers: [expires, used, third, fourth],
                    in_whole_units,
                })),
                _ => Self::Sliding(read_log(&numbers, in_whole_units)),
            });
        }
        match &list[..] {
            [Number(expires), List(_), ..] => read_holds(*expires, &list[1..], in_whole_units),
            [
                _,
                Number(until),
                List(strikes),
                Number(bans),
                Number(remembered_until),
            ] => Some(Self::Ban(Box::new(ban::Use {
                strikes: read_log(&all_numbers(strikes)?, false),
                until: *until,
                bans: u8::try_from(*bans).ok()?,
                remembered_until: *remembered_until,
            }))),
            _ => read_balance(&list),
        }
    }

    /// Returns the amount that decides whether the state is written in whole units. A balance never
    /// is, since on Redis its size is bounded so that millionths fit.
    fn largest_amount(&self) -> Micros {
        match self {
            Self::Bucket(state) => state.used,
            Self::Window(state) => state.used.max(state.granted),
            Self::Sliding(state) => state.to_log().total,
            Self::Allowance(state) => state.used.max(state.earned),
            Self::Hold(state) => state
                .holdings
                .iter()
                .fold(0, |sum, held| held.amount.saturating_add(sum)),
            _ => 0,
        }
    }

    pub fn to_fields(&self) -> Fields {
        let in_whole_units = self.largest_amount() > LARGEST_FRACTIONAL_ON_REDIS * UNIT;
        let unit = if in_whole_units { UNIT } else { 1 };
        // In whole units, use is rounded up and credit down, so that a move never gives anything
        // away.
        let rounded_up = |amount: Micros| amount.saturating_add(unit - 1) / unit;
        let list = match self {
            Self::Empty => Vec::new(),
            Self::Bucket(state) => {
                let carry = if in_whole_units {
                    0
                } else {
                    state.carry.into()
                };
                list_of([state.full_at, rounded_up(state.used), state.at, carry])
            }
            Self::Window(state) => {
                list_of([state.end, rounded_up(state.used), state.granted / unit])
            }
            Self::Sliding(state) => write_log(&state.to_log(), rounded_up),
            Self::Allowance(state) => list_of([
                NEVER,
                rounded_up(state.used),
                state.earned / unit,
                state.next_trickle,
            ]),
            Self::Hold(state) => {
                let holdings = state.holdings.iter().map(|held| {
                    let member = Identity(held.member);
                    let holder = Identity(held.holder);
                    List(vec![
                        member,
                        holder,
                        Number(rounded_up(held.amount)),
                        Number(held.until),
                    ])
                });
                [Number(state.expires)]
                    .into_iter()
                    .chain(holdings)
                    .collect()
            }
            Self::Once(state) => list_of([state.until]),
            Self::Balance(state) => write_balance(state),
            Self::Ban(state) => vec![
                Number(state.expires()),
                Number(state.until),
                List(write_log(&state.strikes.to_log(), rounded_up)),
                Number(state.bans.into()),
                Number(state.remembered_until),
            ],
            Self::Untyped(state) => {
                return Fields {
                    list: list_of(state.numbers),
                    in_whole_units: state.in_whole_units,
                };
            }
        };
        Fields {
            list,
            in_whole_units,
        }
    }
}
