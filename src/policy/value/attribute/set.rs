//! Sets of attributes.

/// Some of a policy's attributes, one bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct AttributeSet(u64);

impl AttributeSet {
    /// The most attributes that a policy can have.
    pub const CAPACITY: usize = 64;
    pub const ALL: Self = Self(u64::MAX);

    pub fn insert(&mut self, index: usize) {
        self.0 |= 1 << index;
    }

    pub fn contains(self, index: usize) -> bool {
        self.0 >> index & 1 == 1
    }

    /// Returns the union.
    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Returns the intersection.
    pub fn shared_with(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// Yields the attributes' positions, in the order of declaration.
    pub fn iter(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            if self.is_empty() {
                return None;
            }
            let index = self.0.trailing_zeros() as usize;
            // This clears the lowest bit that is set.
            self.0 &= self.0 - 1;
            Some(index)
        })
    }
}

impl FromIterator<usize> for AttributeSet {
    fn from_iter<I: IntoIterator<Item = usize>>(indexes: I) -> Self {
        let mut set = Self::default();
        for index in indexes {
            set.insert(index);
        }
        set
    }
}
