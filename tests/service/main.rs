//! The `weir` binary, tested from outside against real Envoy and Redis.

mod audit;
mod cli;
mod draining;
mod envoy;
mod grpc;
mod ledger;
mod lifecycle;
mod overrides;
mod proxies;
mod ratelimit;
mod releases;
mod stores;
#[path = "../support/mod.rs"]
mod support;
mod tls;
mod usage;
