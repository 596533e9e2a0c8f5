//! Reads the usual spelling of an attribute's value straight into a request's facts.
//!
//! Whatever a reader declines goes to [`Attribute::parse`], which knows every spelling.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::attribute::{Attribute, AttributeSet, Kind, LONGEST_VALUE, Table};
use super::facts::Facts;
use super::number::parse_digits;
use super::path;

#[derive(Debug)]
pub struct Reader {
    /// The attribute's position, and the set of it alone.
    pub index: usize,
    pub alone: AttributeSet,
    form: Form,
}

#[derive(Debug)]
enum Form {
    Text,
    Path,
    Digits(RangeInclusive<i64>),
    Row(Arc<Table>),
    None,
}

impl Reader {
    pub fn new(index: usize, attribute: &Attribute) -> Self {
        let form = match &attribute.kind {
            Kind::String => Form::Text,
            Kind::Path => Form::Path,
            Kind::Number { whole: true, min, max } => match min.ceil().to_whole() {
                Some(min) => Form::Digits(min..=max.floor().to_whole().unwrap_or(i64::MAX)),
                None => Form::None,
            },
            Kind::Choice(table) => Form::Row(table.clone()),
            Kind::Number { .. } | Kind::Boolean | Kind::Ip => Form::None,
        };
        Self { index, alone: [index].into_iter().collect(), form }
    }

    /// `None` if it declines, which leaves `facts` as they were.
    #[inline(always)]
    pub fn read<'a>(&self, raw: &'a [u8], facts: &mut Facts<'a>) -> Option<()> {
        let word = match &self.form {
            Form::Digits(range) => parse_digits(raw)
                .filter(|number| range.start() <= number && number <= range.end())?,
            _ if !(1..=LONGEST_VALUE).contains(&raw.len()) => return None,
            Form::Row(table) => *table.index.get(raw)? as i64,
            Form::Text => facts.place_text(self.alone, raw)?,
            Form::Path => facts.place_text(self.alone, path::plain(raw)?)?,
            Form::None => return None,
        };
        facts.set_word(self.index, self.alone, word);
        Some(())
    }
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
                let mut facts = Facts::new(&policy.scope.attributes);
                facts.declare(&policy.defaults);
                let read = Reader::new(index, attribute).read(raw.as_bytes(), &mut facts);
                let expected = read.map(|()| attribute.parse(raw.as_bytes()).unwrap());
                assert_eq!(
                    facts.get(index),
                    expected.unwrap_or_default(),
                    "{}={raw}",
                    attribute.name
                );
                taken += usize::from(read.is_some());
            }
        }
        assert_eq!(taken, 43);
    }
}
