//! Behind a real Envoy.

mod bodies;
mod charging;
mod plans;
mod reach;
mod replies;
