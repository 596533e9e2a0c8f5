//! What watches a running Weir.

mod page;
mod prometheus;
mod statsd;
mod traces;
