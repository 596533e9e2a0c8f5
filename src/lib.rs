//! Weighted rate limits, credits and caps for paid APIs.

mod clock;
mod limit;
