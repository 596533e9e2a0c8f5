//! Threads that each run their own connections.

use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};
use tokio_util::sync::CancellationToken;

pub struct Workers {
    /// Each of a worker's connections holds a clone, so the count of references is its load.
    runtimes: Vec<Arc<Handle>>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    stop: CancellationToken,
}

impl Workers {
    /// The calling runtime is one of the `count`.
    pub fn start(count: usize) -> std::io::Result<Self> {
        let mut runtimes = Vec::new();
        let mut threads = Vec::new();
        let stop = CancellationToken::new();
        for index in 1..count {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let stopped = stop.clone().cancelled_owned();
            runtimes.push(runtime.handle().clone().into());
            threads.push(
                std::thread::Builder::new()
                    .name(format!("weir-{index}"))
                    .spawn(move || runtime.block_on(stopped))?,
            );
        }
        // Last, so that it loses ties: it also has the background work.
        runtimes.push(Handle::current().into());
        Ok(Self {
            runtimes,
            threads: threads.into(),
            stop,
        })
    }

    /// Runs `connection` on the worker that has the fewest.
    pub fn spawn(&self, connection: impl Future<Output = ()> + Send + 'static) {
        let Some(runtime) = self
            .runtimes
            .iter()
            .min_by_key(|runtime| Arc::strong_count(runtime))
        else {
            return;
        };
        let load = runtime.clone();
        runtime.spawn(async move {
            connection.await;
            drop(load);
        });
    }

    pub fn stop(&self) {
        self.stop.cancel();
        self.threads
            .lock()
            .drain(..)
            .for_each(|thread| _ = thread.join());
    }
}
