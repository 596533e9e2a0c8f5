//! One HTTP request and its response, message by message.

use std::sync::Arc;
use std::time::Duration;

use tonic::Status;

use super::admitted::Admitted;
use super::head::{Head, is_handshake};
use super::stream::Stream;
use crate::engine::{Body, CONFIRMATION_HEADER, Decision, Request, Stage, Undecided};
use crate::proto::ext_proc::processing_mode::BodyMode;
use crate::server::messages::ext_proc::{
    Changes, Message, Part, header, number, put_go_on, put_immediate, put_metadata, put_mode,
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

    /// Appends the answer to Envoy's next message. It is an error if that does not fit the state, or
    /// if Envoy leaves before the decision.
    pub async fn answer(
        &mut self,
        message: Message,
        stream: &mut Stream,
        out: &mut Vec<u8>,
    ) -> Result<(), Status> {
        if let State::Admitted(admitted) = &mut self.state {
            admitted.follow(&message, out).await;
            if admitted.is_over() {
                self.state = State::Over;
            }
            return Ok(());
        }
        let part = message.part;
        // The state is taken out so that an arm can own what it holds. Every arm sets the next.
        let state = std::mem::replace(&mut self.state, State::Starting);
        let decided = match (part, state) {
            (Part::RequestHeaders, State::Starting) => self.begin(message, stream, out).await,
            (Part::RequestBody | Part::RequestTrailers, State::AwaitingBody(head)) => {
                // Trailers come first only if there is no body before them.
                let is_body = part == Part::RequestBody;
                let body = if is_body { message.body() } else { &[] };
                let request = head.request(self.domain, Body::Seen(body));
                self.decide(request, part, stream, out).await
            }
            // Envoy itself has refused the request, as when its body is too large.
            (Part::ResponseHeaders, _) => {
                self.state = State::Over;
                put_go_on(out, part, &Changes::default());
                Ok(())
            }
            _ => {
                let advice = "unexpected message; use `weir envoy-config`";
                return Err(Status::invalid_argument(advice));
            }
        };
        decided.map_err(|_| Status::cancelled("the caller has left"))
    }

    fn head(&self, message: Message) -> Head {
        // An unknown domain is no error here. The decision says what becomes of the request.
        let loaded = self.shared.limiter.catalog.get(self.domain).ok();
        let policy = loaded.as_ref().and_then(|loaded| loaded.policy().ok());
        Head::new(message, policy)
    }

    /// Decides on the head alone if it can, and otherwise asks Envoy for the body.
    async fn begin(
        &mut self,
        message: Message,
        stream: &mut Stream,
        out: &mut Vec<u8>,
    ) -> Result<(), Undecided> {
        let head = self.head(message);
        let headers = head.message.headers();
        let length = number::<usize>(&headers, "content-length");
        let is_upgrade = header(&headers, "upgrade").is_some();
        let is_empty = head.message.end_of_stream || (is_upgrade && is_handshake(&headers));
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
        let part = Part::RequestHeaders;
        match self.decide(request, part, stream, out).await {
            Err(Undecided::NeedsBody { most }) if length.is_some_and(|length| length > most) => {
                let request = head.request(self.domain, Body::TooLarge);
                self.decide(request, part, stream, out).await
            }
            Err(Undecided::NeedsBody { .. }) => {
                self.state = State::AwaitingBody(head);
                put_go_on(out, part, &Changes::default());
                // Envoy is to gather the whole body, and send it in one message.
                put_mode(out, BodyMode::Buffered, BodyMode::None);
                Ok(())
            }
            decided => decided,
        }
    }

    /// Decides, and answers the message about `part` with a refusal or lets the request go on.
    async fn decide(
        &mut self,
        mut request: Request<'_>,
        part: Part,
        stream: &mut Stream,
        out: &mut Vec<u8>,
    ) -> Result<(), Undecided> {
        request.deadline = self.deadline;
        let span = self.span.as_ref();
        let decision = self.shared.decide_for(&request, span, stream).await?;
        if !decision.is_allowed() {
            self.state = State::Over;
            put_metadata(out, &decision);
            put_immediate(
                out,
                decision.status,
                decision.response_headers(),
                &decision.body,
            );
        } else if !decision.usage_token.is_empty() {
            // Boxed, so that every other exchange need not have room for a look-up.
            Box::pin(self.answer_usage(decision, out)).await;
        } else {
            put_metadata(out, &decision);
            self.admit(decision, part, out);
        }
        Ok(())
    }

    /// Lets the request go on, with the changes that the back end is to see in it.
    fn admit(&mut self, mut decision: Decision, part: Part, out: &mut Vec<u8>) {
        let body = decision.request_body.take();
        let token = std::mem::take(&mut decision.confirmation_token);
        let mut digits = itoa::Buffer::new();
        let mut changes = Changes::default();
        if !token.is_empty() {
            changes.set_headers.push((CONFIRMATION_HEADER, &token));
        }
        if let Some(body) = &body {
            let length = digits.format(body.len());
            changes.set_headers.push(("content-length", length));
            changes.body = Some(body.as_bytes());
        }
        let limiter = &self.shared.limiter;
        self.state = match Admitted::new(limiter, self.domain, decision, body.is_some()) {
            Some(admitted) => {
                // Undoing a compression takes far longer than the scan, so none is asked for.
                if admitted.reads_body {
                    changes.set_headers.push(("accept-encoding", "identity"));
                }
                State::Admitted(admitted.into())
            }
            None => State::Over,
        };
        put_go_on(out, part, &changes);
    }

    /// Answers a customer's look-up of its own usage, in the back end's place.
    async fn answer_usage(&mut self, decision: Decision, out: &mut Vec<u8>) {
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
        put_immediate(out, status, decision.response_headers().chain(own), body);
    }

    /// Settles whatever is still due, however the stream has ended.
    pub async fn finish(&mut self) {
        if let State::Admitted(admitted) = &mut self.state {
            admitted.settle(Stage::Whole).await;
        }
    }
}
