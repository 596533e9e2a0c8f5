//! Threads that each run their own connections.

use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};
use tokio_util::sync::CancellationToken;

/// Single-threaded runtimes that share out the connections. A connection stays on one of them.
pub struct Workers {
    /// Each of a worker's connections holds a clone, so the count of references is its load.
    runtimes: Vec<Arc<Handle>>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    stop: CancellationToken,
}

impl Workers {
    /// Starts the workers. The calling runtime is one of the `count`.
    pub fn start(count: usize) -> std::io::Result<Self> {
        let mut runtimes = Vec::new();
        let mut threads = Vec::new();
        let stop = CancellationToken::new();
        for index in 1..count {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let stopped = stop.clone().cancelled_owned();
            runtimes.push(runtime.handle().clone().into());
            let thread = std::thread::Builder::new()
                .name(format!("weir-{index}"))
                .spawn(move || runtime.block_on(stopped))?;
            threads.push(thread);
        }
        // The calling runtime also has the background work, so it goes last, where it loses ties.
        runtimes.push(Handle::current().into());
        Ok(Self {
            runtimes,
            threads: threads.into(),
            stop,
        })
    }

    /// Runs `connection` on the worker that has the fewest.
    pub fn spawn(&self, connection: impl Future<Output = ()> + Send + 'static) {
        let least_loaded = self
            .runtimes
            .iter()
            .min_by_key(|runtime| Arc::strong_count(runtime));
        let Some(runtime) = least_loaded else {
            return;
        };
        let load = runtime.clone();
        runtime.spawn(async move {
            connection.await;
            // Naming the clone here moves it into the task, so it lives as long as the connection.
            drop(load);
        });
    }

    /// Ends the threads, with any connections that they still have, and waits for them.
    pub fn stop(&self) {
        self.stop.cancel();
        for thread in self.threads.lock().drain(..) {
            // An error means only that the thread panicked, and it has ended either way.
            let _ = thread.join();
        }
    }
}
