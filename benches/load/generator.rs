//! Makes load: closed-loop, at a fixed rate, or in batches on one stream.

use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use prost::Message;
use prost_types::value::Kind;
use weir::internal::envoy::extensions::common::ratelimit::v3::{
    RateLimitDescriptor, rate_limit_descriptor::Entry,
};
use weir::internal::envoy::service::ratelimit::v3::{RateLimitRequest, RateLimitResponse};
use weir::internal::v1;

use crate::wire::{Connection, Event, GRPC_PREFIX_LENGTH, framed, framed_length};

const SHOULD_RATE_LIMIT: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
const DECIDE_STREAM: &str = "/weir.v1.Weir/DecideStream";
/// In a value, this is replaced by the number of the key.
pub const KEY: &str = "##########";
/// How many decisions one message on the stream asks for.
const BATCH: usize = 256;
const BATCHES_IN_FLIGHT: u64 = 3;
/// At a fixed rate, further calls wait while this many are unanswered.
const MOST_PACED_CALLS: usize = 1000;
/// How a refusal starts in protobuf: the first field, `overall_code`, is `OVER_LIMIT`.
const OVER_LIMIT: [u8; 2] = [8, 2];
const TICK_INTERVAL: Duration = Duration::from_millis(100);
/// A run gives up this long after it should have ended.
const OVERRUN: Duration = Duration::from_secs(10);

/// What the calls ask for. They differ only in their key.
#[derive(Clone, Default)]
pub struct Workload {
    pub domain: String,
    /// The descriptor, or the attributes, with [`KEY`] where the key goes.
    pub entries: Vec<(String, String)>,
    /// How many different keys there are.
    pub keys: u64,
    /// A fifth of the calls are for key 0, and the rest mostly for low keys.
    pub is_skewed: bool,
    /// Each receipt is sent back, as Envoy would. The two calls count as one answer.
    pub settles: bool,
}

/// What came of one spell of load.
#[derive(Default)]
pub struct Run {
    pub answers: u64,
    /// How many of the answers were refusals.
    pub refused: u64,
    pub errors: u64,
    pub took: Duration,
    /// In microseconds, sorted.
    pub latencies: Vec<u32>,
}

impl Run {
    /// Answers a second.
    pub fn rate(&self) -> f64 {
        self.answers as f64 / self.took.as_secs_f64()
    }

    /// The latency in microseconds at a quantile from 0 to 1, or NaN if none was taken.
    pub fn latency(&self, quantile: f64) -> f64 {
        let last = self.latencies.len().saturating_sub(1);
        let position = (last as f64 * quantile) as usize;
        self.latencies
            .get(position)
            .map_or(f64::NAN, |micros| f64::from(*micros))
    }

    /// How many calls have ended, well or badly.
    fn finished(&self) -> u64 {
        self.answers + self.errors
    }
}

/// An encoded message whose keys are rewritten in place.
struct Template {
    bytes: Vec<u8>,
    /// Where each [`KEY`] starts in `bytes`.
    holes: Vec<usize>,
    keys: u64,
    /// Picks the keys of a skewed workload. Without it, they are taken in turn.
    skew: Option<fastrand::Rng>,
    /// How many keys have been written, which is one for each decision asked for.
    made: u64,
}

impl Template {
    fn new(message: &impl Message, workload: &Workload) -> Self {
        let bytes = framed(message);
        let holes = (0..bytes.len())
            .filter(|at| bytes[*at..].starts_with(KEY.as_bytes()) && bytes[*at - 1] != b'#')
            .collect();
        // The seed is fixed, so that every run asks for the same keys.
        let skew = workload.is_skewed.then(|| fastrand::Rng::with_seed(1));
        Self {
            bytes,
            holes,
            keys: workload.keys,
            skew,
            made: 0,
        }
    }

    /// Writes the next keys into the message, and returns it.
    fn next(&mut self) -> &[u8] {
        for hole in &self.holes {
            let mut key = match &mut self.skew {
                None => self.made % self.keys,
                Some(_) if self.made.is_multiple_of(5) => 0,
                // The chance of a key falls as one over its number.
                Some(random) => (self.keys as f64).powf(random.f64()) as u64,
            };
            self.made += 1;
            // The lowest digit comes first. Keys only have to differ, so the order does not matter.
            for digit in &mut self.bytes[*hole..hole + KEY.len()] {
                *digit = b'0' + (key % 10) as u8;
                key /= 10;
            }
        }
        &self.bytes
    }
}

/// A `ShouldRateLimit` request with one descriptor.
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
    let reply = RateLimitResponse::decode(reply.get(GRPC_PREFIX_LENGTH..)?).ok()?;
    let mut metadata = reply.dynamic_metadata?;
    let Kind::StringValue(receipt) = metadata.fields.remove("receipt")?.kind? else {
        return None;
    };
    let entries = [
        ("weir.receipt", &*receipt),
        ("weir.status", "200"),
        ("weir.measure.rows", "7"),
    ];
    let entries = entries.map(|(key, value)| (key.into(), value.into()));
    Some(framed(&envoy_request(domain, &entries)))
}

/// Whether a reply refuses its call. It is not decoded, to keep the generator cheap.
fn is_refusal(reply: &[u8]) -> bool {
    reply
        .get(GRPC_PREFIX_LENGTH..)
        .is_some_and(|message| message.starts_with(&OVER_LIMIT))
}

/// How fast calls are sent.
#[derive(Clone, Copy)]
pub enum Pace {
    /// As fast as the server answers, with this many calls waiting. No latencies are taken.
    InFlight(usize),
    /// At a fixed rate. Latency counts from when a call should have been sent, so a stall cannot hide.
    PerSecond(u64),
}

impl Pace {
    fn most_in_flight(self) -> usize {
        match self {
            Self::InFlight(count) => count,
            Self::PerSecond(_) => MOST_PACED_CALLS,
        }
    }

    /// How long after the start the call with this number, from zero, should be sent.
    fn due(self, call: u64) -> Duration {
        match self {
            Self::InFlight(_) => Duration::ZERO,
            Self::PerSecond(rate) => Duration::from_nanos(call * 1_000_000_000 / rate),
        }
    }
}

/// Makes `ShouldRateLimit` calls for `length`, and waits for their answers.
pub fn call(address: &str, workload: &Workload, pace: Pace, length: Duration) -> io::Result<Run> {
    call_with_progress(address, workload, pace, length, |_| {})
}

/// As [`call`], and calls `tick` with the time so far, about ten times a second.
pub fn call_with_progress(
    address: &str,
    workload: &Workload,
    pace: Pace,
    length: Duration,
    mut tick: impl FnMut(Duration),
) -> io::Result<Run> {
    let request = envoy_request(&workload.domain, &workload.entries);
    let mut template = Template::new(&request, workload);
    let mut connection = Connection::open(address, SHOULD_RATE_LIMIT)?;
    let mut run = Run::default();
    if let Pace::PerSecond(rate) = pace {
        // Waiting for an answer would make the next call late.
        connection.never_block()?;
        run.latencies = Vec::with_capacity((rate * (length.as_secs() + 1)) as usize);
    }
    let started = Instant::now();
    let mut sent = 0;
    let mut next_tick = Duration::ZERO;
    // The streams of decisions that are not answers yet, because a settlement follows them.
    let mut unsettled = BTreeSet::new();
    while run.took < length || sent > run.finished() {
        let most_in_flight = pace.most_in_flight().min(connection.most_calls) as u64;
        while run.took < length
            && sent < run.finished() + most_in_flight
            && pace.due(sent) <= run.took
            && connection.window >= template.bytes.len() as i64
        {
            let stream = connection.start_call();
            connection.send(stream, template.next(), true);
            sent += 1;
        }
        let mut settlements = Vec::new();
        connection.exchange(|event| match event {
            Event::Data { stream, data } => {
                if is_refusal(data) {
                    run.refused += 1;
                }
                if workload.settles
                    && let Some(call) = settlement(&workload.domain, data)
                {
                    settlements.push(call);
                    unsettled.insert(stream);
                }
            }
            Event::Done {
                has_message: false, ..
            } => run.errors += 1,
            Event::Done { stream, .. } => {
                if unsettled.remove(&stream) {
                    return;
                }
                run.answers += 1;
                if matches!(pace, Pace::PerSecond(_)) {
                    // Calls 0, 1, 2 and so on have the streams 1, 3, 5 and so on.
                    let due = pace.due((stream / 2).into());
                    let latency = started.elapsed().saturating_sub(due);
                    run.latencies.push(latency.as_micros() as u32);
                }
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
            next_tick += TICK_INTERVAL;
            tick(run.took);
        }
    }
    run.latencies.sort_unstable();
    Ok(run)
}

/// Sends batches on `weir.v1`'s stream until `length` has passed or `decisions` are made.
/// The replies are counted but not read, so the run has no refusals.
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
    let batch = v1::DecideBatch {
        requests: vec![request; BATCH],
    };
    let mut template = Template::new(&batch, workload);
    let batch_bytes = template.bytes.len() as i64;
    let mut connection = Connection::open(address, DECIDE_STREAM)?;
    let stream = connection.start_call();
    let started = Instant::now();
    let mut run = Run::default();
    let mut replies = Vec::new();
    let is_over = |run: &Run, template: &Template| run.took >= length || template.made >= decisions;
    while !is_over(&run, &template) || template.made > run.answers {
        while !is_over(&run, &template)
            && template.made - run.answers < BATCHES_IN_FLIGHT * BATCH as u64
            && connection.window.min(connection.first_stream_window) >= batch_bytes
        {
            connection.send(stream, template.next(), false);
        }
        connection.exchange(|event| match event {
            Event::Data { data, .. } => replies.extend_from_slice(data),
            // This side never ends the stream, so its end is a failure.
            Event::Done { .. } => run.errors += 1,
        })?;
        while let Some(end) = framed_length(&replies) {
            replies.drain(..end);
            run.answers += BATCH as u64;
        }
        run.took = started.elapsed();
        if run.errors > 0 || run.took > length + OVERRUN {
            return Err(io::Error::other("the stream failed"));
        }
    }
    Ok(run)
}
