//! The real `weir` binary.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus, Output, Stdio};
use std::sync::{Arc, Mutex};

use futures_util::StreamExt;
use tonic::transport::Channel;
use weir::internal::envoy::extensions::common::ratelimit::v3::{
    RateLimitDescriptor, rate_limit_descriptor::Entry,
};
use weir::internal::envoy::service::ratelimit::v3::rate_limit_service_client::RateLimitServiceClient;
use weir::internal::envoy::service::ratelimit::v3::{RateLimitRequest, rate_limit_response::Code};
use weir::internal::v1::{self, weir_client::WeirClient};

use super::{Process, clock, eventually, http, signal};

/// The path of the `weir` that Cargo built for these tests.
pub const BINARY: &str = env!("CARGO_BIN_EXE_weir");
/// The token that [`Weir::command`] sends. A server takes it only if it was started with it.
pub const ADMIN_TOKEN: &str = "a-token-for-the-tests";

/// A value for `--webhook-secret`.
pub const WEBHOOK_SECRET: &str = "whsec_YS1zZWNyZXQtZm9yLXRoZS10ZXN0cy1vbmx5";

/// A policy that gives each key a thousand for life, so that no test depends on where in a window
/// it runs.
pub const THOUSAND: &str = "
domain: d
attributes: { key: { secret: true }, group: { default: g } }
limits:
  own: { kind: allowance, by: key, limit: 1_000 }
  shared: { kind: allowance, by: group, limit: 1_000_000_000 }
";

/// A running server. Dropping it sends SIGKILL; [`Self::terminate`] stops it cleanly.
pub struct Weir {
    pub process: Process,
    /// The address of the gRPC port.
    pub grpc: String,
    /// The address of the HTTP port.
    pub http: String,
    log: Arc<Mutex<String>>,
}

/// Runs `weir` to its end, with an empty environment.
pub fn run(args: &[&str]) -> Output {
    Command::new(BINARY)
        .args(args)
        .env_clear()
        .output()
        .unwrap()
}

/// The exit code, standard output and standard error.
pub fn texts(output: Output) -> (i32, String, String) {
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

/// Splits `domain a=1 b=2` into the domain and its attributes.
fn split(text: &str) -> (String, impl Iterator<Item = (String, String)>) {
    let mut words = text.split(' ');
    (
        words.next().unwrap().into(),
        words
            .filter_map(|word| word.split_once('='))
            .map(|(key, value)| (key.into(), value.into())),
    )
}

/// Reads `domain a=1 b=2` as a request from Envoy, with one descriptor.
pub fn envoy_request(text: &str) -> RateLimitRequest {
    let (domain, entries) = split(text);
    let descriptor = RateLimitDescriptor {
        entries: entries.map(|(key, value)| Entry { key, value }).collect(),
        ..Default::default()
    };
    RateLimitRequest {
        domain,
        descriptors: vec![descriptor],
        hits_addend: 0,
    }
}

/// Reads `domain a=1 b=2` as a request to Weir's own API.
pub fn decide_request(text: &str) -> v1::DecideRequest {
    let (domain, attributes) = split(text);
    v1::DecideRequest {
        domain,
        attributes: attributes.collect(),
        ..Default::default()
    }
}

/// Makes `calls` calls over the channels, `in_flight` at a time, and counts those admitted.
pub async fn admitted(channels: &[Channel], text: &str, calls: usize, in_flight: usize) -> usize {
    let call = |index: usize| {
        let mut client = RateLimitServiceClient::new(channels[index % channels.len()].clone());
        async move {
            client
                .should_rate_limit(envoy_request(text))
                .await
                .unwrap()
                .into_inner()
                .overall_code()
                == Code::Ok
        }
    };
    futures_util::stream::iter(0..calls)
        .map(call)
        .buffer_unordered(in_flight)
        .fold(0, async |sum, ok| sum + usize::from(ok))
        .await
}

impl Weir {
    /// Runs `weir serve` with `args` on free ports, and waits until it listens.
    pub fn start(args: &[&str]) -> Self {
        Self::start_with(Command::new(BINARY), args)
    }

    /// Like [`Self::start`], with a clock that starts at `time`, as [`clock::faked`] reads it.
    pub fn start_at(time: &str, args: &[&str]) -> Self {
        let mut command = Command::new(BINARY);
        command.envs(clock::faked(time));
        Self::start_with(command, args)
    }

    /// Like [`Self::start`], through a command that the caller has prepared.
    pub fn start_with(mut command: Command, args: &[&str]) -> Self {
        // These go by the environment, so that a flag in `args` wins over them.
        let settings = [
            ("GRPC_ADDR", "127.0.0.1:0"),
            ("HTTP_ADDR", "127.0.0.1:0"),
            ("LOG_FORMAT", "json"),
            ("LOG_LEVEL", "debug"),
        ];
        command.envs(settings.map(|(name, value)| (format!("WEIR_{name}"), value)));
        command.arg("serve").args(args);
        Self::spawn(command)
    }

    /// Starts Weir as envoyproxy/ratelimit, on the files in `folder`. `variables` are `NAME=value`,
    /// with spaces between them.
    pub fn as_ratelimit(folder: &tempfile::TempDir, variables: &str) -> Self {
        let mut command = Command::new(BINARY);
        let usual = "HOST=127.0.0.1 GRPC_HOST=127.0.0.1 DEBUG_HOST=127.0.0.1 PORT=0 GRPC_PORT=0 DEBUG_PORT=0 \
                     LOG_FORMAT=json LOG_LEVEL=info USE_STATSD=false RUNTIME_APPDIRECTORY=";
        // The caller's variables come last, so that they win.
        let pairs = usual
            .split(' ')
            .chain(variables.split_whitespace())
            .filter_map(|pair| pair.split_once('='));
        command
            // Weir reads that service's variables when it is run under this name.
            .arg0("/bin/ratelimit")
            .env_clear()
            .env("RUNTIME_ROOT", folder.path())
            .envs(pairs);
        Self::spawn(command)
    }

    /// The address of the `debug` or the `metrics` port.
    pub fn side_port(&self, name: &str) -> String {
        eventually(name, || {
            let log = self.log();
            let line = log
                .lines()
                .find(|line| line.contains(&format!(r#""protocol":"{name}""#)))?;
            Some(
                serde_json::from_str::<serde_json::Value>(line).ok()?["address"]
                    .as_str()?
                    .into(),
            )
        })
    }

    /// Starts the server, and learns its addresses from its log.
    fn spawn(mut command: Command) -> Self {
        let mut process = Process(command.stderr(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(process.0.stderr.take().unwrap()).lines();
        let mut log = String::new();
        let mut addresses = Vec::new();
        // The gRPC address is logged first, and then the HTTP one.
        while addresses.len() < 2 {
            let line = lines
                .next()
                .unwrap_or_else(|| panic!("weir did not start:\n{log}"))
                .unwrap();
            let fields: serde_json::Value = serde_json::from_str(&line).unwrap_or_default();
            if let Some(address) = fields["address"].as_str() {
                addresses.push(address.to_owned());
            }
            log += &(line + "\n");
        }
        let http = addresses.remove(1);
        let grpc = addresses.remove(0);
        let log = Arc::new(Mutex::new(log));
        // The log must be read all the time, or the server would block on a full pipe.
        let rest = log.clone();
        std::thread::spawn(move || {
            for line in lines.map_while(Result::ok) {
                *rest.lock().unwrap() += &(line + "\n");
            }
        });
        Self {
            process,
            grpc,
            http,
            log,
        }
    }

    /// All that the server has logged so far.
    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Waits until the log contains `text`.
    #[track_caller]
    pub fn await_log(&self, text: &str) {
        eventually(text, || self.log().contains(text).then_some(()));
    }

    /// Opens a new connection to the gRPC port.
    pub async fn channel(&self) -> Channel {
        Channel::from_shared(format!("http://{}", self.grpc))
            .unwrap()
            .connect()
            .await
            .unwrap()
    }

    /// A client of Weir's own API, on a new connection.
    pub async fn client(&self) -> WeirClient<Channel> {
        WeirClient::new(self.channel().await)
    }

    /// Runs a client command such as `ask d key=k` against this server. Returns the exit code,
    /// standard output and standard error.
    pub fn command(&self, line: &str) -> (i32, String, String) {
        let mut command = Command::new(BINARY);
        texts(
            command
                .args(line.split(' '))
                .env("WEIR_ADDR", &self.grpc)
                .env("WEIR_ADMIN_TOKEN", ADMIN_TOKEN)
                .output()
                .unwrap(),
        )
    }

    /// The JSON Lines that a command prints.
    #[track_caller]
    pub fn lines(&self, line: &str) -> Vec<serde_json::Value> {
        let (code, out, error) = self.command(line);
        assert_eq!(code, 0, "{error}");
        out.lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// Decides a request such as `d key=k` with `weir ask`, and returns the decision as JSON.
    #[track_caller]
    pub fn ask(&self, text: &str) -> serde_json::Value {
        let (_, out, error) = self.command(&format!("ask --json {text}"));
        serde_json::from_str(&out).expect(&error)
    }

    /// Gets `path` from the HTTP port.
    pub fn get(&self, path: &str) -> http::Response {
        http::send(&self.http, &format!("GET {path}"), &[], "")
    }

    /// Posts `body` to `path` on the HTTP port.
    pub fn post(&self, path: &str, body: &serde_json::Value) -> http::Response {
        http::send(&self.http, &format!("POST {path}"), &[], &body.to_string())
    }

    /// The use of one limit of a subject such as `d key=k`.
    #[track_caller]
    pub fn used(&self, subject: &str, limit: &str) -> f64 {
        let usage = self
            .get(&format!("/v1/usage?domain={}", subject.replace(' ', "&")))
            .json();
        let found = usage["limits"]
            .as_array()
            .and_then(|limits| limits.iter().find(|status| status["name"] == limit));
        found.unwrap_or_else(|| panic!("no {limit} in {usage}"))["used"]
            .as_str()
            .unwrap()
            .parse()
            .unwrap()
    }

    /// The sum of the series that contain every part of `pattern`, split at spaces.
    pub fn metric(&self, pattern: &str) -> f64 {
        let metrics = self.get("/metrics").body;
        let series = metrics.lines().filter(|line| {
            !line.starts_with('#') && pattern.split(' ').all(|part| line.contains(part))
        });
        series
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    /// Waits until [`Self::metric`] gives exactly `value`.
    #[track_caller]
    pub fn await_metric(&self, pattern: &str, value: f64) {
        eventually(&format!("{pattern} is {value}"), || {
            (self.metric(pattern) == value).then_some(())
        });
    }

    /// Sends the server the signal with this name, such as `HUP`.
    pub fn signal(&self, name: &str) {
        signal(&self.process.0, name);
    }

    /// Sends SIGSTOP, and waits until the server has stopped running. `CONT` lets it go on.
    pub fn freeze(&self) {
        self.signal("STOP");
        let id = self.process.0.id().to_string();
        eventually("Weir is frozen", || {
            let state = Command::new("ps")
                .args(["-o", "state=", "-p", &id])
                .output();
            state.unwrap().stdout.starts_with(b"T").then_some(())
        });
    }

    /// Sends SIGTERM, and waits for the server to stop.
    pub fn terminate(mut self) -> ExitStatus {
        self.signal("TERM");
        self.process.0.wait().unwrap()
    }
}
