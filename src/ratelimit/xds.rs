//! Takes `descriptors` configurations from an xDS server (state-of-the-world ADS).

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use prost_reflect::SerializeOptions;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::metadata::MetadataKey;

use crate::policy::{PolicyError, SourceFile};
use crate::proto::envoy::config::core::v3::Node;
use crate::proto::envoy::service::discovery::v3::aggregated_discovery_service_client::AggregatedDiscoveryServiceClient;
use crate::proto::envoy::service::discovery::v3::discovery_request::ErrorDetail;
use crate::proto::envoy::service::discovery::v3::{DiscoveryRequest, DiscoveryResponse};
use crate::server::config::XdsOptions;
use crate::server::shared::Shared;

const TYPE_URL: &str = "type.googleapis.com/ratelimit.config.ratelimit.v3.RateLimitConfig";
const LARGEST_RESPONSE: usize = 64 << 20;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// The last configuration that was accepted stays in force while the server is away.
pub async fn follow(shared: Arc<Shared>) {
    let Some(options) = &shared.config.xds else {
        return;
    };
    shared.limiter.ratelimit.metrics.enable();
    let mut pause = FIRST_PAUSE;
    loop {
        let Err(error) = stream(&shared, options, &mut pause).await;
        tracing::warn!(%error, "the xDS stream has ended; connecting again");
        tokio::time::sleep(pause).await;
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

async fn stream(
    shared: &Arc<Shared>,
    options: &XdsOptions,
    pause: &mut Duration,
) -> Result<std::convert::Infallible, Box<dyn Error + Send + Sync>> {
    let metadata = Some(crate::proto::to_struct(&options.node_metadata));
    let node = Some(Node {
        id: options.node_id.clone(),
        metadata,
        user_agent_name: "weir".into(),
    });
    // No version is sent at first: a restarted server may reuse one for other content.
    let mut request = DiscoveryRequest {
        node,
        type_url: TYPE_URL.into(),
        ..DiscoveryRequest::default()
    };
    let (requests, outgoing) = mpsc::channel(1);
    requests.send(request.clone()).await?;
    let mut call = tonic::Request::new(ReceiverStream::new(outgoing));
    for (name, value) in &options.headers {
        call.metadata_mut()
            .append(MetadataKey::from_bytes(name.as_bytes())?, value.parse()?);
    }
    let client = AggregatedDiscoveryServiceClient::new(options.remote.connect().await?);
    let mut responses = client
        .max_decoding_message_size(LARGEST_RESPONSE)
        .stream_aggregated_resources(call)
        .await?
        .into_inner();

    let mut refused = None;
    while let Some(mut response) = responses.message().await? {
        if response.type_url != TYPE_URL {
            continue;
        }
        *pause = FIRST_PAUSE;
        request.response_nonce = std::mem::take(&mut response.nonce);
        if refused.as_ref() == Some(&response) {
            // Some servers answer every refusal with the same response, at once.
            tokio::time::sleep(Duration::from_secs(1)).await;
        } else {
            let owner = shared.clone();
            let resources = sources(&response);
            let applied = tokio::task::spawn_blocking(move || {
                owner
                    .reloader
                    .apply_xds(&owner.limiter, &owner.config, resources)
            })
            .await?;
            request.error_detail = applied.err().map(|message| ErrorDetail {
                code: tonic::Code::InvalidArgument as i32,
                message,
            });
            if request.error_detail.is_none() {
                request.version_info.clone_from(&response.version_info);
                shared.review_health().await;
                shared.health.set_ready(true).await;
            }
            refused = request.error_detail.is_some().then_some(response);
        }
        requests.send(request.clone()).await?;
    }
    Err("the server closed it".into())
}

/// Each resource as the file that it stands for. JSON is YAML, and the field names are the same.
fn sources(response: &DiscoveryResponse) -> Result<Vec<SourceFile>, PolicyError> {
    let options = SerializeOptions::new().use_proto_field_name(true);
    let source = |resource: &prost_types::Any| {
        let name = resource
            .type_url
            .strip_prefix("type.googleapis.com/")
            .filter(|_| resource.type_url == TYPE_URL);
        let name = name.ok_or_else(|| format!("a resource has the type {}", resource.type_url))?;
        let config = crate::proto::to_json(name, &resource.value, &options)?;
        let file =
            serde_json::json!({ "domain": config["domain"], "descriptors": config["descriptors"] });
        Ok(SourceFile {
            name: format!("xds:{}", config["name"].as_str().unwrap_or_default()),
            text: format!("{file:#}"),
        })
    };
    response
        .resources
        .iter()
        .map(source)
        .collect::<Result<_, String>>()
        .map_err(|error| PolicyError::about("xds", &error))
}
