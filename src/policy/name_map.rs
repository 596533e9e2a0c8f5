//! A map from a policy's names, for the dozen look-ups that each request makes.
//!
//! Names are short, so two overlapping words hold one whole, and comparing needs no loop. Only
//! the policy adds names, so the hash need not resist chosen keys.

use std::hash::BuildHasher;

/// Longer names are compared byte by byte.
const SHORT: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Words(u64, u64, usize);

impl Words {
    #[inline(always)]
    fn of(name: &[u8]) -> Self {
        let (first, last) =
            match (name.first_chunk(), name.last_chunk(), name.first_chunk(), name.last_chunk()) {
                _ if name.len() > SHORT => (hash_long(name), 0),
                (Some(first), Some(last), ..) => {
                    (u64::from_le_bytes(*first), u64::from_le_bytes(*last))
                }
                (.., Some(first), Some(last)) => {
                    (u32::from_le_bytes(*first).into(), u32::from_le_bytes(*last).into())
                }
                _ => (name.iter().fold(0, |word, byte| word << 8 | u64::from(*byte)), 0),
            };
        Self(first, last, name.len())
    }

    fn hash(self) -> u64 {
        let product =
            u128::from(self.0 ^ 0x9e37_79b9_7f4a_7c15) * u128::from(self.1 ^ 0xd6e8_feb8_6659_fd93);
        product as u64 ^ (product >> 64) as u64
    }
}

#[inline(never)]
fn hash_long(name: &[u8]) -> u64 {
    foldhash::fast::FixedState::default().hash_one(name)
}

/// Open addressing, at most half full. A general table's probing costs several times as much here.
#[derive(Debug)]
pub struct NameMap<V> {
    entries: Vec<(Box<[u8]>, V)>,
    /// A power of two of them, or none. Each holds a position in `entries`, or `FREE`.
    slots: Vec<(Words, usize)>,
}

const FREE: usize = usize::MAX;

impl<V> Default for NameMap<V> {
    fn default() -> Self {
        Self { entries: Vec::new(), slots: Vec::new() }
    }
}

impl<V> NameMap<V> {
    /// The slot that holds `name`, or else the free one where it belongs.
    #[inline(always)]
    fn slot(&self, name: &[u8]) -> Option<usize> {
        let (words, mask) = (Words::of(name), self.slots.len().wrapping_sub(1));
        let mut at = words.hash() as usize;
        loop {
            let (own, entry) = self.slots.get(at & mask)?;
            if (*own == words && (name.len() <= SHORT || *self.entries[*entry].0 == *name))
                || *entry == FREE
            {
                return Some(at & mask);
            }
            at = at.wrapping_add(1);
        }
    }

    #[inline(always)]
    pub fn get(&self, name: &[u8]) -> Option<&V> {
        self.entries.get(self.slots[self.slot(name)?].1).map(|(_, value)| value)
    }

    pub fn get_or_insert_with(&mut self, name: &[u8], value: impl FnOnce() -> V) -> &mut V {
        let known = self.slot(name).map(|slot| self.slots[slot].1).filter(|entry| *entry != FREE);
        let entry = known.unwrap_or(self.entries.len());
        if known.is_none() {
            self.entries.push((name.into(), value()));
            let has_room = 2 * self.entries.len() <= self.slots.len();
            if !has_room {
                self.slots =
                    vec![(Words(0, 0, 0), FREE); (4 * self.entries.len()).next_power_of_two()];
            }
            for entry in if has_room { entry } else { 0 }..=entry {
                let name = &self.entries[entry].0;
                self.slot(name)
                    .into_iter()
                    .for_each(|slot| self.slots[slot] = (Words::of(name), entry));
            }
        }
        &mut self.entries[entry].1
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.entries.iter().map(|(_, value)| value)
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
