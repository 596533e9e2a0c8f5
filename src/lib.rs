//! Weighted rate limits, credits and caps for paid APIs.

mod clock;
mod digest;
mod limit;
mod policy;
mod store;
mod telemetry;
mod text;
