//! One HTTP request and its response, message by message.

use std::sync::Arc;

use tonic::Status;

use super::admitted::Admitted;
use super::head::{Head, is_handshake};
use super::messages::{
    self, continuation, entries, header, immediate, mode, number, plain, response_headers,
};
use crate::engine::{Body, Decision, Stage};
use crate::proto::ext_proc::processing_mode::BodyMode;
use crate::proto::ext_proc::processing_request::Request as Part;
use crate::proto::ext_proc::processing_response::Response;
use crate::proto::ext_proc::{
    Continuation, HttpHeaders, ProcessingRequest, ProcessingResponse, TrailersResponse,
};
use crate::server::shared::Shared;
use crate::telemetry::Span;

/// Weir's side of one stream. Envoy opens a stream for each HTTP request, and sends a message for
/// each part of the request and of its response. Every message gets one answer.
pub struct Exchange<'e> {
    shared: &'e Arc<Shared>,
    domain: &'e [u8],
    span: Option<Span>,
    state: State<'e>,
}

/// How far an exchange has come. It may skip a state, but never goes back.
enum State<'e> {
    /// The request's headers have not come yet.
    Starting,
    /// The decision needs the request's body, and Envoy has been asked for it.
    AwaitingBody(Head),
    /// The request has gone on to the back end.
    Admitted(Box<Admitted<'e>>),
    /// Nothing more is to be done.
    Over,
}

impl<'e> Exchange<'e> {
    pub fn new(shared: &'e Arc<Shared>, domain: &'e [u8], span: Option<Span>) -> Self {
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

    /// Whether the back end has switched to another protocol, such as WebSocket.
    pub fn is_upgraded(&self) -> bool {
        matches!(&self.state, State::Admitted(admitted) if admitted.is_upgraded())
    }

    /// Answers Envoy's next message. It is an error if that does not fit the state.
    pub async fn answer(
        &mut self,
        mut message: ProcessingRequest,
    ) -> Result<ProcessingResponse, Status> {
        // Another filter may set a measure at any time, so every message is looked at.
        if let State::Admitted(admitted) = &mut self.state {
            let find = |filter: &str, keys: &[String]| messages::metadata(&message, filter, keys);
            admitted.meter.read_metadata(find);
        }
        // The state is taken out so that an arm can own what it holds. Every arm sets the next.
        let state = std::mem::replace(&mut self.state, State::Starting);
        let answer = match (message.request.take(), state) {
            (Some(Part::RequestHeaders(headers)), State::Starting) => {
                self.begin(self.head(headers, &message)).await
            }
            (Some(Part::RequestBody(body)), State::AwaitingBody(head)) => {
                self.decide(&head, Body::Seen(&body.body), Response::RequestBody)
                    .await
            }
            // The request has trailers, but no body before them.
            (Some(Part::RequestTrailers(_)), State::AwaitingBody(head)) => {
                let go_on = |_| Response::RequestTrailers(TrailersResponse {});
                self.decide(&head, Body::Seen(&[]), go_on).await
            }
            (Some(part), State::Admitted(mut admitted)) => {
                let answer = admitted.follow(part).await;
                self.state = if admitted.is_over() {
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
        };
        Ok(answer)
    }

    fn head(&self, headers: HttpHeaders, message: &ProcessingRequest) -> Head {
        // An unknown domain is no error here. The decision says what becomes of the request.
        let loaded = self.shared.limiter.catalog.get(self.domain).ok();
        let policy = loaded.as_ref().and_then(|loaded| loaded.policy().ok());
        Head::new(headers, message, policy)
    }

    /// Decides on the head alone if it can, and otherwise asks Envoy for the body.
    async fn begin(&mut self, head: Head) -> ProcessingResponse {
        let headers = entries(&head.headers);
        let length = number::<usize>(&headers, "content-length");
        let is_upgrade = header(&headers, "upgrade").is_some();
        let is_empty = head.headers.end_of_stream || (is_upgrade && is_handshake(&headers));
        let body = if is_empty {
            Body::Seen(&[])
        } else if is_upgrade {
            // Envoy would wait for ever for the end of an upgrade's body.
            Body::Unseen
        } else {
            let most = self
                .shared
                .limiter
                .wants_body(&head.request(self.domain, Body::Unseen));
            match most {
                None => Body::Unseen,
                Some(most) if length.is_some_and(|length| length > most) => Body::TooLarge,
                Some(_) => return self.ask_for_body(head),
            }
        };
        self.decide(&head, body, Response::RequestHeaders).await
    }

    /// Has Envoy gather the whole body, and send it in one message.
    fn ask_for_body(&mut self, head: Head) -> ProcessingResponse {
        self.state = State::AwaitingBody(head);
        ProcessingResponse {
            mode_override: Some(mode(BodyMode::Buffered, BodyMode::None)),
            ..plain(Response::RequestHeaders(Continuation::default()))
        }
    }

    /// Decides, and answers with a refusal or lets the request go on. An answer must be of the same
    /// kind as Envoy's message, and `go_on` makes one of that kind.
    async fn decide(
        &mut self,
        head: &Head,
        body: Body<'_>,
        go_on: fn(Continuation) -> Response,
    ) -> ProcessingResponse {
        let request = head.request(self.domain, body);
        let decision = self.shared.decide(&request, self.span.as_ref()).await;
        let dynamic_metadata = messages::dynamic_metadata(&decision);
        let response = if !decision.is_allowed() {
            self.state = State::Over;
            immediate(decision.status, response_headers(&decision), &decision.body)
        } else if !decision.usage_token.is_empty() {
            return plain(self.answer_usage(decision).await);
        } else {
            go_on(self.admit(decision))
        };
        ProcessingResponse {
            dynamic_metadata,
            ..plain(response)
        }
    }

    /// Lets the request go on, and returns the changes that the back end is to see in it.
    fn admit(&mut self, mut decision: Decision) -> Continuation {
        let body = decision.request_body.take();
        let length = body.as_ref().map(|body| body.len().to_string());
        let mut headers: Vec<_> = decision.request_headers().collect();
        if let Some(length) = &length {
            headers.push(("content-length", length));
        }
        self.state = match Admitted::new(&self.shared.limiter, self.domain, &decision) {
            Some(admitted) => {
                // The meter reads no compression but gzip, so the back end is asked for none.
                if admitted.reads_body {
                    headers.push(("accept-encoding", "identity"));
                }
                State::Admitted(admitted.into())
            }
            None => State::Over,
        };
        continuation(headers.into_iter(), body)
    }

    /// Answers a customer's look-up of its own usage, in the back end's place.
    async fn answer_usage(&mut self, decision: Decision) -> Response {
        let usage = self.shared.own_usage(decision.usage_token.as_bytes()).await;
        let status = if usage.is_ok() { 200 } else { 503 };
        let body = usage
            .as_deref()
            .unwrap_or(r#"{"error":"the usage cannot be read right now"}"#);
        // No response will come from the back end, so the request is settled with this one.
        if let Some(mut admitted) = Admitted::new(&self.shared.limiter, self.domain, &decision) {
            admitted.meter.status = Some(status);
            admitted.settle(Stage::Whole).await;
        }
        self.state = State::Over;
        let own = [
            ("content-type", "application/json"),
            ("cache-control", "no-store"),
        ];
        immediate(status, response_headers(&decision).chain(own), body)
    }

    /// Settles whatever is still due, however the stream has ended.
    pub async fn finish(mut self) {
        if let State::Admitted(admitted) = &mut self.state {
            admitted.settle(Stage::Whole).await;
        }
    }
}
