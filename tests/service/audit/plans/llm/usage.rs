//! The LLM plan's price list.

use crate::audit::dice::Dice;

/// The prices are in ten-thousandths of a dollar for a million tokens.
const PRICE_SCALE: usize = 10_000;
/// In millionths of a dollar.
const SEARCH_PRICE: usize = 10_000;

#[derive(Clone, Copy, Debug)]
pub enum Model {
    Small,
    Large,
}

impl Model {
    pub fn name(self) -> &'static str {
        match self {
            Self::Small => "small",
            Self::Large => "large",
        }
    }

    /// In millionths of a dollar, rounded up.
    pub fn cost(self, usage: Usage) -> i64 {
        let [input, output, cache_read, cache_write] = match self {
            Self::Small => [2_500, 12_500, 250, 3_125],
            Self::Large => [30_000, 150_000, 3_000, 37_500],
        };
        let tokens = usage.input * input
            + usage.output * output
            + usage.cache_read * cache_read
            + usage.cache_write * cache_write;
        (tokens.div_ceil(PRICE_SCALE) + usage.searches * SEARCH_PRICE) as i64
    }
}

/// What a provider bills for. No count includes another, however a vendor reports them.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Usage {
    pub input: usize,
    pub cache_read: usize,
    pub cache_write: usize,
    pub output: usize,
    pub searches: usize,
}

impl Usage {
    /// Draws the counts of tokens. They bear no relation to any text, so no estimate can match them.
    pub fn draw(dice: &mut Dice) -> Self {
        let mut usage = Self {
            input: dice.number(1000..=9000),
            output: dice.number(1000..=4000),
            ..Self::default()
        };
        if dice.flip("reads the cache") {
            usage.cache_read = dice.number(1..=100_000);
        }
        if dice.flip("writes the cache") {
            usage.cache_write = dice.number(1..=20_000);
        }
        usage
    }

    pub fn all_input(self) -> usize {
        self.input + self.cache_read + self.cache_write
    }

    /// The part that is known before anything is generated.
    pub fn input_only(self) -> Self {
        Self {
            output: 0,
            searches: 0,
            ..self
        }
    }
}
