//! The head of a client's request, as the first message of an exchange gives it.

use crate::engine::{Body, Entry, Http, Request};
use crate::policy::Policy;
use crate::policy::value::source::Source;
use crate::server::messages::ext_proc::{Message, header};

/// All that a decision needs but the body. It is kept while Weir waits for that.
pub struct Head {
    pub message: Message,
    /// Empty if Envoy did not send one, or the policy does not read it.
    remote_address: String,
    /// The name and value of each attribute that Envoy sent beside the request.
    attributes: Vec<(String, String)>,
}

impl Head {
    /// There is no `policy` if the domain has none.
    pub fn new(message: Message, policy: Option<&Policy>) -> Self {
        let mut attributes = Vec::new();
        let mut remote_address = String::new();
        for attribute in policy.iter().flat_map(|policy| &policy.scope.attributes) {
            for source in &attribute.sources {
                if let Some(value) = outside_request(source, &message) {
                    attributes.push((attribute.name.to_string(), value));
                }
                if matches!(source, Source::RemoteAddress) {
                    remote_address = message.remote_address().unwrap_or_default();
                }
            }
        }
        Self {
            message,
            remote_address,
            attributes,
        }
    }

    /// The request as the engine takes it.
    pub fn request<'r>(&'r self, domain: &'r [u8], body: Body<'r>) -> Request<'r> {
        let headers = self.message.headers();
        let http = Http {
            method: header(&headers, ":method").unwrap_or_default(),
            target: header(&headers, ":path").unwrap_or_default(),
            remote_address: self.remote_address.as_bytes(),
            headers,
            // The generated configuration removes every `trusted_header` that a client sends.
            is_trusted: true,
            body,
        };
        let attributes = self
            .attributes
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()));
        Request {
            domain,
            is_settled_here: true,
            http: Some(http.into()),
            ..Request::new("", attributes)
        }
    }
}

/// The value of a source that Envoy sends beside the HTTP request, and not in it.
fn outside_request(source: &Source, message: &Message) -> Option<String> {
    match source {
        Source::Metadata(filter, keys) => message.metadata(filter, keys),
        // The engine reads these from the `Http`.
        Source::Header(_)
        | Source::TrustedHeader(_)
        | Source::Bearer
        | Source::Query(_)
        | Source::Path
        | Source::Method
        | Source::RemoteAddress
        | Source::Body(_)
        | Source::BodySize
        | Source::Count(_)
        | Source::Aggregate(_) => None,
    }
}

/// Whether a request to upgrade is a WebSocket's handshake, in which no back end looks for a body.
pub fn is_handshake(headers: &[Entry<'_>]) -> bool {
    header(headers, ":method") == Some(b"GET")
        && header(headers, "transfer-encoding").is_none()
        && matches!(header(headers, "content-length"), None | Some(b"0"))
}
