//! States as the lists of fields that Redis's script keeps, so that they can move between stores.

use serde::{Deserialize, Serialize};

use super::{
    LARGEST_FRACTIONAL_ON_REDIS, Micros, Millis, NEVER, Rule, State, UNIT, UNLIMITED, allowance,
    balance, ban, bucket, hold, once, sliding, window,
};

#[derive(Clone, Debug, PartialEq)]
pub enum Field {
    Number(i64),
    Identity(hold::Identity),
    List(Vec<Field>),
}

use Field::{Identity, List, Number};

/// A state's expiry, and then its own fields.
#[derive(Debug, PartialEq)]
pub struct Fields {
    pub list: Vec<Field>,
    /// Amounts are whole units, since millionths would be too large for Lua.
    pub in_whole_units: bool,
}

/// Four numbers, which may be a bucket, a sliding window or an allowance. Redis does not record
/// which, so the first limit that reads it decides.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Untyped {
    numbers: [i64; 4],
    in_whole_units: bool,
}

fn micros(amount: i64, in_whole_units: bool) -> Micros {
    if in_whole_units {
        amount.saturating_mul(UNIT)
    } else {
        amount
    }
}

fn numbers<const N: usize>(field: &Field) -> Option<[i64; N]> {
    let List(list) = field else { return None };
    all_numbers(list)?.try_into().ok()
}

fn all_numbers(list: &[Field]) -> Option<Vec<i64>> {
    list.iter()
        .map(|field| {
            if let Number(number) = field {
                Some(*number)
            } else {
                None
            }
        })
        .collect()
}

fn list_of(numbers: impl IntoIterator<Item = i64>) -> Vec<Field> {
    numbers
        .into_iter()
        .map(|number| Number(number.min(NEVER)))
        .collect()
}

fn read_log(numbers: &[i64], in_whole_units: bool) -> sliding::Use {
    let [expires, total, entries @ ..] = numbers else {
        return sliding::Use::default();
    };
    let entry = |[time, amount]: &[i64; 2]| (*time, micros(*amount, in_whole_units));
    let entries = entries.as_chunks().0.iter().map(entry).collect();
    sliding::Log {
        entries,
        total: micros(*total, in_whole_units),
        expires: *expires,
    }
    .into()
}

fn write_log(log: &sliding::Log, amount: impl Fn(Micros) -> i64) -> Vec<Field> {
    let total = log.entries.iter().map(|(_, own)| amount(*own)).sum();
    let entries = log
        .entries
        .iter()
        .flat_map(|(time, own)| [*time, amount(*own)]);
    list_of([log.expires, total].into_iter().chain(entries))
}

fn read_holds(expires: Millis, list: &[Field], in_whole_units: bool) -> Option<State> {
    let holding = |field: &Field| {
        let List(own) = field else { return None };
        let [
            Identity(member),
            Identity(holder),
            Number(amount),
            Number(until),
        ] = own[..]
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
    let top_up = |[until, left, spent]: [i64; 3]| balance::TopUp { until, left, spent };
    let run = |[from, source, period]: [i64; 3]| balance::Run {
        from,
        source,
        period,
    };
    Some(State::Balance(Box::new(balance::Use {
        expires: *expires,
        end: *end,
        limit: (limit >= 0).then_some(if limit == NEVER { UNLIMITED } else { limit }),
        carried,
        used,
        topped_up,
        overage,
        top_ups: top_ups
            .iter()
            .map(|own| numbers(own).map(top_up))
            .collect::<Option<_>>()?,
        position,
        runs: runs
            .iter()
            .map(|own| numbers(own).map(run))
            .collect::<Option<_>>()?,
    })))
}

fn write_balance(state: &balance::Use) -> Vec<Field> {
    let top_ups = state
        .top_ups
        .iter()
        .map(|own| List(list_of([own.until, own.left, own.spent])));
    let runs = state
        .runs
        .iter()
        .map(|own| List(list_of([own.from, own.source, own.period])));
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
        state.limit.unwrap_or(-1),
        carried,
        used,
        topped_up,
        overage,
        position,
    ]));
    list
}

impl Untyped {
    pub fn expires(&self) -> Millis {
        self.numbers[0]
    }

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
    /// `None` if no kind of limit has such fields.
    pub fn from_fields(
        Fields {
            list,
            in_whole_units,
        }: Fields,
    ) -> Option<Self> {
        if let Some(numbers) = all_numbers(&list) {
            return Some(match numbers[..] {
                [until] => Self::Once(once::Use { until }),
                [end, used, granted] => {
                    let [used, granted] = [used, granted].map(|own| micros(own, in_whole_units));
                    Self::Window(window::Use { used, granted, end })
                }
                [a, b, c, d] => Self::Untyped(
                    Untyped {
                        numbers: [a, b, c, d],
                        in_whole_units,
                    }
                    .into(),
                ),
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
        let up = |amount: Micros| amount.saturating_add(unit - 1) / unit;
        let list = match self {
            Self::Empty => Vec::new(),
            Self::Bucket(state) => {
                let carry = if in_whole_units {
                    0
                } else {
                    state.carry.into()
                };
                list_of([state.full_at, up(state.used), state.at, carry])
            }
            Self::Window(state) => list_of([state.end, up(state.used), state.granted / unit]),
            Self::Sliding(state) => write_log(&state.to_log(), up),
            Self::Allowance(state) => list_of([
                NEVER,
                up(state.used),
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
                        Number(up(held.amount)),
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
                List(write_log(&state.strikes.to_log(), up)),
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
