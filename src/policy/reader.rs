//! Reads entries that have a short name and the usual spelling straight into a request's facts.
//!
//! Whatever it declines goes to [`Attribute::parse`], which knows every spelling.

use std::sync::Arc;

use super::attribute::{Attribute, AttributeSet, Kind, LONGEST_VALUE, Table};
use super::facts::Facts;
use super::name_map::{MIXER, Words};
use super::number::parse_digits;
use super::path;

const SLOTS: usize = 2 * AttributeSet::CAPACITY;
const MIXERS_TRIED: u64 = 64;

/// A name has one slot to be in. The mixer is chosen so that few names want the same one.
#[derive(Debug)]
pub struct Readers {
    slots: Box<[Reader; SLOTS]>,
    mixer: u64,
}

/// It fills one cache line.
#[derive(Debug, Default)]
#[repr(align(64))]
struct Reader {
    name: Words,
    /// The attribute's position, and the set of it alone.
    index: usize,
    alone: AttributeSet,
    form: Form,
}

#[derive(Debug, Default)]
#[repr(u8)]
enum Form {
    Digits {
        min: i64,
        max: i64,
    },
    Row(Arc<Table>),
    Text,
    Path,
    #[default]
    None,
}

fn slot_of(name: Words, mixer: u64) -> usize {
    (name.hash(mixer) >> (u64::BITS - SLOTS.ilog2())) as usize
}

impl Readers {
    pub fn new(attributes: &[Attribute]) -> Self {
        let readers: Vec<_> = attributes.iter().zip(0..).filter_map(Reader::new).collect();
        let slots_used = |mixer: &u64| {
            readers
                .iter()
                .fold(0u128, |used, own| used | 1 << slot_of(own.name, *mixer))
                .count_ones()
        };
        let mixers = (0..MIXERS_TRIED).map(|turn| MIXER.wrapping_mul(2 * turn + 1));
        let mixer = mixers.max_by_key(slots_used).unwrap_or(MIXER);
        let mut slots = Box::new(std::array::from_fn(|_| Reader::default()));
        for reader in readers {
            let slot = slot_of(reader.name, mixer);
            slots[slot] = reader;
        }
        Self { slots, mixer }
    }

    /// Reads entries whose attributes are not yet `given`, and adds those. Stops at the first entry
    /// that it declines, and returns the entries from there on.
    #[inline(never)]
    pub fn read<'a, 'e>(
        &self,
        mut entries: &'e [(&'a [u8], &'a [u8])],
        facts: &mut Facts<'a>,
        given: &mut AttributeSet,
    ) -> &'e [(&'a [u8], &'a [u8])] {
        let mut seen = *given;
        while let [(name, raw), later @ ..] = entries
            && let Some(name) = Words::of_short(name)
            && let reader = &self.slots[slot_of(name, self.mixer)]
            && reader.name == name
            && seen.shared_with(reader.alone).is_empty()
            && let Some(word) = reader.word(raw, facts)
        {
            facts.set_word(reader.index, word);
            (seen, entries) = (seen.with(reader.alone), later);
        }
        facts.note_present(seen.without(*given));
        *given = seen;
        entries
    }
}

impl Reader {
    fn new((attribute, index): (&Attribute, usize)) -> Option<Self> {
        let form = match &attribute.kind {
            Kind::String => Form::Text,
            Kind::Path => Form::Path,
            Kind::Number { whole: true, min, max } => Form::Digits {
                min: min.ceil().to_whole()?,
                max: max.floor().to_whole().unwrap_or(i64::MAX),
            },
            Kind::Choice(table) => Form::Row(table.clone()),
            Kind::Number { .. } | Kind::Boolean | Kind::Ip => return None,
        };
        let name = Words::of_short(attribute.name.as_bytes())?;
        Some(Self { name, index, alone: [index].into_iter().collect(), form })
    }

    #[inline(always)]
    fn word<'a>(&self, raw: &'a [u8], facts: &mut Facts<'a>) -> Option<i64> {
        if let Form::Digits { min, max } = self.form {
            let number = parse_digits(raw)?;
            return if number < min || number > max { None } else { Some(number) };
        }
        match &self.form {
            _ if !(1..=LONGEST_VALUE).contains(&raw.len()) => None,
            Form::Row(table) => row(table, raw),
            _ => self.text(raw, facts),
        }
    }

    #[inline(never)]
    fn text<'a>(&self, raw: &'a [u8], facts: &mut Facts<'a>) -> Option<i64> {
        match self.form {
            Form::Text => facts.place_text(self.alone, raw),
            Form::Path => facts.place_text(self.alone, path::plain(raw)?),
            _ => None,
        }
    }
}

#[inline(never)]
fn row(table: &Table, raw: &[u8]) -> Option<i64> {
    table.index.get(raw).map(|row| *row as i64)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Rules;

    const DECLARATIONS: &str = "
domain: d
attributes:
  text: {}
  path: { type: path }
  any: { type: integer, min: -5 }
  between: { type: integer, min: 1.5, max: 7.5 }
  never: { type: integer, min: unlimited }
  decimal: { type: decimal }
  choice: { values: [Free, '7', a-name-of-more-than-sixteen-bytes] }
routes: { r: {} }
";

    #[test]
    fn what_a_reader_takes_is_what_parsing_gives() {
        let policies = crate::Policies::parse(DECLARATIONS).unwrap();
        let Rules::Native(policy) = &policies.domains.values().next().unwrap().rules else {
            panic!()
        };
        let long = ["/".to_owned() + &"a".repeat(LONGEST_VALUE - 1), "/a".repeat(LONGEST_VALUE)];
        let short = "0,1,2,7,8,007,-1, 7,1_0,:,999999999999999999,9999999999999999999,Free,free,FREE,\
                     a-name-of-more-than-sixteen-bytes,/,/a/,/a?b,/a//b,/a/../b,/%61,/a.b";
        let mut taken = 0;
        for (index, attribute) in policy.scope.attributes.iter().enumerate() {
            for raw in short.split(',').chain(long.iter().map(String::as_str)) {
                let mut facts = Facts::new(&policy.scope.attributes, &policy.defaults);
                let entries = [(attribute.name.as_bytes(), raw.as_bytes())];
                let is_read =
                    policy.readers.read(&entries, &mut facts, &mut Default::default()).is_empty();
                let expected = is_read.then(|| attribute.parse(raw.as_bytes()).unwrap());
                assert_eq!(
                    facts.get(index),
                    expected.unwrap_or_default(),
                    "{}={raw}",
                    attribute.name
                );
                taken += usize::from(is_read);
            }
        }
        assert_eq!(taken, 43);
    }
}
