//! Sends StatsD what each counter has grown by. What it did not take is sent the next time.

use std::collections::HashMap;
use std::error::Error;
use std::io::{self, BufWriter, ErrorKind, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cadence::prelude::*;
use cadence::{BufferedUdpMetricSink, MetricSink, StatsdClient};
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::dotted::{DottedCounters, RESPONSE_TIME, dotted_name};

/// How long connecting over TCP may take, and each write.
const TIMEOUT: Duration = Duration::from_secs(1);
/// This many bytes fit one Ethernet frame.
const LARGEST_DATAGRAM: usize = 1432;
const COUNTERS_IN_A_WRITE: usize = 64;

/// Where the counters go, and how often.
#[derive(Clone)]
pub struct StatsdOptions {
    /// A host and a port.
    pub address: String,
    pub protocol: StatsdProtocol,
    pub interval: Duration,
    /// Names and values that go with every counter.
    pub tags: Vec<(String, String)>,
}

/// The values of `--statsd-protocol`. A doc comment on one of them is its help text.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum StatsdProtocol {
    Tcp,
    Udp,
    /// UDP, with tags as Datadog writes them
    Dogstatsd,
}

/// Sends `counters` at every interval, and a last time at `closing`.
pub async fn send_until(
    options: StatsdOptions,
    counters: Arc<DottedCounters>,
    closing: CancellationToken,
) {
    let interval = options.interval;
    let mut sender = Sender::new(options, counters);
    loop {
        let is_last = closing.run_until_cancelled(sleep(interval)).await.is_none();
        // The sockets block, so the sender goes to another thread and comes back.
        let flushed = spawn_blocking(move || {
            sender.flush();
            sender
        });
        match flushed.await {
            Ok(returned) if !is_last => sender = returned,
            _ => return,
        }
    }
}

/// The connection to StatsD, and what has been sent on it.
struct Sender {
    options: StatsdOptions,
    counters: Arc<DottedCounters>,
    /// The tags, for a protocol that has them at the end of each name.
    suffix: String,
    /// Each counter's value when it was last sent.
    sent: HashMap<Arc<str>, u64>,
    /// Kept between flushes, if the protocol is TCP.
    connection: Option<TcpStream>,
    /// Whether the last flush failed. Only a change is logged.
    is_failing: bool,
}

impl Sender {
    fn new(mut options: StatsdOptions, counters: Arc<DottedCounters>) -> Self {
        // Sorted, so that a counter's name does not depend on the order in which tags were given.
        options.tags.sort();
        let mut suffix = String::new();
        if options.protocol != StatsdProtocol::Dogstatsd {
            for (name, value) in &options.tags {
                let value = dotted_name(value).replace('.', "_");
                suffix += &format!(".__{}={value}", dotted_name(name));
            }
        }
        Self {
            options,
            counters,
            suffix,
            sent: HashMap::new(),
            connection: None,
            is_failing: false,
        }
    }

    /// Sends all that is new. Blocks.
    fn flush(&mut self) {
        match self.send() {
            Ok(()) => {
                if self.is_failing {
                    tracing::info!("StatsD has recovered");
                }
                self.is_failing = false;
            }
            Err(error) => {
                if !self.is_failing {
                    let server = &self.options.address;
                    tracing::warn!(%error, server, "StatsD cannot be reached, and will be tried again");
                }
                self.is_failing = true;
                self.connection = None;
            }
        }
    }

    fn send(&mut self) -> Result<(), Box<dyn Error>> {
        let client = if self.options.protocol == StatsdProtocol::Tcp {
            self.tcp_client()?
        } else {
            self.udp_client()?
        };
        self.send_counters(&client)?;
        self.send_times(&client)
    }

    fn send_counters(&mut self, client: &StatsdClient) -> Result<(), Box<dyn Error>> {
        let mut grown = self.counters.counters();
        grown.retain(|(name, value)| self.last_sent(name) < *value);
        // A few at a time, so that a failure leaves few in doubt.
        for chunk in grown.chunks(COUNTERS_IN_A_WRITE) {
            for (name, value) in chunk {
                let growth = i64::try_from(value - self.last_sent(name)).unwrap_or(i64::MAX);
                client.count(&format!("{name}{}", self.suffix), growth)?;
            }
            client.flush()?;
            self.sent.extend(chunk.iter().cloned());
        }
        Ok(())
    }

    fn last_sent(&self, name: &str) -> u64 {
        self.sent.get(name).copied().unwrap_or(0)
    }

    fn send_times(&self, client: &StatsdClient) -> Result<(), Box<dyn Error>> {
        let name = format!("{RESPONSE_TIME}{}", self.suffix);
        let (times, share) = self.counters.take_times();
        for time in times {
            let mut timer = client.time_with_tags(&name, time);
            if share < 1.0 {
                timer = timer.with_sampling_rate(share);
            }
            timer.try_send()?;
        }
        Ok(client.flush()?)
    }

    fn tcp_client(&mut self) -> io::Result<StatsdClient> {
        let stream = match self.connection.take().filter(is_open) {
            Some(stream) => stream,
            None => connect(&self.options.address)?,
        };
        let writer = BufWriter::new(stream.try_clone()?);
        self.connection = Some(stream);
        Ok(StatsdClient::from_sink("", TcpSink(Mutex::new(writer))))
    }

    fn udp_client(&self) -> Result<StatsdClient, Box<dyn Error>> {
        // Nothing tells which address listens, and most servers have only IPv4.
        let addresses = self.options.address.to_socket_addrs()?;
        let address = addresses
            .min_by_key(SocketAddr::is_ipv6)
            .ok_or("it has no address")?;
        let local_address = if address.is_ipv6() {
            "[::]:0"
        } else {
            "0.0.0.0:0"
        };
        let socket = UdpSocket::bind(local_address)?;
        let sink = BufferedUdpMetricSink::with_capacity(address, socket, LARGEST_DATAGRAM)?;
        let mut builder = StatsdClient::builder("", sink);
        if self.options.protocol == StatsdProtocol::Dogstatsd {
            for (name, value) in &self.options.tags {
                builder = builder.with_tag(name, value);
            }
        }
        Ok(builder.build())
    }
}

/// Connects to the first of the server's addresses that answers.
fn connect(server: &str) -> io::Result<TcpStream> {
    let mut last_error = ErrorKind::NotFound.into();
    for address in server.to_socket_addrs()? {
        match TcpStream::connect_timeout(&address, TIMEOUT) {
            Ok(stream) => {
                stream.set_write_timeout(Some(TIMEOUT))?;
                return Ok(stream);
            }
            Err(error) => last_error = error,
        }
    }
    Err(last_error)
}

/// Whether the server still has its end open. If not, a write would seem to succeed, and be lost.
fn is_open(stream: &TcpStream) -> bool {
    if stream.set_nonblocking(true).is_err() {
        return false;
    }
    // StatsD never answers, so on an open connection there is nothing to read.
    let is_quiet = stream
        .peek(&mut [0])
        .is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
    is_quiet && stream.set_nonblocking(false).is_ok()
}

/// Writes a line for each metric. The library has sinks for datagrams only.
struct TcpSink(Mutex<BufWriter<TcpStream>>);

impl MetricSink for TcpSink {
    fn emit(&self, metric: &str) -> io::Result<usize> {
        let mut writer = self.0.lock().map_err(|_| ErrorKind::Other)?;
        writeln!(writer, "{metric}")?;
        Ok(metric.len())
    }

    fn flush(&self) -> io::Result<()> {
        self.0.lock().map_err(|_| ErrorKind::Other)?.flush()
    }
}
