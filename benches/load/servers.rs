//! Starts the servers under test, each pinned to one core.

use std::io::{BufRead, BufReader};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::common::Fallible;

pub const WEIR: &str = env!("CARGO_BIN_EXE_weir");
pub const SERVER_CORE: &str = "0";
pub const CLIENT_CORE: &str = "1";
pub const TOKEN: &str = "--admin-token for-the-benchmark-only";

pub struct Server {
    pub address: String,
    /// Weir's HTTP port.
    pub http: String,
    process: Child,
    _folder: tempfile::TempDir,
}

fn free_address() -> Fallible<String> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string())
}

impl Server {
    /// In `line` and `file`, `{address}`, `{port}`, `{http}` and `{folder}` are filled in.
    pub fn start(core: &str, program: &str, line: &str, file: &str) -> Fallible<Self> {
        let address = free_address()?;
        let http = free_address()?;
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let fill = |text: &str| {
            let text = text
                .replace("{address}", &address)
                .replace("{port}", &address["127.0.0.1:".len()..]);
            text.replace("{http}", &http)
                .replace("{folder}", &folder.path().to_string_lossy())
        };
        std::fs::write(folder.path().join("file.yaml"), fill(file))?;
        let mut process = Command::new("taskset")
            .args(["-c", core, program])
            .args(line.split_whitespace().map(fill))
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()?;
        // Administrative changes are logged at every level, and would bury the results.
        let log = BufReader::new(process.stderr.take().ok_or("no log")?)
            .lines()
            .map_while(Result::ok);
        std::thread::spawn(|| {
            log.filter(|line| !line.contains(" INFO "))
                .for_each(|line| eprintln!("{line}"))
        });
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

    pub fn weir(policy: &str, flags: &str) -> Fallible<Self> {
        Self::build_of_weir(WEIR, policy, flags)
    }

    pub fn build_of_weir(program: &str, policy: &str, flags: &str) -> Fallible<Self> {
        let line = format!(
            "serve --policy {{folder}}/file.yaml --grpc-addr {{address}} --http-addr {{http}} --log-level error {flags}"
        );
        Self::start(SERVER_CORE, program, &line, policy)
    }

    pub fn baseline() -> Fallible<Self> {
        Self::start(
            SERVER_CORE,
            &std::env::current_exe()?.to_string_lossy(),
            "baseline {address}",
            "",
        )
    }

    pub fn redis() -> Fallible<Self> {
        Self::start(
            CLIENT_CORE,
            "redis-server",
            "{folder}/file.yaml",
            "bind 127.0.0.1\nport {port}\nsave \"\"",
        )
    }

    /// Runs a client command against this server, and returns what it prints.
    pub fn command(&self, line: &str) -> Fallible<Vec<u8>> {
        let mut command = Command::new(WEIR);
        command
            .args(line.split(' '))
            .env("WEIR_ADDR", &self.address);
        let output = command
            .env("WEIR_ADMIN_TOKEN", TOKEN.replace("--admin-token ", ""))
            .output()?;
        match output.status.success() {
            true => Ok(output.stdout),
            false => Err(String::from_utf8_lossy(&output.stderr).into()),
        }
    }

    pub fn resident_bytes(&self) -> Fallible<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix("VmRSS:"))
            .ok_or("no VmRSS")?;
        Ok(1024.0 * line.trim_end_matches("kB").trim().parse::<f64>()?)
    }

    /// Processor time so far, over all its threads.
    pub fn busy_seconds(&self) -> Fallible<f64> {
        let mut nanoseconds = 0.0;
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.process.id()))? {
            let figures =
                std::fs::read_to_string(thread?.path().join("schedstat")).unwrap_or_default();
            nanoseconds += figures
                .split(' ')
                .next()
                .and_then(|time| time.parse().ok())
                .unwrap_or(0.0);
        }
        Ok(nanoseconds / 1e9)
    }

    /// The sum of a metric's series.
    pub fn metric(&self, name: &str) -> Fallible<f64> {
        let mut socket = TcpStream::connect(&self.http)?;
        std::io::Write::write_all(&mut socket, b"GET /metrics HTTP/1.0\r\n\r\n")?;
        let text = std::io::read_to_string(socket)?;
        Ok(text
            .lines()
            .filter(|line| line.starts_with(name))
            .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
            .sum())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
