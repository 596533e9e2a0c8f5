//! What the engine tells the outside: metrics, traces, usage streams and the heaviest subjects.

mod heaviest;
mod hub;
mod metrics;
mod rates;
mod statistics;
mod stats;
mod subject;
mod totals;
mod traces;

pub use self::metrics::{CompatEvent, Metrics};
pub use heaviest::{Heaviest, Heavy};
pub use hub::{Detail, Event, Filter, Hub, Observed, Ruling, Subscription, Wants};
pub use rates::Rates;
pub use statistics::{RESPONSE_TIME, Statistics, statistic_name};
pub use stats::{Incident, LimitEvent, Presented, Stats};
pub use subject::Subject;
pub use totals::Totals;
pub use traces::{Span, Tracer};
