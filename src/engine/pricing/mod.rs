//! Works out the charges that a request needs. It is pure: it uses no store and no clock.
//!
//! A [`Pricer`] takes two steps. [`Pricer::look_at`] finds each limit's counter and sizes, and gives
//! a [`Plan`] that only reads them. [`Pricer::price`] then fills in what the request takes. A
//! request that is refused on the way keeps the plan that reads, so its reply can show its limits.

mod amounts;
mod doubt;
mod guards;
pub mod outcomes;
mod plan;
mod price;
mod pricer;
mod refused;

pub use amounts::{amount, drawn};
pub use doubt::Doubt;
pub use guards::check_guards;
pub use plan::{MarkPosition, Plan, limit_of};
pub use pricer::Pricer;
pub use refused::Refused;
