//! Real Redis servers on loopback, stopped when dropped.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

/// Polls until `probe` gives a value. Only for waiting on other processes.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A port below the range that the kernel hands out, so that it stays free across a restart.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    // Test programs that run side by side start from different ports.
    let start = 10_000 + (std::process::id() % 40) as u16 * 500;
    let mut ports = std::iter::repeat_with(|| start + NEXT.fetch_add(1, Ordering::Relaxed) % 2000);
    ports
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

/// Sends `process` the signal with this name, such as `TERM` or `STOP`.
pub fn signal(process: &Child, name: &str) {
    assert!(
        Command::new("kill")
            .args(["-s", name, &process.id().to_string()])
            .status()
            .unwrap()
            .success()
    );
}

/// A running `redis-server` with a folder of its own.
pub struct Redis {
    pub port: u16,
    pub process: Child,
    folder: tempfile::TempDir,
    environment: Vec<(&'static str, String)>,
}

impl Redis {
    /// Starts a server on a free port. `config` is added to its file; `{port}` there stands for the
    /// port.
    pub fn start(config: &str) -> Self {
        Self::start_on(free_port(), config)
    }

    /// Like [`Self::start`], on this port.
    pub fn start_on(port: u16, config: &str) -> Self {
        Self::start_with(port, config, Vec::new())
    }

    /// Like [`Self::start_on`], with these variables in the server's environment.
    pub fn start_with(port: u16, config: &str, environment: Vec<(&'static str, String)>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let config = format!(
            "bind 127.0.0.1\nport {port}\n{}\n",
            config.replace("{port}", &port.to_string())
        );
        std::fs::write(folder.path().join("redis.conf"), &config).unwrap();
        Self {
            port,
            process: Self::spawn(folder.path(), port, &environment),
            folder,
            environment,
        }
    }

    /// Runs the server on the file in `folder`, and waits until it listens.
    fn spawn(folder: &Path, port: u16, environment: &[(&str, String)]) -> Child {
        let config = folder.join("redis.conf");
        let is_sentinel = std::fs::read_to_string(&config)
            .unwrap()
            .contains("sentinel monitor");
        let process = Command::new("redis-server")
            .arg(config)
            .args(if is_sentinel {
                &["--sentinel"][..]
            } else {
                &["--save", ""]
            })
            .current_dir(folder)
            .envs(environment.iter().cloned())
            .stdout(Stdio::null())
            .spawn()
            .expect("redis-server is missing; scripts/test installs it");
        eventually("Redis listens", || {
            TcpStream::connect(("127.0.0.1", port)).ok()
        });
        process
    }

    /// Kills the server, runs `meanwhile`, and starts the server again on the same files.
    pub fn crash(&mut self, meanwhile: impl FnOnce()) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
        meanwhile();
        self.process = Self::spawn(self.folder.path(), self.port, &self.environment);
        // Redis listens before it has read its files, and until then answers with an error.
        let is_loaded = || {
            let mut stream = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
            let mut first = [0];
            stream
                .write_all(b"PING\r\n")
                .and_then(|()| stream.read_exact(&mut first))
                .unwrap();
            (first == *b"+").then_some(())
        };
        eventually("Redis has loaded its data", is_loaded);
    }

    /// Three primaries that share the slots.
    pub fn cluster() -> Vec<Self> {
        Self::cluster_with("")
    }

    /// Like [`Self::cluster`], with `config` added to each node's file.
    pub fn cluster_with(config: &str) -> Vec<Self> {
        let buses = [free_port(), free_port(), free_port()];
        let nodes = buses.map(|bus| {
            Self::start(&format!(
                "cluster-enabled yes\ncluster-port {bus}\n{config}"
            ))
        });
        for (node, slots) in nodes.iter().zip(["0 5460", "5461 10922", "10923 16383"]) {
            node.run(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
            node.run(&format!(
                "CLUSTER MEET 127.0.0.1 {} {}",
                nodes[0].port, buses[0]
            ));
        }
        let is_ready = |node: &Self| node.run("CLUSTER INFO").contains("cluster_state:ok");
        eventually("the cluster forms", || {
            nodes.iter().all(is_ready).then_some(())
        });
        nodes.into()
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Runs one inline command and returns the raw reply.
    pub fn run(&self, command: &str) -> String {
        // The answer to the PING shows where the reply ends, so the reply need not be parsed.
        const END: &[u8] = b"$3\r\nEND\r\n";
        let mut stream = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        write!(stream, "{command}\r\nPING END\r\n").unwrap();
        let mut reply = Vec::new();
        let mut chunk = [0; 4096];
        while !reply.ends_with(END) {
            let length = stream.read(&mut chunk).unwrap();
            assert!(length > 0, "Redis hung up on {command}");
            reply.extend(&chunk[..length]);
        }
        String::from_utf8_lossy(&reply[..reply.len() - END.len()]).into_owned()
    }

    /// The name of every key on this server.
    pub fn keys(&self) -> Vec<String> {
        // The reply is a count, and then each name after a line with its length.
        self.run("KEYS *")
            .lines()
            .skip(2)
            .step_by(2)
            .map(String::from)
            .collect()
    }

    /// The whole data set, as Redis saves it.
    pub fn dump(&self) -> Vec<u8> {
        // Tests search the dump for secrets, which compression could hide.
        self.run("CONFIG SET rdbcompression no");
        self.run("SAVE");
        std::fs::read(self.folder.path().join("dump.rdb")).unwrap()
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
