//! Weighted rate limits, credits and caps for paid APIs.
//!
//! Weir is mostly used as a service (`weir serve`). This library is its engine, for programs
//! that want to decide in their own process.
//!
//! ```
//! use weir::{Clock, Engine, Policies, Request};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let policies = Policies::parse(
//!     "
//!     domain: api
//!     attributes: { user: {}, rows: { type: integer } }
//!     limits: { weight: { kind: sliding_window, by: user, limit: 100, per: minute } }
//!     defaults: { cost: 10 + rows / 2 }
//!     ",
//! )?;
//! let engine = Engine::in_memory(policies, Clock::manual(0))?;
//! let request = Request::new("api", [("user", "u1"), ("rows", "101")]);
//!
//! assert_eq!(engine.decide(&request).await.cost(), "60.5");
//! assert_eq!(engine.decide(&request).await.status(), 429);
//! # Ok(())
//! # }
//! ```

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod admin;
mod backend;
mod backup;
mod cli;
mod clock;
mod counters;
mod digest;
mod engine;
mod envoy;
mod fuzz;
mod json;
mod ledger;
mod limit;
mod limiter;
mod net;
mod overrides;
mod policy;
mod proto;
mod random;
mod ratelimit;
mod server;
mod store;
mod telemetry;
mod text;
mod thread_shard;
mod usage;

pub use clock::Clock;
pub use engine::{Decision, Request};
pub use limiter::{Limiter as Engine, Policies};
pub use policy::PolicyError;

/// For this package's own binary, tests, benchmarks and fuzz targets. Not an API: any of it may
/// change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::cli::main;
    pub use crate::fuzz::{
        fuzz_expression, fuzz_http, fuzz_policy, fuzz_receipt, fuzz_request, fuzz_response,
    };
    pub use crate::proto::{envoy, v1};
}
