//! What the engine tells the outside: metrics, traces, usage streams and the heaviest subjects.

mod cells;
mod domain_metrics;
mod estimate;
mod event;
mod heaviest;
mod help;
mod hub;
mod measured;
mod metrics;
mod observers;
mod rates;
mod subject;
mod totals;
mod traces;

pub use domain_metrics::{DomainMetrics, Incident, LimitEvent, TokenResult};
pub use estimate::EstimateCause;
pub use event::{Detail, Event, Outcome};
pub use heaviest::Heavy;
pub use hub::{Filter, Observed, Subscription, Wants};
pub use measured::Measured;
pub use metrics::Metrics;
pub use observers::Observers;
pub use rates::Rates;
pub use subject::Subject;
pub use totals::{Rows as TotalsRows, Totals};
pub use traces::{Span, Tracer};
