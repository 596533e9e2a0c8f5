//! Starts the servers under test, each pinned to one core.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, ChildStderr, Command, Stdio};
use std::time::Duration;

use crate::common::Fallible;

/// The build of `weir` that cargo made for this benchmark.
pub const WEIR: &str = env!("CARGO_BIN_EXE_weir");
/// The core of the server that is measured.
pub const SERVER_CORE: &str = "0";
/// The core of everything else: the load, Redis and Envoy.
pub const CLIENT_CORE: &str = "1";
pub const ADMIN_TOKEN: &str = "for-the-benchmark-only";

/// A running process with a temporary folder. It is killed when this is dropped.
pub struct Server {
    /// Where it listens; for Weir, that is the gRPC address.
    pub address: String,
    /// Weir's HTTP address.
    pub http: String,
    process: Child,
    _folder: tempfile::TempDir,
}

fn free_address() -> Fallible<String> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string())
}

/// Passes a server's log on to standard error.
fn forward_log(log: ChildStderr) {
    for line in BufReader::new(log).lines().map_while(Result::ok) {
        // Administrative changes are logged at every level, and would bury the results.
        if !line.contains(" INFO ") {
            eprintln!("{line}");
        }
    }
}

impl Server {
    /// Writes `file` to `{folder}/file.yaml`, starts `program`, and waits until it listens.
    /// In `arguments` and `file`, `{address}`, `{port}`, `{http}` and `{folder}` are filled in.
    pub fn start(core: &str, program: &str, arguments: &str, file: &str) -> Fallible<Self> {
        let address = free_address()?;
        let http = free_address()?;
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let fill = |text: &str| {
            text.replace("{address}", &address)
                .replace("{port}", &address["127.0.0.1:".len()..])
                .replace("{http}", &http)
                .replace("{folder}", &folder.path().to_string_lossy())
        };
        std::fs::write(folder.path().join("file.yaml"), fill(file))?;
        let mut process = Command::new("taskset")
            .args(["-c", core, program])
            .args(arguments.split_whitespace().map(fill))
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()?;
        let log = process.stderr.take().ok_or("no log")?;
        std::thread::spawn(|| forward_log(log));
        let mut server = Self {
            address,
            http,
            process,
            _folder: folder,
        };
        while TcpStream::connect(&server.address).is_err() {
            if server.process.try_wait()?.is_some() {
                return Err(format!(
                    "{program} did not start; scripts/setup installs what is needed"
                )
                .into());
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(server)
    }

    /// Starts this build of Weir on the text of a policy, with any further flags.
    pub fn weir(policy: &str, flags: &str) -> Fallible<Self> {
        Self::build_of_weir(WEIR, policy, flags)
    }

    /// As [`Self::weir`], for the build at the path `program`.
    pub fn build_of_weir(program: &str, policy: &str, flags: &str) -> Fallible<Self> {
        let arguments = format!(
            "serve --policy {{folder}}/file.yaml --grpc-addr {{address}} --http-addr {{http}} --log-level error {flags}"
        );
        Self::start(SERVER_CORE, program, &arguments, policy)
    }

    /// Starts this same program again, to serve the empty handler.
    pub fn baseline() -> Fallible<Self> {
        Self::start(
            SERVER_CORE,
            &std::env::current_exe()?.to_string_lossy(),
            "baseline {address}",
            "",
        )
    }

    /// Starts a Redis that saves nothing.
    pub fn redis() -> Fallible<Self> {
        Self::start(
            CLIENT_CORE,
            "redis-server",
            "{folder}/file.yaml",
            "bind 127.0.0.1\nport {port}\nsave \"\"",
        )
    }

    /// Runs a client command against this server, and returns what it prints.
    pub fn command(&self, arguments: &str) -> Fallible<Vec<u8>> {
        let output = Command::new(WEIR)
            .args(arguments.split(' '))
            .env("WEIR_ADDR", &self.address)
            .env("WEIR_ADMIN_TOKEN", ADMIN_TOKEN)
            .output()?;
        if !output.status.success() {
            return Err(String::from_utf8_lossy(&output.stderr).into());
        }
        Ok(output.stdout)
    }

    pub fn resident_bytes(&self) -> Fallible<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix("VmRSS:"))
            .ok_or("no VmRSS")?;
        let kibibytes: f64 = line.trim_end_matches("kB").trim().parse()?;
        Ok(1024.0 * kibibytes)
    }

    /// Processor time so far, over all its threads.
    pub fn busy_seconds(&self) -> Fallible<f64> {
        let mut nanoseconds = 0.0;
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.process.id()))? {
            // A thread may have ended since the folder was listed.
            let figures =
                std::fs::read_to_string(thread?.path().join("schedstat")).unwrap_or_default();
            let time_on_a_core = figures.split(' ').next().unwrap_or_default();
            nanoseconds += time_on_a_core.parse().unwrap_or(0.0);
        }
        Ok(nanoseconds / 1e9)
    }

    /// The body that the HTTP port has at `path`.
    pub fn get(&self, path: &str) -> Fallible<String> {
        let mut socket = TcpStream::connect(&self.http)?;
        // With HTTP/1.0 the server closes the connection after its answer, which ends the read.
        socket.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
        let response = std::io::read_to_string(socket)?;
        let (_head, body) = response.split_once("\r\n\r\n").ok_or("no response")?;
        Ok(body.into())
    }

    /// The sum of a metric's series.
    pub fn metric(&self, name: &str) -> Fallible<f64> {
        let text = self.get("/metrics")?;
        let values = text
            .lines()
            .filter(|line| line.starts_with(name))
            .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
        Ok(values.sum())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
