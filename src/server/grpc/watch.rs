//! `WatchUsage`. The stream takes from its subscription only when the client is ready for more,
//! so a stalled client holds one reading and no more.

use std::iter::Peekable;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tokio_stream::wrappers::IntervalStream;
use tonic::Status;

use crate::limit::Millis;
use crate::limiter::Loaded;
use crate::proto::{timestamp, v1};
use crate::server::messages::watch::{event_message, outcome_message, totals_message};
use crate::server::shared::Shared;
use crate::telemetry::{Event, Filter, Outcome, Subscription, TotalsRows, Wants};
use crate::text::excerpt;

/// How long events gather before they are sent.
const EVENT_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_INTERVAL_SECONDS: u32 = 3600;
const MOST_FILTER_ATTRIBUTES: usize = 16;
/// A reading with more events or totals than this is sent as several updates.
const ROWS_IN_AN_UPDATE: usize = 256;

/// The updates of one reading. Each is made only when the client is ready for it.
type Updates = Box<dyn Iterator<Item = v1::UsageUpdate> + Send>;

pub fn subscribe(
    shared: &Arc<Shared>,
    request: v1::WatchUsageRequest,
) -> Result<BoxStream<'static, Result<v1::UsageUpdate, Status>>, Status> {
    let wants = wants(&request)?;
    let pause = match wants {
        Wants::Totals => Duration::from_secs(request.totals_interval_seconds.into()),
        Wants::Events | Wants::DetailedEvents => EVENT_PAUSE,
    };
    let subscription = join_hub(shared, filter(shared, request)?, wants)?;

    let ticks = ticks(shared, pause);
    let clock = shared.limiter.clock.clone();
    let mut start = clock.now();
    let updates = ticks.flat_map(move |()| {
        let end = clock.now();
        let updates: Updates = match wants {
            Wants::Totals => Box::new(TotalsUpdates::take(&subscription, start, end)),
            Wants::Events | Wants::DetailedEvents => Box::new(EventUpdates::take(&subscription)),
        };
        start = end;
        stream::iter(updates)
    });
    // An empty first update tells the client that watching has begun.
    let greeting = stream::iter([v1::UsageUpdate::default()]);
    Ok(greeting.chain(updates).map(Ok).boxed())
}

fn wants(request: &v1::WatchUsageRequest) -> Result<Wants, Status> {
    match request.totals_interval_seconds {
        0 if request.include_attributes => Ok(Wants::DetailedEvents),
        0 => Ok(Wants::Events),
        1..=LONGEST_INTERVAL_SECONDS => Ok(Wants::Totals),
        _ => Err(Status::invalid_argument(format!(
            "the interval is at most {LONGEST_INTERVAL_SECONDS} seconds"
        ))),
    }
}

/// The filter that a request asks for. One that can match nothing is an error, because it would
/// only look like silence.
fn filter(shared: &Shared, request: v1::WatchUsageRequest) -> Result<Filter, Status> {
    let domains = shared.domains(&request.domain)?;
    for name in request.attributes.keys() {
        let is_known = domains
            .iter()
            .any(|domain| may_have_attribute(domain, name));
        if !is_known || request.attributes.len() > MOST_FILTER_ATTRIBUTES {
            let name = excerpt(name.as_bytes());
            return Err(Status::invalid_argument(format!(
                "cannot filter by `{name}`: give up to {MOST_FILTER_ATTRIBUTES} attributes that \
                 the policy declares"
            )));
        }
    }
    let mut outcomes = Vec::new();
    for outcome in Outcome::ALL {
        if request.results.contains(&outcome_message(outcome).into()) {
            outcomes.push(outcome);
        }
    }
    Ok(Filter {
        domain: request.domain,
        attributes: request.attributes.into_iter().collect(),
        outcomes,
    })
}

fn may_have_attribute(domain: &Loaded, name: &str) -> bool {
    match domain.policy() {
        Ok(policy) => policy.attribute(name).is_some(),
        // A `descriptors` file declares no attributes, so its requests may have any.
        Err(_) => true,
    }
}

/// Subscribes to the engine's events, unless there are already `--max-subscribers`.
fn join_hub(shared: &Shared, filter: Filter, wants: Wants) -> Result<Subscription, Status> {
    let limiter = &shared.limiter;
    let most = shared.config.max_subscribers;
    let Some(subscription) = limiter.engine.observers.hub.subscribe(filter, wants, most) else {
        limiter
            .metrics
            .count_refused_request("too_many_subscribers");
        return Err(Status::resource_exhausted(format!(
            "there are already {most} subscribers; see --max-subscribers"
        )));
    };
    Ok(subscription)
}

/// Yields whenever a reading is due, until the server closes.
fn ticks(shared: &Shared, pause: Duration) -> impl Stream<Item = ()> + use<> {
    let mut interval = interval_at(Instant::now() + pause, pause);
    // A client that has stalled gets one reading for that time, not one for each tick it missed.
    interval.set_missed_tick_behavior(MissedTickBehavior::Delay);
    IntervalStream::new(interval)
        .take_until(shared.closing.clone().cancelled_owned())
        .map(|_time| ())
        // One more reading follows the last tick, so that a shutdown loses nothing.
        .chain(stream::iter([()]))
}

/// One reading of events. It gives no update if nothing has happened.
struct EventUpdates {
    events: std::vec::IntoIter<Event>,
    /// How many events were dropped after these, until an update has said so.
    dropped: u64,
}

impl EventUpdates {
    fn take(subscription: &Subscription) -> Self {
        let taken = subscription.take_events();
        Self {
            events: taken.events.into_iter(),
            dropped: taken.dropped,
        }
    }
}

impl Iterator for EventUpdates {
    type Item = v1::UsageUpdate;

    fn next(&mut self) -> Option<v1::UsageUpdate> {
        if self.events.as_slice().is_empty() && self.dropped == 0 {
            return None;
        }
        let events = self.events.by_ref().take(ROWS_IN_AN_UPDATE);
        let mut update = v1::UsageUpdate {
            events: events.map(event_message).collect(),
            ..Default::default()
        };
        // The dropped events came after all of these, so the last update tells of them.
        if self.events.as_slice().is_empty() {
            update.dropped = std::mem::take(&mut self.dropped);
        }
        Some(update)
    }
}

/// One interval's totals. It gives at least one update, so that the client sees every interval end.
struct TotalsUpdates {
    rows: Peekable<TotalsRows>,
    start: Millis,
    end: Millis,
    /// The interval's last update has been made.
    is_complete: bool,
}

impl TotalsUpdates {
    fn take(subscription: &Subscription, start: Millis, end: Millis) -> Self {
        Self {
            rows: subscription.take_totals().peekable(),
            start,
            end,
            is_complete: false,
        }
    }
}

impl Iterator for TotalsUpdates {
    type Item = v1::UsageUpdate;

    fn next(&mut self) -> Option<v1::UsageUpdate> {
        if self.is_complete {
            return None;
        }
        let rows = self.rows.by_ref().take(ROWS_IN_AN_UPDATE);
        let totals = rows.map(totals_message).collect();
        self.is_complete = self.rows.peek().is_none();
        Some(v1::UsageUpdate {
            totals,
            interval_start: Some(timestamp(self.start)),
            interval_end: Some(timestamp(self.end)),
            interval_complete: self.is_complete,
            ..Default::default()
        })
    }
}
