//! Packs charges for `limits.lua`, and unpacks its answer.

use std::sync::LazyLock;

use super::link::Call;
use crate::limit::{Millis, NEVER, Op, Reading, Rule, UNLIMITED, Verdict};
use crate::store::{Charge, Key, Outcome, StoreError};

const SOURCE: &str = include_str!("limits.lua");
static HASH: LazyLock<String> = LazyLock::new(|| redis::Script::new(SOURCE).get_hash().into());

/// The largest whole number that Lua holds exactly, which the script takes for unlimited.
const TOP: i64 = NEVER;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Intent {
    Commit = 0,
    DryRun = 1,
    /// Verdicts and readings, as a refused batch gets them.
    Probe = 2,
}

/// `<prefix>{<home>}<rest>`, in hex. The braces make the home decide the slot.
fn key_name(prefix: &str, key: Key) -> Vec<u8> {
    let digits = key.0.hex();
    [prefix.as_bytes(), b"{", &digits[..8], b"}", &digits[8..]].concat()
}

fn pack(out: &mut Vec<u8>, numbers: &[i64]) {
    numbers.iter().for_each(|number| out.extend((*number.min(&TOP) as f64).to_le_bytes()));
}

pub fn call(prefix: &str, charges: &[Charge], now: Millis, intent: Intent) -> Call<'static> {
    let (mut packed, mut identities) = (Vec::with_capacity(16 + 59 * charges.len()), Vec::new());
    pack(&mut packed, &[now, intent as i64]);
    for (index, charge) in charges.iter().enumerate() {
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
            Rule::Hold(rule) => {
                identities.resize(index, Vec::new());
                identities.push([rule.member, rule.holder].concat());
                (5, [rule.limit, rule.lapse, rule.distinct.into(), 0, 0])
            }
            Rule::Once(rule) => (6, [rule.until, 0, 0, 0, 0]),
        };
        let (op, amounts) = match charge.op {
            Op::Read => (0, [0, 0]),
            Op::Take { amount, need } => (1, [amount, need]),
            Op::Refund { amount, stamp } => (2, [amount, stamp]),
            Op::Release(amount) => (3, [amount, 0]),
            Op::Grant(amount) => (4, [amount, 0]),
            Op::ReleaseAll => (5, [0, 0]),
            Op::Renew => (6, [0, 0]),
            Op::Reset => (7, [0, 0]),
        };
        packed.extend([kind, charge.mode as u8, op]);
        pack(&mut packed, &amounts);
        pack(&mut packed, &fields);
    }
    identities.insert(0, packed);
    let keys = charges.iter().map(|charge| key_name(prefix, charge.key)).collect();
    Call { source: SOURCE, hash: Some(&HASH), keys, arguments: identities }
}

/// Fills in the outcomes, and says whether the batch was admitted.
pub fn unpack(reply: &[u8], charges: &mut [Charge]) -> Result<bool, StoreError> {
    let number = |bytes: &[u8; 8]| f64::from_le_bytes(*bytes) as i64;
    let Some((admitted, rest)) =
        reply.as_chunks().0.split_first().filter(|(_, rest)| rest.len() == 6 * charges.len())
    else {
        return Err(StoreError::Unavailable("the script's answer has the wrong length".into()));
    };
    for (charge, fields) in charges.iter_mut().zip(rest.as_chunks::<6>().0) {
        let [verdict, used, capacity, reset, next, stamp] = fields.each_ref().map(number);
        let verdict = match verdict {
            0 => Verdict::Fits,
            -1 => Verdict::Full,
            -2 => Verdict::TooLarge,
            wait => Verdict::Wait(wait),
        };
        let capacity = if capacity == TOP { UNLIMITED } else { capacity };
        charge.outcome =
            Outcome { verdict, reading: Reading { used, capacity, reset, next }, stamp };
    }
    Ok(number(admitted) == 1)
}
