//! What the engine tells the outside: metrics, traces, usage streams and the heaviest subjects.

mod cells;
mod domain_metrics;
mod event;
mod heaviest;
mod hub;
mod metrics;
mod rates;
mod subject;
mod totals;
mod traces;

pub use crate::ratelimit::metrics::dotted::{RESPONSE_TIME, Statistics, statistic_name};
pub use domain_metrics::{DomainMetrics, Incident, LimitEvent, TokenResult};
pub use event::{Detail, Event, Outcome};
pub use heaviest::{Heaviest, Heavy};
pub use hub::{Filter, Hub, Observed, Subscription, Wants};
pub use metrics::{Metrics, ServiceEvent};
pub use rates::Rates;
pub use subject::Subject;
pub use totals::Totals;
pub use traces::{Span, Tracer};
