//! Follows an admitted request's response: adds the policy's headers, reads its measures, and
//! settles.

use crate::engine::{Decision, Meter, ResponseSummary, Stage};
use crate::limiter::Limiter;
use crate::proto::ext_proc::processing_mode::BodyMode;
use crate::server::grpc::aside::step_aside;
use crate::server::messages::ext_proc::{Changes, Message, Part, number, put_go_on, put_mode};
use crate::telemetry::TokenResult;

/// Envoy answers 500 if a response that it buffers passes 1 MiB.
const LARGEST_HELD_RESPONSE: usize = 1_000_000;

/// A request that has gone on to the back end, and whose response Weir has work to do on.
pub struct Admitted<'e> {
    limiter: &'e Limiter,
    domain: &'e [u8],
    /// It has the receipt, and the headers for the response.
    decision: Decision,
    pub meter: Meter,
    /// What is left to settle.
    due: Option<Stage>,
    /// The price may depend on the response's body, or events may have to be taken out of it.
    pub reads_body: bool,
    /// The price may depend on a measure in Envoy's metadata.
    reads_metadata: bool,
    counts_in_flight: bool,
    /// The response's headers are to show the settled price, and not the reservation.
    wants_final_headers: bool,
    /// Envoy is holding the response's headers until it has the body.
    is_held: bool,
}

impl<'e> Admitted<'e> {
    /// `None` if the response is of no interest: there is nothing to settle and no header to add.
    /// `was_rewritten` says that the back end gets another body than the client sent.
    pub fn new(
        limiter: &'e Limiter,
        domain: &'e [u8],
        decision: Decision,
        was_rewritten: bool,
    ) -> Option<Self> {
        let loaded = limiter.catalog.get(domain).ok()?;
        let policy = loaded.policy().ok()?;
        let settles = decision.own_receipt.is_some();
        // A reload since the decision may have removed the route. It is then taken to need all
        // that a route can.
        let index = policy.routes_by_name.get(&decision.route);
        let route = index.map(|index| &policy.routes[*index]);
        let rewrite = route.and_then(|route| route.rewrite.as_ref());
        let hidden_events = rewrite.and_then(|rewrite| rewrite.hidden_events.clone());
        let hidden_events = hidden_events.filter(|_| was_rewritten);
        if !settles && decision.headers.is_empty() && hidden_events.is_none() {
            return None;
        }
        let is_measured = settles && route.is_none_or(|route| policy.reads_response_body(route));
        let reads_body = is_measured || hidden_events.is_some();
        let mut meter = Meter::new(policy);
        if let Some(hidden_events) = hidden_events {
            meter.hide_events(hidden_events);
        }
        Some(Self {
            limiter,
            domain,
            decision,
            meter,
            due: settles.then_some(Stage::Whole),
            reads_body,
            reads_metadata: settles && route.is_none_or(|route| route.reads_metadata),
            counts_in_flight: route.is_none_or(|route| route.counts_in_flight),
            wants_final_headers: policy.reply.after_settling,
            is_held: false,
        })
    }

    /// Whether the response has had its headers, and nothing is left to settle or to change.
    pub fn is_over(&self) -> bool {
        self.due.is_none() && self.meter.status.is_some() && !self.meter.replaces_body()
    }

    pub fn is_upgraded(&self) -> bool {
        self.meter.is_upgraded()
    }

    /// Appends the answer to a message that comes after the decision.
    pub async fn follow(&mut self, message: &Message, out: &mut Vec<u8>) {
        // Another filter may set a measure at any time, so every message is looked at.
        self.meter
            .read_metadata(|filter, keys| message.metadata(filter, keys));
        match message.part {
            Part::ResponseHeaders => self.take_response_head(message, out).await,
            Part::ResponseBody => self.take_response_chunk(message, out).await,
            Part::ResponseTrailers => {
                self.meter.end();
                self.settle(Stage::Whole).await;
                put_go_on(out, message.part, &Changes::default());
            }
            // The request is decided, so whatever more comes of it passes unchanged.
            Part::RequestHeaders | Part::RequestBody | Part::RequestTrailers => {
                put_go_on(out, message.part, &Changes::default());
            }
        }
    }

    async fn take_response_chunk(&mut self, chunk: &Message, out: &mut Vec<u8>) {
        if self.meter.is_compressed() {
            step_aside().await;
        }
        self.meter.read_chunk(chunk.body());
        // A body that is held comes whole, even if trailers are still to follow.
        if chunk.end_of_stream || self.is_held {
            self.meter.end();
            self.settle(Stage::Whole).await;
        }
        let body = self.meter.take_output();
        let mut changes = Changes {
            body: body.as_deref(),
            ..Changes::default()
        };
        // Unless they are held, the response's headers have left and cannot be changed.
        if self.is_held {
            changes.set_headers.extend(self.decision.response_headers());
        }
        put_go_on(out, Part::ResponseBody, &changes);
    }

    /// Adds the policy's headers, and tells Envoy whether and how to send the response's body.
    async fn take_response_head(&mut self, head: &Message, out: &mut Vec<u8>) {
        let headers = head.headers();
        let status = number(&headers, ":status");
        self.meter.read_head(status, &headers);
        if !self.reads_body {
            self.meter.ignore_body();
        }
        let mut changes = Changes::default();
        if self.meter.replaces_body() && !head.end_of_stream {
            changes.remove_headers = &["content-length", "content-encoding"];
        }
        // Envoy shows later metadata, and the response's end, only along with the body.
        let awaits_metadata =
            self.reads_metadata && self.meter.awaits_metadata() && !self.is_upgraded();
        let mut body_mode = BodyMode::None;
        if head.end_of_stream {
            self.meter.end();
            self.settle(Stage::Whole).await;
        } else if self.meter.wants_body() || awaits_metadata {
            // The headers can show the final price only if Envoy holds them until the body is read.
            let length = number::<usize>(&headers, "content-length");
            let is_small = length.is_some_and(|length| length <= LARGEST_HELD_RESPONSE);
            self.is_held = self.wants_final_headers && is_small;
            body_mode = if self.is_held {
                BodyMode::Buffered
            } else {
                BodyMode::Streamed
            };
        } else if self.wants_final_headers {
            // The price is known now, but a place in flight is kept until the response ends.
            let stage = if self.counts_in_flight {
                Stage::PriceOnly
            } else {
                Stage::Whole
            };
            self.settle(stage).await;
        }
        changes.set_headers.extend(self.decision.response_headers());
        put_go_on(out, Part::ResponseHeaders, &changes);
        put_mode(out, BodyMode::None, body_mode);
    }

    /// Does as much of `wanted` as is still due, with the last values seen.
    pub async fn settle(&mut self, wanted: Stage) {
        let Some(due) = self.due.take() else {
            return;
        };
        let stage = if due == Stage::Whole { wanted } else { due };
        if stage == Stage::PriceOnly {
            self.due = Some(Stage::EndOnly);
        }
        let summary = ResponseSummary {
            stage,
            own_receipt: self.decision.own_receipt.as_ref(),
            ..self.meter.summary(self.domain, &[])
        };
        let Ok(settled) = self.limiter.settle(&summary).await else {
            return;
        };
        // A settlement that only ends the flight makes no headers.
        let has_headers = settled.result == TokenResult::Accepted && stage != Stage::EndOnly;
        if has_headers && self.wants_final_headers {
            self.decision.headers = settled.decision.headers;
        }
    }
}
