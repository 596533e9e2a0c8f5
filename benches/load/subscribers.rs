//! One subscriber that reads and one that never does.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use weir::internal::v1::{WatchUsageRequest, weir_client::WeirClient};

use crate::Fallible;

pub struct Subscribers {
    /// The cost that the reader has been told of, and the events that it lost.
    seen: Arc<[AtomicU64; 2]>,
    _runtime: tokio::runtime::Runtime,
}

impl Subscribers {
    /// Each gets totals at its interval, or events if that is zero.
    pub fn start(address: &str, reading_interval: u32, stalled_interval: u32) -> Fallible<Self> {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let subscribe = async |totals_interval_seconds| -> Fallible<_> {
            let mut client = WeirClient::connect(format!("http://{address}")).await?;
            Ok(client
                .watch_usage(WatchUsageRequest { totals_interval_seconds, ..Default::default() })
                .await?
                .into_inner())
        };
        let (mut reading, stalled) = (
            runtime.block_on(subscribe(reading_interval))?,
            runtime.block_on(subscribe(stalled_interval))?,
        );
        let seen = Arc::<[AtomicU64; 2]>::default();
        let own = seen.clone();
        runtime.spawn(async move {
            while let Ok(Some(update)) = reading.message().await {
                let costs = update
                    .events
                    .iter()
                    .map(|event| &event.cost)
                    .chain(update.totals.iter().map(|row| &row.cost));
                own[0].fetch_add(costs.filter_map(|cost| cost.parse::<u64>().ok()).sum(), Relaxed);
                own[1].fetch_add(update.dropped, Relaxed);
            }
            drop(stalled);
        });
        Ok(Self { seen, _runtime: runtime })
    }

    pub fn cost_and_dropped(&self) -> [u64; 2] {
        self.seen.each_ref().map(|count| count.load(Relaxed))
    }
}
