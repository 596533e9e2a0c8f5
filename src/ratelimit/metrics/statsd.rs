//! Sends what each statistic has grown by. What StatsD did not take is sent the next time.

use std::collections::HashMap;
use std::error::Error;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cadence::prelude::*;
use cadence::{BufferedUdpMetricSink, MetricSink, StatsdClient};

use super::dotted::{DottedCounters, RESPONSE_TIME, dotted_name};
use crate::server::config::{StatsdOptions, StatsdProtocol};
use crate::server::shared::{Shared, run_blocking};

const TIMEOUT: Duration = Duration::from_secs(1);
/// Fits one Ethernet frame.
const DATAGRAM: usize = 1432;

pub fn start(shared: &Arc<Shared>) {
    let Some(options) = shared.config.monitoring.statsd.clone() else {
        return;
    };
    let owner = shared.clone();
    let interval = options.interval;
    shared.background_tasks.spawn(async move {
        let mut sender = Sender::new(options);
        loop {
            let is_last = owner
                .closing
                .run_until_cancelled(tokio::time::sleep(interval))
                .await
                .is_none();
            let shared = owner.clone();
            let flush = move || {
                shared
                    .limiter
                    .ratelimit
                    .metrics
                    .dotted()
                    .inspect(|dotted| sender.flush(dotted));
                sender
            };
            match run_blocking(flush).await {
                Ok(flushed) if !is_last => sender = flushed,
                _ => return,
            }
        }
    });
}

struct Sender {
    options: StatsdOptions,
    /// The tags, for a protocol that has them in the name.
    suffix: String,
    sent: HashMap<Arc<str>, u64>,
    connection: Option<TcpStream>,
    is_failing: bool,
}

/// The library has sinks for datagrams only.
struct TcpSink(Mutex<BufWriter<TcpStream>>);

impl MetricSink for TcpSink {
    fn emit(&self, metric: &str) -> io::Result<usize> {
        writeln!(self.0.lock().map_err(|_| ErrorKind::Other)?, "{metric}").map(|()| metric.len())
    }

    fn flush(&self) -> io::Result<()> {
        self.0.lock().map_err(|_| ErrorKind::Other)?.flush()
    }
}

/// A write to a connection that the server has closed would seem to succeed, and be lost.
fn is_open(stream: &TcpStream) -> bool {
    let is_quiet = || {
        stream
            .peek(&mut [0])
            .is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    };
    stream.set_nonblocking(true).is_ok() && is_quiet() && stream.set_nonblocking(false).is_ok()
}

impl Sender {
    fn new(mut options: StatsdOptions) -> Self {
        options.tags.sort();
        let tag = |(name, value): &(String, String)| {
            format!(
                ".__{}={}",
                dotted_name(name),
                dotted_name(value).replace('.', "_")
            )
        };
        let in_name = options
            .tags
            .iter()
            .filter(|_| options.protocol != StatsdProtocol::Dogstatsd);
        let suffix = in_name.map(tag).collect();
        Self {
            options,
            suffix,
            sent: HashMap::new(),
            connection: None,
            is_failing: false,
        }
    }

    fn flush(&mut self, dotted: &DottedCounters) {
        let sent = self.send(dotted);
        match (std::mem::replace(&mut self.is_failing, sent.is_err()), sent) {
            (false, Err(error)) => {
                tracing::warn!(%error, server = self.options.address, "StatsD cannot be reached, and will be tried again")
            }
            (true, Ok(())) => tracing::info!("StatsD has recovered"),
            _ => {}
        }
        self.connection.take_if(|_| self.is_failing);
    }

    fn send(&mut self, dotted: &DottedCounters) -> Result<(), Box<dyn Error>> {
        let client = self.client()?;
        let mut grown = dotted.counters();
        grown.retain(|(name, value)| self.sent.get(name).unwrap_or(&0) < value);
        // In slices, so that a failure leaves few in doubt.
        for slice in grown.chunks(64) {
            for (name, value) in slice {
                let growth = value - self.sent.get(name).unwrap_or(&0);
                client.count(
                    &format!("{name}{}", self.suffix),
                    i64::try_from(growth).unwrap_or(i64::MAX),
                )?;
            }
            client.flush()?;
            self.sent.extend(slice.iter().cloned());
        }

        let name = format!("{RESPONSE_TIME}{}", self.suffix);
        let (times, share) = dotted.take_times();
        for time in times {
            let timer = client.time_with_tags(&name, time);
            if share < 1.0 {
                timer.with_sampling_rate(share)
            } else {
                timer
            }
            .try_send()?;
        }
        Ok(client.flush()?)
    }

    fn client(&mut self) -> Result<StatsdClient, Box<dyn Error>> {
        if self.options.protocol == StatsdProtocol::Tcp {
            let stream = self
                .connection
                .take()
                .filter(is_open)
                .map_or_else(|| self.connect(), Ok)?;
            let writer = BufWriter::new(self.connection.insert(stream).try_clone()?);
            return Ok(StatsdClient::from_sink("", TcpSink(writer.into())));
        }
        // Nothing tells which address listens, and most servers have only IPv4.
        let address = self
            .addresses()?
            .min_by_key(SocketAddr::is_ipv6)
            .ok_or("it has no address")?;
        let socket = UdpSocket::bind(if address.is_ipv6() {
            "[::]:0"
        } else {
            "0.0.0.0:0"
        })?;
        let builder = StatsdClient::builder(
            "",
            BufferedUdpMetricSink::with_capacity(address, socket, DATAGRAM)?,
        );
        let tags = self
            .options
            .tags
            .iter()
            .filter(|_| self.options.protocol == StatsdProtocol::Dogstatsd);
        Ok(tags
            .fold(builder, |builder, (name, value)| {
                builder.with_tag(name, value)
            })
            .build())
    }

    fn addresses(&self) -> io::Result<impl Iterator<Item = SocketAddr>> {
        self.options.address.to_socket_addrs()
    }

    fn connect(&self) -> io::Result<TcpStream> {
        let mut connected = Err(ErrorKind::NotFound.into());
        for address in self.addresses()? {
            connected =
                connected.or_else(|_: io::Error| TcpStream::connect_timeout(&address, TIMEOUT));
        }
        connected.and_then(|stream| stream.set_write_timeout(Some(TIMEOUT)).map(|()| stream))
    }
}
