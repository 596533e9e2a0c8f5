//! One HTTP request and its response, message by message.

use std::sync::Arc;

use tonic::Status;

use super::messages::{
    self, continuation, entries, header, immediate, mode, number, response_headers,
};
use crate::engine::{Body, Decision, Entry, Http, Meter, Request, ResponseSummary, Stage};
use crate::policy::value::source::Source;
use crate::proto::ext_proc::processing_mode::BodyMode;
use crate::proto::ext_proc::processing_request::Request as Part;
use crate::proto::ext_proc::processing_response::Response;
use crate::proto::ext_proc::{
    Continuation, HttpHeaders, ProcessingRequest, ProcessingResponse, TrailersResponse,
};
use crate::server::shared::Shared;
use crate::telemetry::{Span, TokenResult};

/// Envoy answers 500 if a response that it buffers passes 1 MiB.
const LARGEST_HELD_RESPONSE: usize = 1_000_000;

pub struct Exchange<'e> {
    shared: &'e Arc<Shared>,
    domain: Vec<u8>,
    span: Option<Span>,
    state: State,
}

enum State {
    Starting,
    AwaitingBody(Head),
    Admitted(Box<Admitted>),
    /// Nothing more is to be done.
    Over,
}

struct Head {
    headers: HttpHeaders,
    remote_address: String,
    /// Attributes from other filters' metadata.
    attributes: Vec<(String, String)>,
}

struct Admitted {
    decision: Decision,
    meter: Meter,
    /// What is left to settle.
    due: Option<Stage>,
    reads_body: bool,
    counts_in_flight: bool,
    wants_final_headers: bool,
    /// Envoy is holding the response's headers until it has the body.
    is_held: bool,
}

fn plain(response: Response) -> ProcessingResponse {
    ProcessingResponse {
        response: Some(response),
        ..Default::default()
    }
}

impl<'e> Exchange<'e> {
    pub fn new(shared: &'e Arc<Shared>, domain: Vec<u8>, span: Option<Span>) -> Self {
        Self {
            shared,
            domain,
            span,
            state: State::Starting,
        }
    }

    pub fn is_decided(&self) -> bool {
        matches!(self.state, State::Admitted(_) | State::Over)
    }

    pub fn is_over(&self) -> bool {
        matches!(self.state, State::Over)
    }

    pub async fn answer(
        &mut self,
        mut message: ProcessingRequest,
    ) -> Result<ProcessingResponse, Status> {
        if let State::Admitted(admitted) = &mut self.state {
            admitted
                .meter
                .read_metadata(|filter, keys| messages::metadata(&message, filter, keys));
        }
        Ok(
            match (
                message.request.take(),
                std::mem::replace(&mut self.state, State::Starting),
            ) {
                (Some(Part::RequestHeaders(headers)), State::Starting) => {
                    self.begin(self.head(headers, &message)).await
                }
                (Some(Part::RequestBody(body)), State::AwaitingBody(head)) => {
                    self.decide(&head, Body::Seen(&body.body), Response::RequestBody)
                        .await
                }
                (Some(Part::RequestTrailers(_)), State::AwaitingBody(head)) => {
                    self.decide(&head, Body::Seen(&[]), |_| {
                        Response::RequestTrailers(TrailersResponse {})
                    })
                    .await
                }
                (Some(part), State::Admitted(mut admitted)) => {
                    let answer = self.follow(part, &mut admitted).await;
                    let is_over = admitted.due.is_none() && admitted.meter.status.is_some();
                    self.state = if is_over {
                        State::Over
                    } else {
                        State::Admitted(admitted)
                    };
                    answer
                }
                // Envoy itself has refused the request, as when its body is too large.
                (Some(Part::ResponseHeaders(_)), State::AwaitingBody(_) | State::Starting) => {
                    self.state = State::Over;
                    plain(Response::ResponseHeaders(Continuation::default()))
                }
                (_, state) => {
                    self.state = state;
                    return Err(Status::invalid_argument(
                        "unexpected message; use `weir envoy-config`",
                    ));
                }
            },
        )
    }

    fn head(&self, headers: HttpHeaders, message: &ProcessingRequest) -> Head {
        let loaded = self.shared.engine.domain(&self.domain).ok();
        let mut attributes = Vec::new();
        let policy = loaded.as_ref().and_then(|loaded| loaded.native().ok());
        for attribute in policy.iter().flat_map(|policy| &policy.scope.attributes) {
            for source in &attribute.sources {
                let value = outside_request(source, message);
                attributes.extend(value.map(|value| (attribute.name.to_string(), value)));
            }
        }
        Head {
            headers,
            attributes,
            remote_address: messages::remote_address(message).unwrap_or_default(),
        }
    }

    fn request<'r>(&'r self, head: &'r Head, body: Body<'r>) -> Request<'r> {
        let headers = entries(&head.headers);
        let [method, target] =
            [":method", ":path"].map(|name| header(&headers, name).unwrap_or_default());
        let remote_address = head.remote_address.as_bytes();
        let http = Http {
            method,
            target,
            remote_address,
            headers,
            is_trusted: true,
            body,
        };
        let attributes = head
            .attributes
            .iter()
            .map(|(name, value)| (&**name, &**value));
        Request {
            domain: &self.domain,
            http: Some(http.into()),
            ..Request::new("", attributes)
        }
    }

    async fn begin(&mut self, head: Head) -> ProcessingResponse {
        let headers = entries(&head.headers);
        let length = number::<usize>(&headers, "content-length");
        let is_upgrade = header(&headers, "upgrade").is_some();
        let is_empty = head.headers.end_of_stream || (is_upgrade && is_handshake(&headers));
        // Envoy would wait for ever for the end of an upgrade's body.
        let most = (!is_empty && !is_upgrade).then(|| {
            self.shared
                .engine
                .wants_body(&self.request(&head, Body::Unseen))
        });
        let body = match most.flatten() {
            None if is_empty => Body::Seen(&[]),
            None => Body::Unseen,
            Some(most) if length > Some(most) => Body::TooLarge,
            Some(_) => {
                self.state = State::AwaitingBody(head);
                let mode_override = Some(mode(BodyMode::Buffered, BodyMode::None));
                return ProcessingResponse {
                    mode_override,
                    ..plain(Response::RequestHeaders(Continuation::default()))
                };
            }
        };
        self.decide(&head, body, Response::RequestHeaders).await
    }

    async fn decide(
        &mut self,
        head: &Head,
        body: Body<'_>,
        go_on: fn(Continuation) -> Response,
    ) -> ProcessingResponse {
        let mut decision = self
            .shared
            .decide(&self.request(head, body), self.span.as_ref())
            .await;
        let dynamic_metadata = messages::dynamic_metadata(&decision);
        if !decision.is_allowed() {
            self.state = State::Over;
            let response = immediate(decision.status, response_headers(&decision), &decision.body);
            return ProcessingResponse {
                dynamic_metadata,
                ..plain(response)
            };
        } else if !decision.usage_token.is_empty() {
            return plain(self.answer_usage(decision).await);
        }
        let body = decision.request_body.take();
        let length = body.as_ref().map(|body| body.len().to_string());
        let mut headers: Vec<_> = decision.request_headers().collect();
        headers.extend(length.as_deref().map(|length| ("content-length", length)));
        let admitted = self.admit(&decision);
        headers.extend(
            admitted
                .as_ref()
                .filter(|own| own.reads_body)
                .map(|_| ("accept-encoding", "identity")),
        );
        let response = go_on(continuation(headers.into_iter(), body));
        self.state = admitted.map_or(State::Over, |admitted| State::Admitted(admitted.into()));
        ProcessingResponse {
            dynamic_metadata,
            ..plain(response)
        }
    }

    /// `None` if the response is of no interest.
    fn admit(&self, decision: &Decision) -> Option<Admitted> {
        let loaded = self.shared.engine.domain(&self.domain).ok()?;
        let policy = loaded.native().ok()?;
        let settles = !decision.receipt.is_empty();
        let route = policy
            .routes_by_name
            .get(&decision.route)
            .map(|index| &policy.routes[*index]);
        (settles || !decision.headers.is_empty()).then(|| Admitted {
            decision: decision.clone(),
            meter: Meter::new(policy),
            due: settles.then_some(Stage::Whole),
            reads_body: settles && route.is_none_or(|route| policy.reads_response_body(route)),
            counts_in_flight: route.is_none_or(|route| route.counts_in_flight),
            wants_final_headers: policy.reply.after_settling,
            is_held: false,
        })
    }

    async fn answer_usage(&mut self, decision: Decision) -> Response {
        let usage = self.shared.own_usage(decision.usage_token.as_bytes()).await;
        let (status, body) = match &usage {
            Ok(json) => (200, &**json),
            Err(_) => (503, r#"{"error":"the usage cannot be read right now"}"#),
        };
        if let Some(mut admitted) = self.admit(&decision) {
            admitted.meter.status = Some(status);
            self.settle(&mut admitted, Stage::Whole).await;
        }
        self.state = State::Over;
        let own = [
            ("content-type", "application/json"),
            ("cache-control", "no-store"),
        ];
        immediate(status, response_headers(&decision).chain(own), body)
    }

    async fn follow(&self, part: Part, admitted: &mut Admitted) -> ProcessingResponse {
        match part {
            Part::ResponseHeaders(head) => self.take_response_head(&head, admitted).await,
            Part::ResponseBody(chunk) => {
                admitted.meter.read_chunk(&chunk.body);
                if chunk.end_of_stream || admitted.is_held {
                    self.settle(admitted, Stage::Whole).await;
                }
                let headers = response_headers(&admitted.decision).filter(|_| admitted.is_held);
                plain(Response::ResponseBody(continuation(headers, None)))
            }
            Part::ResponseTrailers(_) => {
                self.settle(admitted, Stage::Whole).await;
                plain(Response::ResponseTrailers(TrailersResponse {}))
            }
            Part::RequestTrailers(_) => plain(Response::RequestTrailers(TrailersResponse {})),
            Part::RequestHeaders(_) => plain(Response::RequestHeaders(Continuation::default())),
            Part::RequestBody(_) => plain(Response::RequestBody(Continuation::default())),
        }
    }

    async fn take_response_head(
        &self,
        head: &HttpHeaders,
        admitted: &mut Admitted,
    ) -> ProcessingResponse {
        let headers = entries(head);
        let status = number(&headers, ":status");
        admitted.meter.read_head(status, &headers);
        let reads_body = admitted.reads_body && admitted.meter.wants_body() && status != Some(101);
        let is_small = number(&headers, "content-length")
            .is_some_and(|length: usize| length <= LARGEST_HELD_RESPONSE);
        let mut body_mode = BodyMode::None;
        if head.end_of_stream {
            self.settle(admitted, Stage::Whole).await;
        } else if reads_body {
            admitted.is_held = admitted.wants_final_headers && is_small;
            body_mode = if admitted.is_held {
                BodyMode::Buffered
            } else {
                BodyMode::Streamed
            };
        } else if admitted.wants_final_headers {
            let stage = if admitted.counts_in_flight {
                Stage::PriceOnly
            } else {
                Stage::Whole
            };
            self.settle(admitted, stage).await;
        }
        let response =
            Response::ResponseHeaders(continuation(response_headers(&admitted.decision), None));
        ProcessingResponse {
            mode_override: Some(mode(BodyMode::None, body_mode)),
            ..plain(response)
        }
    }

    /// Does as much of `wanted` as is still due.
    async fn settle(&self, admitted: &mut Admitted, wanted: Stage) {
        let Some(due) = admitted.due.take() else {
            return;
        };
        let stage = if due == Stage::Whole { wanted } else { due };
        admitted.due = (stage == Stage::PriceOnly).then_some(Stage::EndOnly);
        let summary = admitted
            .meter
            .summary(&self.domain, admitted.decision.receipt.as_bytes());
        if let Ok(settled) = self
            .shared
            .engine
            .settle(&ResponseSummary {
                stage,
                is_own: true,
                ..summary
            })
            .await
            && settled.result == TokenResult::Accepted
            && admitted.wants_final_headers
            && stage != Stage::EndOnly
        {
            admitted.decision.headers = settled.decision.headers;
        }
    }

    /// However the stream has ended, it is settled with the last values seen.
    pub async fn finish(mut self) {
        if let State::Admitted(mut admitted) = std::mem::replace(&mut self.state, State::Over) {
            self.settle(&mut admitted, Stage::Whole).await;
        }
    }
}

/// The value of a source that Envoy sends beside the HTTP request, and not in it.
fn outside_request(source: &Source, message: &ProcessingRequest) -> Option<String> {
    match source {
        Source::Metadata(filter, keys) => messages::metadata(message, filter, keys),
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
        | Source::Count(_) => None,
    }
}

/// A WebSocket's handshake, which no back end looks for a body in.
fn is_handshake(headers: &[Entry<'_>]) -> bool {
    header(headers, ":method") == Some(b"GET")
        && header(headers, "transfer-encoding").is_none()
        && matches!(header(headers, "content-length"), None | Some(b"0"))
}
