//! The `weir` binary, tested from outside against real Envoy and Redis.

mod billing;
mod cli;
mod disk;
mod envoy;
mod envoy_bodies;
mod envoy_charging;
mod envoy_reach;
mod envoy_replies;
mod faults;
mod grpc;
mod lifecycle;
mod outages;
mod overrides;
mod proxies;
mod redis_setups;
mod releases;
mod replicas;
mod reports;
mod stand_in;
#[path = "../support/mod.rs"]
mod support;
mod tls;
mod usage;
