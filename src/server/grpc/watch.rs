//! `WatchUsage`. The stream takes from its subscription only when the client is ready for more,
//! so a stalled client holds one reading and no more.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tokio_stream::wrappers::IntervalStream;
use tonic::Status;

use crate::limit::{decimal, wide_decimal};
use crate::proto::{timestamp, v1};
use crate::server::shared::Shared;
use crate::telemetry::{Event, Filter, Outcome, Subscription, Totals, Wants};

const EVENT_PAUSE: Duration = Duration::from_millis(20);
const ROWS_IN_AN_UPDATE: usize = 256;
const OUTCOMES: [v1::Outcome; 4] = [
    v1::Outcome::Allowed,
    v1::Outcome::Limited,
    v1::Outcome::Rejected,
    v1::Outcome::Shadow,
];

type Updates = Box<dyn Iterator<Item = v1::UsageUpdate> + Send>;

pub fn subscribe(
    shared: &Arc<Shared>,
    request: v1::WatchUsageRequest,
) -> Result<BoxStream<'static, Result<v1::UsageUpdate, Status>>, Status> {
    let (wants, pause) = match request.totals_interval_seconds {
        0 if request.include_attributes => (Wants::DetailedEvents, EVENT_PAUSE),
        0 => (Wants::Events, EVENT_PAUSE),
        seconds @ 1..=3600 => (Wants::Totals, Duration::from_secs(seconds.into())),
        _ => {
            return Err(Status::invalid_argument(
                "the interval is at most 3600 seconds",
            ));
        }
    };
    let most = shared.config.max_subscribers;
    let subscription = shared
        .limiter
        .engine
        .observers
        .hub
        .subscribe(filter(shared, request)?, wants, most)
        .ok_or_else(|| {
            shared
                .limiter
                .metrics
                .count_refused_request("too_many_subscribers");
            Status::resource_exhausted(format!(
                "there are already {most} subscribers; see --max-subscribers"
            ))
        })?;

    let mut ticks = interval_at(Instant::now() + pause, pause);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    // One more reading after the last tick, so that a shutdown loses nothing.
    let ticks = IntervalStream::new(ticks)
        .take_until(shared.closing.clone().cancelled_owned())
        .map(drop)
        .chain(stream::iter([()]));
    let clock = shared.limiter.clock.clone();
    let mut start = shared.limiter.clock.now();
    let updates = ticks.flat_map(move |()| {
        let end = clock.now();
        stream::iter(match wants {
            Wants::Totals => totals(&subscription, std::mem::replace(&mut start, end), end),
            _ => events(&subscription),
        })
    });
    Ok(stream::iter([v1::UsageUpdate::default()])
        .chain(updates)
        .map(Ok)
        .boxed())
}

/// A filter that can match nothing is a mistake, and would only look like silence.
fn filter(shared: &Shared, request: v1::WatchUsageRequest) -> Result<Filter, Status> {
    let domains = match &*request.domain {
        "" => shared.limiter.catalog.all(),
        name => vec![shared.limiter.catalog.get(name.as_bytes())?],
    };
    for name in request.attributes.keys() {
        let is_declared = |policy: &crate::policy::Policy| policy.attribute(name).is_some();
        if request.attributes.len() > 16
            || !domains
                .iter()
                .any(|domain| domain.policy().map_or(true, is_declared))
        {
            let name = crate::text::excerpt(name.as_bytes());
            return Err(Status::invalid_argument(format!(
                "cannot filter by `{name}`: give up to 16 attributes that the policy declares"
            )));
        }
    }
    let is_wanted = |outcome: &Outcome| {
        request
            .results
            .contains(&OUTCOMES[*outcome as usize].into())
    };
    let outcomes = Outcome::ALL.into_iter().filter(is_wanted).collect();
    Ok(Filter {
        domain: request.domain,
        attributes: request.attributes.into_iter().collect(),
        outcomes,
    })
}

fn events(subscription: &Subscription) -> Updates {
    let (events, mut dropped) = subscription.take_events();
    let mut events = events.into_iter();
    Box::new(std::iter::from_fn(move || {
        let some: Vec<_> = events
            .by_ref()
            .take(ROWS_IN_AN_UPDATE)
            .map(event_message)
            .collect();
        let dropped = if events.len() == 0 {
            std::mem::take(&mut dropped)
        } else {
            0
        };
        (!some.is_empty() || dropped > 0).then(|| v1::UsageUpdate {
            events: some,
            dropped,
            ..Default::default()
        })
    }))
}

fn totals(subscription: &Subscription, start: i64, end: i64) -> Updates {
    let mut rows = subscription.take_totals().peekable();
    let mut is_complete = false;
    Box::new(std::iter::from_fn(move || {
        let totals = rows
            .by_ref()
            .take(ROWS_IN_AN_UPDATE)
            .map(totals_message)
            .collect();
        let was_complete = std::mem::replace(&mut is_complete, rows.peek().is_none());
        let interval_start = Some(timestamp(start));
        let interval_end = Some(timestamp(end));
        (!was_complete).then(|| v1::UsageUpdate {
            totals,
            interval_start,
            interval_end,
            interval_complete: is_complete,
            ..Default::default()
        })
    }))
}

fn totals_message(row: Totals) -> v1::SubjectTotals {
    let Totals {
        domain,
        subject,
        is_overflow,
        allowed,
        refused,
        cost,
    } = row;
    v1::SubjectTotals {
        domain: domain.as_str().into(),
        subject: subject.into(),
        cost: wide_decimal(cost),
        allowed,
        refused,
        overflow: is_overflow,
    }
}

fn event_message(event: Event) -> v1::UsageEvent {
    let mut message = v1::UsageEvent {
        time: Some(timestamp(event.time)),
        domain: event.domain.as_str().into(),
        route: event.route.as_str().into(),
        subject: event.subject.into(),
        cost: decimal(event.cost),
        result: OUTCOMES[event.outcome as usize].into(),
        status: event.status.into(),
        limit: event.limit.as_str().into(),
        code: event.code.as_str().into(),
        settlement: event.is_settlement,
        receipt_id: event.receipt.map(hex::encode).unwrap_or_default(),
        ..v1::UsageEvent::default()
    };
    if let Some(detail) = event.detail {
        message.attributes = detail
            .attributes
            .into_iter()
            .map(|(key, value)| v1::Entry {
                key: key.into(),
                value,
            })
            .collect();
        message.measures = detail
            .measures
            .into_iter()
            .map(|(name, amount)| (name.into(), amount))
            .collect();
        message.hits = detail.hits;
    }
    message
}
