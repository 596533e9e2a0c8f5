//! One HTTP request and its response, message by message.

use std::sync::Arc;
use std::time::Duration;

use tonic::Status;

use super::admitted::Admitted;
use super::head::{Head, is_handshake};
use super::messages::{
    self, continuation, entries, header, immediate, mode, number, plain, response_headers, setting,
    settings,
};
use super::stream::Stream;
use crate::engine::{Body, Decision, Request, Stage, Undecided};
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
    /// How long Envoy waits for a decision, if its configuration says.
    deadline: Option<Duration>,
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
    pub fn new(
        shared: &'e Arc<Shared>,
        domain: &'e [u8],
        deadline: Option<Duration>,
        span: Option<Span>,
    ) -> Self {
        Self {
            shared,
            domain,
            deadline,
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

    /// Answers Envoy's next message. It is an error if that does not fit the state, or if Envoy
    /// leaves before the decision.
    pub async fn answer(
        &mut self,
        mut message: ProcessingRequest,
        stream: &mut Stream,
    ) -> Result<ProcessingResponse, Status> {
        // Another filter may set a measure at any time, so every message is looked at.
        if let State::Admitted(admitted) = &mut self.state {
            let find = |filter: &str, keys: &[String]| messages::metadata(&message, filter, keys);
            admitted.meter.read_metadata(find);
        }
        // The state is taken out so that an arm can own what it holds. Every arm sets the next.
        let state = std::mem::replace(&mut self.state, State::Starting);
        let answer = match (message.request.take(), state) {
            (Some(Part::RequestHeaders(headers)), State::Starting) => self
                .begin(self.head(headers, &message), stream)
                .await
                .map_err(abandoned)?,
            (Some(Part::RequestBody(body)), State::AwaitingBody(head)) => {
                let request = head.request(self.domain, Body::Seen(&body.body));
                self.decide(request, stream, Response::RequestBody)
                    .await
                    .map_err(abandoned)?
            }
            // The request has trailers, but no body before them.
            (Some(Part::RequestTrailers(_)), State::AwaitingBody(head)) => {
                let go_on = |_| Response::RequestTrailers(TrailersResponse {});
                let request = head.request(self.domain, Body::Seen(&[]));
                self.decide(request, stream, go_on)
                    .await
                    .map_err(abandoned)?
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
    async fn begin(
        &mut self,
        head: Head,
        stream: &mut Stream,
    ) -> Result<ProcessingResponse, Undecided> {
        let headers = entries(&head.headers);
        let length = number::<usize>(&headers, "content-length");
        let is_upgrade = header(&headers, "upgrade").is_some();
        let is_empty = head.headers.end_of_stream || (is_upgrade && is_handshake(&headers));
        let body = if is_empty {
            Body::Seen(&[])
        } else {
            Body::Unseen
        };
        let request = Request {
            // Envoy would wait for ever for the end of an upgrade's body.
            offers_body: !is_upgrade,
            ..head.request(self.domain, body)
        };
        match self.decide(request, stream, Response::RequestHeaders).await {
            Err(Undecided::NeedsBody { most }) if length.is_some_and(|length| length > most) => {
                let request = head.request(self.domain, Body::TooLarge);
                self.decide(request, stream, Response::RequestHeaders).await
            }
            Err(Undecided::NeedsBody { .. }) => Ok(self.ask_for_body(head)),
            answer => answer,
        }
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
        mut request: Request<'_>,
        stream: &mut Stream,
        go_on: fn(Continuation) -> Response,
    ) -> Result<ProcessingResponse, Undecided> {
        request.deadline = self.deadline;
        let span = self.span.as_ref();
        let decision = self.shared.decide_for(&request, span, stream).await?;
        let dynamic_metadata = Some(messages::dynamic_metadata(&decision));
        let response = if !decision.is_allowed() {
            self.state = State::Over;
            immediate(decision.status, response_headers(&decision), &decision.body)
        } else if !decision.usage_token.is_empty() {
            // Boxed, so that every other exchange need not have room for a look-up.
            return Ok(plain(Box::pin(self.answer_usage(decision)).await));
        } else {
            go_on(self.admit(decision))
        };
        Ok(ProcessingResponse {
            dynamic_metadata,
            ..plain(response)
        })
    }

    /// Lets the request go on, and returns the changes that the back end is to see in it.
    fn admit(&mut self, mut decision: Decision) -> Continuation {
        let body = decision.request_body.take();
        let mut headers = settings(decision.request_headers());
        if let Some(body) = &body {
            headers.push(setting("content-length", &body.len().to_string()));
        }
        let limiter = &self.shared.limiter;
        self.state = match Admitted::new(limiter, self.domain, decision, body.is_some()) {
            Some(admitted) => {
                // Undoing a compression takes far longer than the scan, so none is asked for.
                if admitted.reads_body {
                    headers.push(setting("accept-encoding", "identity"));
                }
                State::Admitted(admitted.into())
            }
            None => State::Over,
        };
        continuation(headers, body.map(String::into_bytes))
    }

    /// Answers a customer's look-up of its own usage, in the back end's place.
    async fn answer_usage(&mut self, decision: Decision) -> Response {
        let usage = self.shared.own_usage(decision.usage_token.as_bytes()).await;
        let status = if usage.is_ok() { 200 } else { 503 };
        let body = usage
            .as_deref()
            .unwrap_or(r#"{"error":"the usage cannot be read right now"}"#);
        // No response will come from the back end, so the request is settled with this one.
        if let Some(mut admitted) =
            Admitted::new(&self.shared.limiter, self.domain, decision.clone(), false)
        {
            admitted.meter.read_head(Some(status), &[]);
            admitted.meter.end();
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
    pub async fn finish(&mut self) {
        if let State::Admitted(admitted) = &mut self.state {
            admitted.settle(Stage::Whole).await;
        }
    }
}

/// The status for an exchange that Envoy has left before its decision.
fn abandoned(_: Undecided) -> Status {
    Status::cancelled("the caller has left")
}
