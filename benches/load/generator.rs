//! Makes load: closed-loop, at a fixed rate, or in batches on one stream.

use std::io;
use std::time::{Duration, Instant};

use weir::internal::envoy::extensions::common::ratelimit::v3::{
    RateLimitDescriptor, rate_limit_descriptor::Entry,
};
use weir::internal::envoy::service::ratelimit::v3::RateLimitRequest;
use weir::internal::v1;

use crate::wire::{Connection, Event, framed};

const SHOULD_RATE_LIMIT: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
/// In a value, this is replaced by the number of the key.
pub const KEY: &str = "##########";
pub const BATCH: usize = 256;
const BATCHES_IN_FLIGHT: u64 = 3;
/// In microseconds.
const STALL: u32 = 5000;
/// A run gives up this long after it should have ended.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Workload {
    pub domain: String,
    pub entries: Vec<(String, String)>,
    pub keys: u64,
}

#[derive(Default)]
pub struct Run {
    pub answers: u64,
    pub refused: u64,
    pub errors: u64,
    pub took: Duration,
    /// In microseconds, sorted.
    pub latencies: Vec<u32>,
    /// How often the latency rose past [`STALL`], after it had last been under a millisecond.
    pub stalls: u64,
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
    made: u64,
}

impl Template {
    fn new(message: &impl prost::Message, keys: u64) -> Self {
        let bytes = framed(message);
        let holes = (0..bytes.len())
            .filter(|at| bytes[*at..].starts_with(KEY.as_bytes()) && bytes[*at - 1] != b'#')
            .collect();
        Self { bytes, holes, keys, made: 0 }
    }

    fn next(&mut self) -> &[u8] {
        for hole in &self.holes {
            let mut key = self.made % self.keys;
            self.made += 1;
            for digit in &mut self.bytes[*hole..hole + KEY.len()] {
                (*digit, key) = (b'0' + (key % 10) as u8, key / 10);
            }
        }
        &self.bytes
    }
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
    let entries =
        workload.entries.iter().cloned().map(|(key, value)| Entry { key, value }).collect();
    let descriptors = vec![RateLimitDescriptor { entries, ..Default::default() }];
    let mut template = Template::new(
        &RateLimitRequest { domain: workload.domain.clone(), descriptors, hits_addend: 0 },
        workload.keys,
    );
    let mut connection = Connection::open(address, SHOULD_RATE_LIMIT)?;
    let (most, rate) = match pace {
        Pace::InFlight(count) => (count, None),
        Pace::PerSecond(rate) => connection.never_block().map(|()| (1000, Some(rate)))?,
    };
    let due = |call: u64| {
        rate.map_or(Duration::ZERO, |rate| Duration::from_nanos(call * 1_000_000_000 / rate))
    };
    let mut run = Run {
        latencies: Vec::with_capacity(rate.map_or(0, |rate| rate * (length.as_secs() + 1)) as usize),
        ..Run::default()
    };
    let (started, mut sent, mut next_tick) = (Instant::now(), 0, Duration::ZERO);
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
        connection.exchange(|event| match event {
            // The overall code is the reply's first field.
            Event::Data(data) => run.refused += u64::from(data.get(5..7) == Some(&[8, 2])),
            Event::Done { has_message: false, .. } => run.errors += 1,
            Event::Done { stream, .. } => {
                run.answers += 1;
                run.latencies.extend(rate.map(|_| {
                    started.elapsed().saturating_sub(due((stream / 2).into())).as_micros() as u32
                }));
            }
        })?;
        run.took = started.elapsed();
        if run.took > length + PATIENCE {
            return Err(io::Error::other("the server stopped answering"));
        }
        if run.took >= next_tick {
            next_tick += Duration::from_millis(100);
            tick(run.took);
        }
    }
    let mut is_stalled = false;
    for micros in &run.latencies {
        run.stalls += u64::from(!is_stalled && *micros > STALL);
        is_stalled = *micros > if is_stalled { 1000 } else { STALL };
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
    let mut template =
        Template::new(&v1::DecideBatch { requests: vec![request; BATCH] }, workload.keys);
    let mut connection = Connection::open(address, "/weir.v1.Weir/DecideStream")?;
    let (stream, started, mut run, mut reply) =
        (connection.start_call(), Instant::now(), Run::default(), Vec::new());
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
            Event::Data(data) => reply.extend_from_slice(data),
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
        if run.errors > 0 || run.took > length + PATIENCE {
            return Err(io::Error::other("the stream failed"));
        }
    }
    Ok(run)
}
