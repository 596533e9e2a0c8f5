//! What the engine tells the outside: metrics, usage streams and the heaviest subjects.

mod heaviest;
mod hub;
mod metrics;
mod rates;
mod stats;
mod subject;
mod totals;

pub use self::metrics::Metrics;
pub use heaviest::{Heaviest, Heavy};
pub use hub::{Detail, Event, Filter, Hub, Observed, Ruling, Subscription, Wants};
pub use rates::Rates;
pub use stats::{Incident, LimitEvent, Presented, Stats};
pub use subject::Subject;
pub use totals::Totals;
