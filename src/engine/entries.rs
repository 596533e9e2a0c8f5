//! A request's entries, which take no allocation unless there are many.
//!
//! A `SmallVec` would do, but it fixes the lifetime of what it holds, and a request's must be able
//! to shorten to that of its policy.

use std::ops::Deref;

const FEW: usize = 10;

pub type Entry<'a> = (&'a [u8], &'a [u8]);

#[derive(Clone)]
#[allow(clippy::large_enum_variant, reason = "boxing is the allocation that this avoids")]
pub enum Entries<'a> {
    /// With how many are in use.
    Few([Entry<'a>; FEW], usize),
    Many(Vec<Entry<'a>>),
}

impl Default for Entries<'_> {
    fn default() -> Self {
        Self::Few(Default::default(), 0)
    }
}

impl<'a> Entries<'a> {
    #[inline]
    pub fn push(&mut self, entry: Entry<'a>) {
        match self {
            Self::Few(few, len @ ..FEW) => (few[*len], *len) = (entry, *len + 1),
            Self::Few(few, _) => *self = Self::Many([&few[..], &[entry]].concat()),
            Self::Many(many) => many.push(entry),
        }
    }

    /// Clients send a map in any order, and a `descriptors` file must always see the same one. Of a
    /// key that comes twice, the later value counts.
    pub fn order_as_map(&mut self) {
        let entries = match self {
            Self::Few(few, len) => &mut few[..*len],
            Self::Many(many) => many,
        };
        // First bytes mostly differ, and comparing them needs no call.
        let order =
            |a: &Entry<'_>, b: &Entry<'_>| a.0.first().cmp(&b.0.first()).then_with(|| a.0.cmp(b.0));
        if entries.is_sorted_by(|a, b| order(a, b).is_lt()) {
            return;
        }
        entries.sort_by(order);
        let keys = || entries.chunk_by(|a, b| a.0 == b.0);
        if keys().any(|same| same.len() > 1) {
            *self = keys().filter_map(|same| same.last().copied()).collect();
        }
    }
}

impl<'a> Deref for Entries<'a> {
    type Target = [Entry<'a>];

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Few(few, len) => &few[..*len],
            Self::Many(many) => many,
        }
    }
}

impl std::fmt::Debug for Entries<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (**self).fmt(f)
    }
}

impl<'a> FromIterator<Entry<'a>> for Entries<'a> {
    #[inline(always)]
    fn from_iter<I: IntoIterator<Item = Entry<'a>>>(entries: I) -> Self {
        let mut entries = entries.into_iter();
        match entries.size_hint() {
            (len @ ..=FEW, Some(most)) if len == most => {
                Self::Few(std::array::from_fn(|_| entries.next().unwrap_or_default()), len)
            }
            _ => Self::Many(entries.collect()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn few_and_many_keep_their_order_and_make_the_same_map() {
        let texts: Vec<_> =
            (0..3 * FEW).map(|n| ((n * 7 % 13).to_string(), n.to_string())).collect();
        let all: Vec<_> =
            texts.iter().map(|(key, value)| (key.as_bytes(), value.as_bytes())).collect();
        for given in (0..all.len()).map(|count| &all[..count]) {
            let mut entries = Entries::default();
            given.iter().for_each(|entry| entries.push(*entry));
            assert_eq!(*entries, *given);
            assert_eq!(*given.iter().copied().collect::<Entries<'_>>(), *given);
            entries.order_as_map();
            assert_eq!(*entries, Vec::from_iter(given.iter().copied().collect::<BTreeMap<_, _>>()));
        }
    }
}
