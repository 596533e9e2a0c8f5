//! A map from a policy's names, for the dozen look-ups that each request makes.
//!
//! Names are short, so two overlapping words hold one whole, and comparing needs no loop. Only
//! the policy adds names, so the hash need not resist chosen keys.

use std::hash::BuildHasher;

/// The longest name that [`Words`] hold whole.
const SHORT: usize = 16;
const TWICE_SHORT: usize = 2 * SHORT;
/// An odd number without a pattern, to mix bits with.
pub(super) const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;

/// A short name and its length, or a digest of a longer one.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Words(u64, u64, usize);

impl Words {
    #[inline(always)]
    pub(super) fn of_short(name: &[u8]) -> Option<Self> {
        let (first, last) = if name.len() >= 8 {
            (name.len() <= SHORT).then(|| ends::<8>(name))?
        } else if name.len() >= 4 {
            ends::<4>(name)
        } else if name.len() >= 2 {
            ends::<2>(name)
        } else {
            name.first().map_or((0, 0), |only| ((*only).into(), 0))
        };
        Some(Self(first, last, name.len()))
    }

    #[inline(always)]
    fn of(name: &[u8]) -> Self {
        Self::of_short(name).unwrap_or_else(|| match name.len() {
            ..=TWICE_SHORT => {
                let (head, tail) = (&name[..SHORT], &name[name.len() - SHORT..]);
                let [head, tail] =
                    [head, tail].map(|half| Self::of_short(half).unwrap_or_default());
                Self(head.hash(MIXER), tail.hash(MIXER), name.len())
            }
            _ => Self(hash_long(name), 0, name.len()),
        })
    }

    /// Only its upper bits are well mixed.
    #[inline(always)]
    pub(super) fn hash(self, mixer: u64) -> u64 {
        (self.0 ^ self.1.rotate_left(29)).wrapping_mul(mixer)
    }
}

/// The first and the last `N` bytes of a name that has that many, as numbers.
#[inline(always)]
fn ends<const N: usize>(name: &[u8]) -> (u64, u64) {
    let word = |start: usize| {
        let mut bytes = [0; 8];
        bytes[..N].copy_from_slice(&name[start..start + N]);
        u64::from_le_bytes(bytes)
    };
    (word(0), word(name.len() - N))
}

#[inline(never)]
fn hash_long(name: &[u8]) -> u64 {
    foldhash::fast::FixedState::default().hash_one(name)
}

/// For two names with equal [`Words`].
#[inline(always)]
fn are_same(one: &[u8], other: &[u8]) -> bool {
    match one.len() {
        ..=SHORT => true,
        length if length <= TWICE_SHORT => {
            one.first_chunk::<SHORT>() == other.first_chunk()
                && one.last_chunk::<SHORT>() == other.last_chunk()
        }
        _ => one == other,
    }
}

#[derive(Debug)]
struct Entry<V> {
    words: Words,
    value: V,
    name: Box<[u8]>,
}

/// Open addressing, at most a third full. A general table's probing costs several times as much.
#[derive(Debug)]
pub struct NameMap<V> {
    /// A power of two of them, or none.
    slots: Vec<Option<Entry<V>>>,
    /// Leaves as many bits of a hash as number the slots.
    shift: u32,
    len: usize,
}

impl<V> Default for NameMap<V> {
    fn default() -> Self {
        Self { slots: Vec::new(), shift: 0, len: 0 }
    }
}

impl<V> NameMap<V> {
    /// The slot that holds `name`, or else the free one where it belongs.
    #[inline(always)]
    fn slot(&self, name: &[u8]) -> (usize, Option<&Entry<V>>) {
        let words = Words::of(name);
        let mut at = (words.hash(MIXER) >> self.shift) as usize;
        while let Some(Some(entry)) = self.slots.get(at) {
            if entry.words == words && are_same(name, &entry.name) {
                return (at, Some(entry));
            }
            at = (at + 1) & (self.slots.len() - 1);
        }
        (at, None)
    }

    #[inline(always)]
    pub fn get(&self, name: &[u8]) -> Option<&V> {
        if name.len() > SHORT {
            return self.get_long(name);
        }
        self.slot(name).1.map(|entry| &entry.value)
    }

    /// Apart, so that its calls cost the short names nothing.
    #[inline(never)]
    fn get_long(&self, name: &[u8]) -> Option<&V> {
        self.slot(name).1.map(|entry| &entry.value)
    }

    pub fn get_or_insert_with(&mut self, name: &[u8], value: impl FnOnce() -> V) -> &mut V {
        if self.get(name).is_none() {
            self.len += 1;
            self.make_room();
        }
        let (at, _) = self.slot(name);
        let new = || Entry { words: Words::of(name), value: value(), name: name.into() };
        &mut self.slots[at].get_or_insert_with(new).value
    }

    fn make_room(&mut self) {
        if 3 * self.len <= self.slots.len() {
            return;
        }
        let larger: Vec<_> = (0..(3 * self.len).next_power_of_two()).map(|_| None).collect();
        self.shift = u64::BITS - larger.len().ilog2();
        for entry in std::mem::replace(&mut self.slots, larger).into_iter().flatten() {
            let (at, _) = self.slot(&entry.name);
            self.slots[at] = Some(entry);
        }
    }

    /// In no order.
    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.slots.iter().flatten().map(|entry| &entry.value)
    }
}

impl<N: AsRef<str>, V> FromIterator<(N, V)> for NameMap<V> {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(entries: I) -> Self {
        let mut map = Self::default();
        entries.into_iter().for_each(|(name, value)| {
            _ = map.get_or_insert_with(name.as_ref().as_bytes(), || value)
        });
        map
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_of_every_length_counts() {
        let variants = |length: usize| {
            (0..=length).map(move |at| {
                (0..length).map(|i| if i == at { '\0' } else { 'a' }).collect::<String>()
            })
        };
        let names: Vec<String> = (0..40).flat_map(variants).collect();
        let map: NameMap<usize> = names.iter().zip(0..).collect();
        assert!(
            names.iter().zip(0..).all(|(name, index)| map.get(name.as_bytes()) == Some(&index))
        );
        assert!(names.iter().all(|name| map.get(format!("{name}b").as_bytes()).is_none()));
    }
}
