//! Takes `descriptors` configurations from an xDS server (state-of-the-world ADS).

use std::convert::Infallible;
use std::error::Error;
use std::time::Duration;

use prost_reflect::SerializeOptions;
use serde_json::{Map, Value as Json, json};
use tokio::sync::mpsc;
use tokio::task::JoinError;
use tokio::time::sleep;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;
use tonic::metadata::MetadataKey;

use super::metrics::ServiceMetrics;
use crate::net::channel::Remote;
use crate::policy::{PolicyError, SourceFile};
use crate::proto;
use crate::proto::envoy::config::core::v3::Node;
use crate::proto::envoy::service::discovery::v3::aggregated_discovery_service_client::AggregatedDiscoveryServiceClient;
use crate::proto::envoy::service::discovery::v3::discovery_request::ErrorDetail;
use crate::proto::envoy::service::discovery::v3::{DiscoveryRequest, DiscoveryResponse};

const TYPE_URL: &str = "type.googleapis.com/ratelimit.config.ratelimit.v3.RateLimitConfig";
/// The message that [`TYPE_URL`] names.
const MESSAGE_NAME: &str = "ratelimit.config.ratelimit.v3.RateLimitConfig";
const LARGEST_RESPONSE: usize = 64 << 20;
/// The pause before connecting again doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// How long to wait before refusing the same response again.
const REFUSAL_PAUSE: Duration = Duration::from_secs(1);

/// Which xDS server to follow, and how Weir introduces itself to it.
pub struct XdsOptions {
    pub remote: Remote,
    pub node_id: String,
    pub node_metadata: Map<String, Json>,
    /// The names and values of the call's gRPC metadata.
    pub headers: Vec<(String, String)>,
    /// Be healthy before the first configuration has come.
    pub is_optional: bool,
}

/// A response's resources, each as the file that it stands for, or why they cannot be read.
pub type Resources = Result<Vec<SourceFile>, PolicyError>;

/// What became of a configuration.
pub enum Answer {
    Accepted,
    /// It has these mistakes, which the server is told.
    Refused(String),
}

type Failure = Box<dyn Error + Send + Sync>;

/// Gives `apply` each configuration that the server sends, and connects again whenever the stream
/// ends. The last one that was accepted stays in force meanwhile. This never returns.
pub async fn follow<F>(
    options: &XdsOptions,
    metrics: &ServiceMetrics,
    apply: impl Fn(Resources) -> F,
) where
    F: Future<Output = Result<Answer, JoinError>>,
{
    // Otherwise they would stay off until a configuration has loaded, and miss the failures before.
    metrics.enable();
    let mut pause = FIRST_PAUSE;
    loop {
        let Err(error) = follow_stream(options, &apply, &mut pause).await;
        tracing::warn!(%error, "the xDS stream has ended; connecting again");
        sleep(pause).await;
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

/// Follows one stream until it fails. A response shows that the server is back, and resets `pause`.
async fn follow_stream<F>(
    options: &XdsOptions,
    apply: &impl Fn(Resources) -> F,
    pause: &mut Duration,
) -> Result<Infallible, Failure>
where
    F: Future<Output = Result<Answer, JoinError>>,
{
    let mut request = first_request(options);
    let (requests, outgoing) = mpsc::channel(1);
    requests.send(request.clone()).await?;
    let mut responses = open_stream(options, outgoing).await?;

    let mut last_refused = None;
    while let Some(mut response) = responses.message().await? {
        if response.type_url != TYPE_URL {
            continue;
        }
        *pause = FIRST_PAUSE;
        // Taken out, so that a repeated response compares equal in spite of its new nonce.
        request.response_nonce = std::mem::take(&mut response.nonce);
        if last_refused.as_ref() == Some(&response) {
            // Some servers answer every refusal with the same response, at once.
            sleep(REFUSAL_PAUSE).await;
        } else {
            match apply(resources(&response)).await? {
                Answer::Accepted => {
                    request.error_detail = None;
                    request.version_info = response.version_info;
                    last_refused = None;
                }
                // In xDS, a refusal is a request with an error and the last version accepted.
                Answer::Refused(message) => {
                    let code = tonic::Code::InvalidArgument as i32;
                    request.error_detail = Some(ErrorDetail { code, message });
                    last_refused = Some(response);
                }
            }
        }
        requests.send(request.clone()).await?;
    }
    Err("the server closed it".into())
}

fn first_request(options: &XdsOptions) -> DiscoveryRequest {
    let node = Node {
        id: options.node_id.clone(),
        metadata: Some(proto::to_struct(&options.node_metadata)),
        user_agent_name: "weir".into(),
    };
    // No version is sent at first: a restarted server may reuse one for other content.
    DiscoveryRequest {
        node: Some(node),
        type_url: TYPE_URL.into(),
        ..DiscoveryRequest::default()
    }
}

async fn open_stream(
    options: &XdsOptions,
    requests: mpsc::Receiver<DiscoveryRequest>,
) -> Result<Streaming<DiscoveryResponse>, Failure> {
    let mut call = tonic::Request::new(ReceiverStream::new(requests));
    for (name, value) in &options.headers {
        let name = MetadataKey::from_bytes(name.as_bytes())?;
        call.metadata_mut().append(name, value.parse()?);
    }
    let channel = options.remote.connect().await?;
    let mut client =
        AggregatedDiscoveryServiceClient::new(channel).max_decoding_message_size(LARGEST_RESPONSE);
    Ok(client.stream_aggregated_resources(call).await?.into_inner())
}

fn resources(response: &DiscoveryResponse) -> Resources {
    let files: Result<_, String> = response.resources.iter().map(as_file).collect();
    files.map_err(|error| PolicyError::about("xds", &error))
}

/// Writes a resource as a `descriptors` file. JSON is YAML, and the field names are the same.
fn as_file(resource: &prost_types::Any) -> Result<SourceFile, String> {
    if resource.type_url != TYPE_URL {
        return Err(format!("a resource has the type {}", resource.type_url));
    }
    let options = SerializeOptions::new().use_proto_field_name(true);
    let config = proto::to_json(MESSAGE_NAME, &resource.value, &options)?;
    let file = json!({ "domain": config["domain"], "descriptors": config["descriptors"] });
    Ok(SourceFile {
        name: format!("xds:{}", config["name"].as_str().unwrap_or_default()),
        text: format!("{file:#}"),
    })
}
