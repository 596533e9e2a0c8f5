//! Real processes for the tests to talk to, all on loopback.
#![allow(dead_code, unused_imports, reason = "each test program uses a part")]

pub mod back_end;
pub mod certificates;
pub mod clock;
pub mod envoy;
pub mod http;
pub mod proxies;
pub mod receiver;
pub mod redis;
pub mod weir;

pub use self::redis::{Redis, eventually, free_port, signal};
pub use self::weir::{ADMIN_TOKEN, Weir};

/// Writes `text` to `name` in `folder`, and returns the path.
pub fn write(folder: &tempfile::TempDir, name: &str, text: impl AsRef<[u8]>) -> String {
    let path = folder.path().join(name);
    std::fs::write(&path, text).unwrap();
    path.display().to_string()
}

/// A child process that is killed when dropped, so that a failed test leaves none behind.
pub struct Process(pub std::process::Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
