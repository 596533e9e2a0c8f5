//! A subscriber to the usage stream, which reads all that it is sent.

use weir::internal::v1::{WatchUsageRequest, weir_client::WeirClient};

use crate::common::Fallible;

/// Reads totals at this interval, or events if it is zero, until the returned runtime is dropped.
pub fn start(address: &str, totals_interval_seconds: u32) -> Fallible<tokio::runtime::Runtime> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()?;
    let mut client = runtime.block_on(WeirClient::connect(format!("http://{address}")))?;
    let request = WatchUsageRequest {
        totals_interval_seconds,
        ..Default::default()
    };
    let mut updates = runtime.block_on(client.watch_usage(request))?.into_inner();
    runtime.spawn(async move { while let Ok(Some(_)) = updates.message().await {} });
    Ok(runtime)
}
