//! Accepts TCP and Unix connections, and hands each to a worker thread.

mod connection;
mod socket;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::shared::Shared;
use crate::net::workers::Workers;
pub use connection::Protocol;
use connection::serve;
pub use socket::Listener;

/// How long accepting rests after it has failed.
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// The least time between two warnings that a listener is refusing connections.
const WARNING_PAUSE: Duration = Duration::from_secs(10);

impl Listener {
    /// Has the workers serve every connection that comes, until the server drains.
    pub(super) async fn accept_all(
        self,
        protocol: Protocol,
        shared: Arc<Shared>,
        workers: Arc<Workers>,
    ) {
        // Counted apart, so that a flood of gRPC connections leaves health checks answered.
        let open = match protocol {
            Protocol::Grpc(_) => &shared.grpc_connections,
            Protocol::Http(_) => &shared.http_connections,
        };
        let hand_over = |socket| {
            let connection = serve(socket, protocol.clone(), shared.clone());
            workers.spawn(open.track_future(connection));
        };
        let mut next_warning = Instant::now();
        while let Some(accepted) = shared.draining.run_until_cancelled(self.accept()).await {
            let trouble = match accepted {
                Ok(socket) if open.len() < shared.config.max_connections => {
                    hand_over(socket);
                    continue;
                }
                Ok(_) => {
                    let metrics = &shared.limiter.metrics;
                    metrics.count_refused_request("too_many_connections");
                    "--max-connections are open".into()
                }
                Err(error) => {
                    // Usually the process is out of file descriptors, which takes time to change.
                    sleep(RETRY_PAUSE).await;
                    error.to_string()
                }
            };
            if Instant::now() >= next_warning {
                next_warning = Instant::now() + WARNING_PAUSE;
                tracing::warn!(
                    protocol = protocol.name(),
                    reason = trouble,
                    "refusing connections"
                );
            }
        }
        for socket in self.close() {
            hand_over(socket);
        }
    }
}
