//! What the engine tells the outside: metrics, traces, usage streams and the heaviest subjects.

mod domain_metrics;
mod heaviest;
mod hub;
mod metrics;
mod rates;
mod statistics;
mod subject;
mod totals;
mod traces;

pub use self::metrics::{Metrics, ServiceEvent};
pub use domain_metrics::{DomainMetrics, Incident, LimitEvent, TokenResult};
pub use heaviest::{Heaviest, Heavy};
pub use hub::{Detail, Event, Filter, Hub, Observed, Outcome, Subscription, Wants};
pub use rates::Rates;
pub use statistics::{RESPONSE_TIME, Statistics, statistic_name};
pub use subject::Subject;
pub use totals::Totals;
pub use traces::{Span, Tracer};
