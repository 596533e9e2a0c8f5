//! Makes load: closed-loop, at a fixed rate, or in batches on one stream.

use std::io;
use std::time::{Duration, Instant};

use prost_types::value::Kind;
use weir::internal::envoy::extensions::common::ratelimit::v3::{
    RateLimitDescriptor, rate_limit_descriptor::Entry,
};
use weir::internal::envoy::service::ratelimit::v3::{RateLimitRequest, RateLimitResponse};
use weir::internal::v1;

use crate::wire::{Connection, Event, framed};

const SHOULD_RATE_LIMIT: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
/// In a value, this is replaced by the number of the key.
pub const KEY: &str = "##########";
pub const BATCH: usize = 256;
const BATCHES_IN_FLIGHT: u64 = 3;
/// A run gives up this long after it should have ended.
const OVERRUN: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
pub struct Workload {
    pub domain: String,
    pub entries: Vec<(String, String)>,
    pub keys: u64,
    /// A fifth of the calls are for key 0, and the rest mostly for low keys.
    pub is_skewed: bool,
    /// Each receipt is sent back, as Envoy would. The two calls count as one answer.
    pub settles: bool,
}

#[derive(Default)]
pub struct Run {
    pub answers: u64,
    pub refused: u64,
    pub errors: u64,
    pub took: Duration,
    /// In microseconds, sorted.
    pub latencies: Vec<u32>,
}

impl Run {
    pub fn rate(&self) -> f64 {
        self.answers as f64 / self.took.as_secs_f64()
    }

    pub fn latency(&self, quantile: f64) -> f64 {
        self.latencies
            .get((self.latencies.len().saturating_sub(1) as f64 * quantile) as usize)
            .map_or(f64::NAN, |micros| f64::from(*micros))
    }
}

/// An encoded message whose keys are rewritten in place.
struct Template {
    bytes: Vec<u8>,
    holes: Vec<usize>,
    keys: u64,
    skew: Option<fastrand::Rng>,
    made: u64,
}

impl Template {
    fn new(message: &impl prost::Message, workload: &Workload) -> Self {
        let bytes = framed(message);
        let holes = (0..bytes.len())
            .filter(|at| bytes[*at..].starts_with(KEY.as_bytes()) && bytes[*at - 1] != b'#')
            .collect();
        let skew = workload.is_skewed.then(|| fastrand::Rng::with_seed(1));
        Self {
            bytes,
            holes,
            keys: workload.keys,
            skew,
            made: 0,
        }
    }

    fn next(&mut self) -> &[u8] {
        for hole in &self.holes {
            let mut key = match &mut self.skew {
                None => self.made % self.keys,
                Some(_) if self.made.is_multiple_of(5) => 0,
                // The chance of a key falls as one over its number.
                Some(random) => (self.keys as f64).powf(random.f64()) as u64,
            };
            self.made += 1;
            for digit in &mut self.bytes[*hole..hole + KEY.len()] {
                *digit = b'0' + (key % 10) as u8;
                key = key / 10;
            }
        }
        &self.bytes
    }
}

fn envoy_request(domain: &str, entries: &[(String, String)]) -> RateLimitRequest {
    let entries = entries
        .iter()
        .cloned()
        .map(|(key, value)| Entry { key, value })
        .collect();
    let descriptors = vec![RateLimitDescriptor {
        entries,
        ..Default::default()
    }];
    RateLimitRequest {
        domain: domain.into(),
        descriptors,
        hits_addend: 0,
    }
}

/// The call that settles `reply`, if that has a receipt.
fn settlement(domain: &str, reply: &[u8]) -> Option<Vec<u8>> {
    let mut metadata = <RateLimitResponse as prost::Message>::decode(reply.get(5..)?)
        .ok()?
        .dynamic_metadata?;
    let Kind::StringValue(receipt) = metadata.fields.remove("receipt")?.kind? else {
        return None;
    };
    let entries = [
        ("weir.receipt", &*receipt),
        ("weir.status", "200"),
        ("weir.measure.rows", "7"),
    ];
    Some(framed(&envoy_request(
        domain,
        &entries.map(|(key, value)| (key.into(), value.into())),
    )))
}

pub enum Pace {
    InFlight(usize),
    /// Latency counts from when a call should have been sent, so a stall cannot hide.
    PerSecond(u64),
}

/// `tick` is called with the time so far, about ten times a second.
pub fn call(
    address: &str,
    workload: &Workload,
    pace: Pace,
    length: Duration,
    mut tick: impl FnMut(Duration),
) -> io::Result<Run> {
    let mut template = Template::new(
        &envoy_request(&workload.domain, &workload.entries),
        workload,
    );
    let mut connection = Connection::open(address, SHOULD_RATE_LIMIT)?;
    let (most, rate) = match pace {
        Pace::InFlight(count) => (count, None),
        Pace::PerSecond(rate) => connection.never_block().map(|()| (1000, Some(rate)))?,
    };
    let due = |call: u64| {
        rate.map_or(Duration::ZERO, |rate| {
            Duration::from_nanos(call * 1_000_000_000 / rate)
        })
    };
    let mut run = Run {
        latencies: Vec::with_capacity(rate.map_or(0, |rate| rate * (length.as_secs() + 1)) as usize),
        ..Run::default()
    };
    let started = Instant::now();
    let mut sent = 0;
    let mut next_tick = Duration::ZERO;
    let mut unsettled = std::collections::BTreeSet::new();
    while run.took < length || sent > run.answers + run.errors {
        let room = most.min(connection.most_calls) as u64 + run.answers + run.errors;
        while run.took < length
            && sent < room
            && due(sent) <= run.took
            && connection.window >= template.bytes.len() as i64
        {
            let stream = connection.start_call();
            connection.send(stream, template.next(), true);
            sent += 1;
        }
        let mut settlements = Vec::new();
        connection.exchange(|event| match event {
            Event::Data(stream, data) => {
                // The overall code is the reply's first field.
                run.refused += u64::from(data.get(5..7) == Some(&[8, 2]));
                if let Some(call) = workload
                    .settles
                    .then(|| settlement(&workload.domain, data))
                    .flatten()
                {
                    settlements.push(call);
                    unsettled.insert(stream);
                }
            }
            Event::Done {
                has_message: false, ..
            } => run.errors += 1,
            Event::Done { stream, .. } if unsettled.remove(&stream) => {}
            Event::Done { stream, .. } => {
                run.answers += 1;
                run.latencies.extend(rate.map(|_| {
                    started
                        .elapsed()
                        .saturating_sub(due((stream / 2).into()))
                        .as_micros() as u32
                }));
            }
        })?;
        for call in settlements {
            let stream = connection.start_call();
            connection.send(stream, &call, true);
        }
        run.took = started.elapsed();
        if run.took > length + OVERRUN {
            return Err(io::Error::other("the server stopped answering"));
        }
        if run.took >= next_tick {
            next_tick += Duration::from_millis(100);
            tick(run.took);
        }
    }
    run.latencies.sort_unstable();
    Ok(run)
}

/// Sends batches on `weir.v1`'s stream until `length` has passed or `decisions` are made.
pub fn stream(
    address: &str,
    workload: &Workload,
    length: Duration,
    decisions: u64,
) -> io::Result<Run> {
    let request = v1::DecideRequest {
        domain: workload.domain.clone(),
        attributes: workload.entries.iter().cloned().collect(),
        ..Default::default()
    };
    let mut template = Template::new(
        &v1::DecideBatch {
            requests: vec![request; BATCH],
        },
        workload,
    );
    let mut connection = Connection::open(address, "/weir.v1.Weir/DecideStream")?;
    let stream = connection.start_call();
    let started = Instant::now();
    let mut run = Run::default();
    let mut reply = Vec::new();
    let is_over = |run: &Run, template: &Template| run.took >= length || template.made >= decisions;
    while !is_over(&run, &template) || template.made > run.answers {
        let has_room = |connection: &Connection, size: usize| {
            connection.window.min(connection.first_stream_window) >= size as i64
        };
        while !is_over(&run, &template)
            && template.made - run.answers < BATCHES_IN_FLIGHT * BATCH as u64
            && has_room(&connection, template.bytes.len())
        {
            connection.send(stream, template.next(), false);
        }
        connection.exchange(|event| match event {
            Event::Data(_, data) => reply.extend_from_slice(data),
            Event::Done { .. } => run.errors += 1,
        })?;
        while let Some(end) = reply
            .first_chunk()
            .map(|[_, length @ ..]: &[u8; 5]| 5 + u32::from_be_bytes(*length) as usize)
            .filter(|end| *end <= reply.len())
        {
            reply.drain(..end);
            run.answers += BATCH as u64;
        }
        run.took = started.elapsed();
        if run.errors > 0 || run.took > length + OVERRUN {
            return Err(io::Error::other("the stream failed"));
        }
    }
    Ok(run)
}
