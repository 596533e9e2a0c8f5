//! Packs batches of charges for the script in `lua/`, and unpacks its answer.
//!
//! Numbers travel as little-endian doubles, the only kind that Redis's Lua has. The codes of kinds,
//! operations and verdicts are those in `lua/terms.lua`.

use std::sync::LazyLock;

use hashbrown::HashMap;

use crate::counters::charge::{Charge, ChargeResult};
use crate::counters::key::Key;
use crate::limit::{
    LARGEST_FRACTIONAL_ON_REDIS, Micros, Millis, NEVER, Op, Reading, Rule, UNIT, UNLIMITED, Verdict,
};
use crate::store::connection::Call;

const SOURCE: &str = concat!(
    include_str!("lua/terms.lua"),
    include_str!("lua/limits.lua"),
    include_str!("lua/balance.lua"),
    include_str!("lua/apply.lua"),
);
static HASH: LazyLock<String> = LazyLock::new(|| redis::Script::new(SOURCE).get_hash().into());

/// The largest whole number that Lua holds exactly, which the script takes for unlimited.
const TOP: i64 = NEVER;

/// The first byte of the answer to a batch that ran. Any other says that it came too late.
const REFUSED: u8 = 0;
const ADMITTED: u8 = 1;

/// What the script is to do with a batch.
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

/// The script's answer to a batch.
#[derive(Clone)]
pub struct Ran {
    pub admitted: bool,
    /// One for each charge.
    pub results: Vec<ChargeResult>,
}

/// Where a call leaves its reply, so that its fate can be learnt if the reply is lost.
pub struct ReplyKey {
    /// A key that is never read. It goes first, for a proxy that sends a script wherever its first
    /// key leads, and is the same for all of a subject's calls.
    pub anchor: Option<Vec<u8>>,
    pub key: Vec<u8>,
    /// How long Redis keeps the reply.
    pub life: Millis,
    /// Higher for each call. The script runs no call whose number the key has reached.
    pub number: u64,
}

/// `<prefix>{<home>}<rest>`, in hex. The braces make the home decide the slot.
pub fn key_name(prefix: &str, key: Key) -> Vec<u8> {
    let digits = key.0.hex();
    [prefix.as_bytes(), b"{", &digits[..8], b"}", &digits[8..]].concat()
}

fn put_double(out: &mut Vec<u8>, number: i64) {
    out.extend((number as f64).to_le_bytes());
}

fn put_count(out: &mut Vec<u8>, count: usize) {
    out.extend((count as u16).to_le_bytes());
}

/// Each batch comes with the time on Redis's clock after which it must not run. With none at all,
/// the call asks what became of the one that had this reply key and number.
pub fn call<'b>(
    prefix: &str,
    reply_key: &ReplyKey,
    batches: impl ExactSizeIterator<Item = (&'b Batch, Millis)>,
) -> Call<'static> {
    let mut keys = Vec::from_iter(reply_key.anchor.clone());
    let first_counter = keys.len() + 1;
    let mut packed = Vec::new();
    put_double(&mut packed, reply_key.number as i64);
    put_double(&mut packed, reply_key.life);
    put_count(&mut packed, first_counter);
    put_count(&mut packed, batches.len());

    // Each counter is named once, so that the script reads and writes it once for all batches.
    let mut positions = HashMap::new();
    let mut terms = PackedTerms::default();
    for (batch, deadline) in batches {
        put_double(&mut packed, batch.now);
        put_double(&mut packed, deadline);
        packed.push(batch.intent as u8);
        put_count(&mut packed, batch.charges.len());
        for charge in &batch.charges {
            let next = positions.len() + 1;
            let position = *positions.entry(charge.key).or_insert(next);
            if position == next {
                keys.push(key_name(prefix, charge.key));
            }
            put_count(&mut packed, position);
            packed.extend(terms.add(charge).to_le_bytes());
        }
    }
    keys.push(reply_key.key.clone());
    Call {
        source: SOURCE,
        hash: Some(&HASH),
        keys,
        arguments: vec![packed, terms.bytes],
    }
}

/// All of each charge but its key. Unpacking is much of the script's work, so a charge on the
/// same terms as the one before it points to those.
#[derive(Default)]
struct PackedTerms {
    bytes: Vec<u8>,
    /// Where the latest terms start.
    latest: usize,
}

impl PackedTerms {
    /// Returns where they start, counted from 1 as in Lua.
    fn add(&mut self, charge: &Charge) -> u32 {
        let start = self.bytes.len();
        pack_charge(charge, &mut self.bytes);
        if self.bytes[self.latest..start] == self.bytes[start..] {
            self.bytes.truncate(start);
        } else {
            self.latest = start;
        }
        self.latest as u32 + 1
    }
}

/// The code of the rule's kind, and the numbers that the script calls `a` to `e`.
fn rule_fields(rule: Rule) -> (u8, [i64; 5]) {
    match rule {
        Rule::Bucket(rule) => (1, [rule.size, rule.rate, rule.period.into(), 0, 0]),
        Rule::Window(rule) => (2, [rule.limit, rule.end, rule.longest, 0, 0]),
        Rule::Sliding(rule) => (3, [rule.limit, rule.window, 0, 0, 0]),
        Rule::Allowance(rule) => {
            let whole = rule.whole.into();
            let times = rule.ceiling.times.unwrap_or(0);
            (
                4,
                [rule.base, whole, rule.ceiling.plus, times, rule.trickle],
            )
        }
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
    }
}

/// The code of the operation, and the numbers that the script calls `amount` and `need`.
fn op_fields(op: Op) -> (u8, [i64; 2]) {
    match op {
        Op::Read => (0, [0, 0]),
        Op::Take { amount, need } => (1, [amount, need]),
        Op::Refund { amount, refund_tag } => (2, [amount, refund_tag]),
        Op::Release(amount) => (3, [amount, 0]),
        Op::Grant(amount) => (4, [amount, 0]),
        Op::ReleaseAll => (5, [0, 0]),
        Op::Renew => (6, [0, 0]),
        Op::Reset => (7, [0, 0]),
    }
}

fn pack_charge(charge: &Charge, out: &mut Vec<u8>) {
    let (kind, fields) = rule_fields(charge.rule);
    let (op, amounts) = op_fields(charge.op);
    // Times are at most `TOP`, so only amounts can be large.
    let is_large = |number: &i64| {
        (LARGEST_FRACTIONAL_ON_REDIS * UNIT + 1..UNLIMITED).contains(number) && *number != TOP
    };
    let in_whole_units = charge.is_whole && fields.iter().chain(&amounts).any(is_large);
    // The script's `scale`: 0 has fractions, 1 may go over to whole units, and 2 must.
    let scale = u8::from(charge.is_whole) + u8::from(in_whole_units);
    out.extend([kind, scale, charge.mode as u8, op]);
    for number in amounts.into_iter().chain(fields) {
        // A number that the script will divide into whole units may arrive rounded.
        if in_whole_units && number != UNLIMITED {
            put_double(out, number);
        } else {
            put_double(out, number.min(TOP));
        }
    }
    // What the script calls `more`.
    match &charge.rule {
        Rule::Hold(rule) => out.extend([rule.member, rule.holder].as_flattened()),
        Rule::Balance(rule) => put_double(out, rule.top_up_until),
        Rule::Ban(rule) => out.extend(rule.ladder.map(u32::to_le_bytes).as_flattened()),
        _ => {}
    }
}

/// Takes the answer to one batch off the front of `reply`. `None` if it did not run.
pub fn unpack(reply: &mut &[u8], batch: &Batch) -> Option<Ran> {
    let admitted = match *reply.split_off_first()? {
        ADMITTED => true,
        REFUSED => false,
        _ => return None,
    };
    let results = batch
        .charges
        .iter()
        .map(|charge| unpack_result(reply, charge));
    Some(Ran {
        admitted,
        results: results.collect::<Option<_>>()?,
    })
}

fn unpack_result(reply: &mut &[u8], charge: &Charge) -> Option<ChargeResult> {
    let [verdict, used, capacity, reset, next, refund_tag, unit] = take_numbers(reply)?;
    let [overage, overage_change] = if matches!(charge.rule, Rule::Balance(_)) {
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
    // `unit` is a million, or one if the script counted in whole units.
    let micros =
        |amount: i64| -> Micros { amount.saturating_mul(UNIT / unit.max(1)).min(UNLIMITED - 1) };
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
        overage: overage_change,
    })
}

fn take_numbers<const N: usize>(reply: &mut &[u8]) -> Option<[i64; N]> {
    let (numbers, _) = reply.split_off(..8 * N)?.as_chunks::<8>();
    Some(std::array::from_fn(|index| {
        f64::from_le_bytes(numbers[index]) as i64
    }))
}
