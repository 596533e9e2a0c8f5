//! Packs batches of charges for the script in `lua/`, and unpacks its answer.

use std::sync::LazyLock;

use hashbrown::HashMap;

use crate::limit::{
    LARGEST_FRACTIONAL_ON_REDIS, Micros, Millis, NEVER, Op, Reading, Rule, UNIT, UNLIMITED, Verdict,
};
use crate::store::connection::link::Call;
use crate::store::{Charge, ChargeResult, Key};

const SOURCE: &str = concat!(
    include_str!("lua/terms.lua"),
    include_str!("lua/limits.lua"),
    include_str!("lua/balance.lua"),
    include_str!("lua/apply.lua"),
);
static HASH: LazyLock<String> = LazyLock::new(|| redis::Script::new(SOURCE).get_hash().into());

/// The largest whole number that Lua holds exactly, which the script takes for unlimited.
const TOP: i64 = NEVER;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Intent {
    Commit = 0,
    DryRun = 1,
    /// Verdicts and readings, as a refused batch gets them.
    Probe = 2,
    /// A commit at a time in the past, so that newer state is no sign of a clock's jump.
    Replay = 3,
}

/// Charges to apply together, all or none.
pub struct Batch {
    pub charges: Vec<Charge>,
    pub now: Millis,
    pub intent: Intent,
}

#[derive(Clone)]
pub struct Ran {
    pub admitted: bool,
    pub results: Vec<ChargeResult>,
}

/// Where a call leaves its reply, so that its fate can be learnt if the reply is lost.
pub struct ReplyKey {
    /// Goes first, for a proxy that sends a script wherever its first key leads.
    pub anchor: Option<Vec<u8>>,
    pub key: Vec<u8>,
    pub life: Millis,
    /// Higher for each call.
    pub number: u64,
}

/// `<prefix>{<home>}<rest>`, in hex. The braces make the home decide the slot.
pub fn key_name(prefix: &str, key: Key) -> Vec<u8> {
    let digits = key.0.hex();
    [prefix.as_bytes(), b"{", &digits[..8], b"}", &digits[8..]].concat()
}

/// Each batch comes with the time on Redis's clock after which it must not run. With none at all,
/// the call asks what became of the one that had this journal and number.
pub fn call<'b>(
    prefix: &str,
    reply_key: &ReplyKey,
    batches: impl ExactSizeIterator<Item = (&'b Batch, Millis)>,
) -> Call<'static> {
    let mut keys = Vec::from_iter(reply_key.anchor.clone());
    let mut packed = [reply_key.number as f64, reply_key.life as f64]
        .map(f64::to_le_bytes)
        .concat();
    packed.extend(
        [keys.len() + 1, batches.len()]
            .into_iter()
            .flat_map(|count| (count as u16).to_le_bytes()),
    );
    let mut positions = HashMap::new();
    let mut terms = Terms::default();
    for (batch, deadline) in batches {
        packed.extend(
            [batch.now, deadline]
                .into_iter()
                .flat_map(|time| (time as f64).to_le_bytes()),
        );
        packed.push(batch.intent as u8);
        packed.extend((batch.charges.len() as u16).to_le_bytes());
        for charge in &batch.charges {
            let next = positions.len() as u16 + 1;
            let position = *positions.entry(charge.key).or_insert_with(|| {
                keys.push(key_name(prefix, charge.key));
                next
            });
            packed.extend(position.to_le_bytes());
            packed.extend(terms.add(charge).to_le_bytes());
        }
    }
    keys.push(reply_key.key.clone());
    Call {
        source: SOURCE,
        hash: Some(&HASH),
        keys,
        arguments: vec![packed, terms.packed],
    }
}

/// All of each charge but its key. Unpacking is much of the script's work, so a charge on the
/// same terms as the one before it points to those.
#[derive(Default)]
struct Terms {
    packed: Vec<u8>,
    latest: usize,
}

impl Terms {
    /// Returns where they start, counted from 1 as in Lua.
    fn add(&mut self, charge: &Charge) -> u32 {
        let start = self.packed.len();
        pack_charge(charge, &mut self.packed);
        match self.packed[self.latest..start] == self.packed[start..] {
            true => self.packed.truncate(start),
            false => self.latest = start,
        }
        self.latest as u32 + 1
    }
}

fn pack_charge(charge: &Charge, out: &mut Vec<u8>) {
    let (kind, fields) = match charge.rule {
        Rule::Bucket(rule) => (1, [rule.size, rule.rate, rule.period.into(), 0, 0]),
        Rule::Window(rule) => (2, [rule.limit, rule.end, rule.longest, 0, 0]),
        Rule::Sliding(rule) => (3, [rule.limit, rule.window, 0, 0, 0]),
        Rule::Allowance(rule) => (
            4,
            [
                rule.base,
                rule.whole.into(),
                rule.ceiling.plus,
                rule.ceiling.times.unwrap_or(0),
                rule.trickle,
            ],
        ),
        Rule::Hold(rule) => (5, [rule.limit, rule.lapse, rule.distinct.into(), 0, 0]),
        Rule::Once(rule) => (6, [rule.until, 0, 0, 0, 0]),
        Rule::Balance(rule) => (
            7,
            [
                rule.limit,
                rule.end,
                rule.length,
                rule.rollover,
                rule.overage,
            ],
        ),
        Rule::Ban(rule) => (8, [rule.limit, rule.window, rule.memory, 0, 0]),
    };
    let (op, amounts) = match charge.op {
        Op::Read => (0, [0, 0]),
        Op::Take { amount, need } => (1, [amount, need]),
        Op::Refund { amount, refund_tag } => (2, [amount, refund_tag]),
        Op::Release(amount) => (3, [amount, 0]),
        Op::Grant(amount) => (4, [amount, 0]),
        Op::ReleaseAll => (5, [0, 0]),
        Op::Renew => (6, [0, 0]),
        Op::Reset => (7, [0, 0]),
    };
    // Times are at most `TOP`, so only amounts can be large.
    let is_large = |number: &i64| {
        (LARGEST_FRACTIONAL_ON_REDIS * UNIT + 1..UNLIMITED).contains(number) && *number != TOP
    };
    let in_whole_units = charge.is_whole && fields.iter().chain(&amounts).any(is_large);
    out.extend([
        kind,
        u8::from(charge.is_whole) + u8::from(in_whole_units),
        charge.mode as u8,
        op,
    ]);
    for number in amounts.into_iter().chain(fields) {
        let is_kept = in_whole_units && number != UNLIMITED;
        out.extend((if is_kept { number } else { number.min(TOP) } as f64).to_le_bytes());
    }
    match &charge.rule {
        Rule::Hold(rule) => out.extend([rule.member, rule.holder].as_flattened()),
        Rule::Balance(rule) => out.extend((rule.top_up_until as f64).to_le_bytes()),
        Rule::Ban(rule) => out.extend(rule.ladder.map(u32::to_le_bytes).as_flattened()),
        _ => {}
    }
}

/// Takes the answer to one batch off the front of `reply`. `None` if it did not run.
pub fn unpack(reply: &mut &[u8], batch: &Batch) -> Option<Ran> {
    let admitted = *reply.split_off_first().filter(|status| **status <= 1)? == 1;
    let result = |charge: &Charge| {
        let [verdict, used, capacity, reset, next, refund_tag, unit] = take_numbers(reply)?;
        let [overage, change] = if matches!(charge.rule, Rule::Balance(_)) {
            take_numbers(reply)?
        } else {
            [0; 2]
        };
        let verdict = match verdict {
            0 => Verdict::Fits,
            -1 => Verdict::Full,
            -2 => Verdict::TooLarge,
            wait => Verdict::Wait(wait),
        };
        let micros = |amount: i64| -> Micros {
            amount.saturating_mul(UNIT / unit.max(1)).min(UNLIMITED - 1)
        };
        let capacity = if capacity == TOP {
            UNLIMITED
        } else {
            micros(capacity)
        };
        let reading = Reading {
            used: micros(used),
            capacity,
            reset,
            next,
            overage,
        };
        Some(ChargeResult {
            verdict,
            reading,
            refund_tag,
            overage: change,
        })
    };
    Some(Ran {
        admitted,
        results: batch.charges.iter().map(result).collect::<Option<_>>()?,
    })
}

fn take_numbers<const N: usize>(reply: &mut &[u8]) -> Option<[i64; N]> {
    let (numbers, _) = reply.split_off(..8 * N)?.as_chunks::<8>();
    Some(std::array::from_fn(|index| {
        f64::from_le_bytes(numbers[index]) as i64
    }))
}
