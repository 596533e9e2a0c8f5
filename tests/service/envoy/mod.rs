//! Weir behind a real Envoy, through both the rate-limit filter and ext_proc.

mod bodies;
mod charging;
mod metering;
mod overload;
mod plans;
mod reach;
mod replies;
