//! The audit's own account: what was delivered, and so what may be charged. It never asks Weir.

use std::sync::Arc;

use serde_json::Value as Json;

use super::back_end::{Sent, Stage};
use super::client::Received;
use super::prices::{Answered, Due, Mark};
use super::script::{Ending, Pause, Script};

/// What a fault may have done to an exchange. Each allows only what the documentation does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exposure {
    /// Nothing. This is so for reloads and restarts too.
    None,
    /// Weir did not answer its request in time, under `on_unreachable: deny`.
    Undecided,
    /// Its ext_proc stream was open during a stall. Envoy may have cut it, but Weir must settle it.
    StreamStalled,
    /// It ended during a stall, so Envoy may have given up on bringing its receipt back.
    ReceiptStalled,
    /// It was open when a replica was killed. Its reservation had been stored.
    Killed,
    /// It was over just before a replica was killed, which may lose its last second.
    LastSecond,
}

/// One finished exchange.
pub struct Entry {
    pub script: Arc<Script>,
    pub sent: Sent,
    pub received: Received,
    pub exposure: Exposure,
}

impl Entry {
    pub fn status(&self) -> Option<u16> {
        self.received.head.as_ref().map(|head| head.status)
    }

    pub fn was_admitted(&self) -> bool {
        self.sent.stage != Stage::NotAsked
    }

    /// Whether the client got the head that the back end sent, and not one of Envoy's.
    fn got_the_head(&self) -> bool {
        self.sent_offset().is_some() && self.status() == Some(self.script.response.status)
    }

    pub fn got_everything(&self) -> bool {
        self.got_the_head() && self.received.is_whole
    }

    /// How much of the decoded body the back end sent. With `None`, it sent no head either.
    fn sent_offset(&self) -> Option<usize> {
        match (self.sent.stage, self.script.pause) {
            (Stage::NotAsked, _) => None,
            (Stage::SendingTheRest, _) | (_, Pause::Never) => Some(self.script.response.body.len()),
            (_, Pause::BeforeHead) => None,
            (_, Pause::InBody(offset)) => Some(offset),
        }
    }

    /// How much of the decoded body must have passed Weir, for the client to have what it has.
    fn received_offset(&self) -> usize {
        let hidden = &self.script.response.hidden;
        match self.received.body.len() {
            _ if !self.got_the_head() => 0,
            length if length > hidden.start => length + hidden.len(),
            length => length,
        }
    }

    /// Every charge that the plan allows. There are several only where Weir may have seen more
    /// than the client did, or a fault may have kept something from it.
    pub fn dues(&self) -> Vec<Due> {
        if !self.was_admitted() {
            return vec![Due::new(0, Mark::Exact)];
        }
        let prices = &self.script.prices;
        let mut dues = self.dues_for_the_response();
        if self.sent_offset().is_some() && self.received_offset() == 0 {
            dues.extend(self.script.cut_before_body.clone());
        }
        if !self.got_the_head() {
            let has_left = self.script.ending == Ending::ClientLeaves;
            if has_left || self.exposure == Exposure::StreamStalled {
                dues.push(prices.unanswered.clone());
            }
            if !has_left {
                dues.push(prices.failed.clone());
            }
        }
        if !matches!(self.exposure, Exposure::None | Exposure::StreamStalled) {
            dues.push(prices.reserved.clone());
        }
        dues.dedup();
        dues
    }

    /// The charges for all from what the client received to what the back end sent.
    fn dues_for_the_response(&self) -> Vec<Due> {
        let Some(sent) = self.sent_offset() else {
            return Vec::new();
        };
        let prices = match &self.script.prices.answered {
            Answered::ByHead(due) => return vec![due.clone()],
            Answered::ByBody(prices) => prices,
        };
        if self.got_everything() {
            return vec![prices.whole.clone()];
        }
        let has_sent_everything = self.sent.stage == Stage::SendingTheRest;
        if self.script.may_be_held() && !has_sent_everything {
            return vec![prices.at_head.clone()];
        }
        let mut dues = prices.when_cut(self.received_offset().min(sent)..=sent);
        if has_sent_everything {
            dues.push(prices.whole.clone());
        }
        dues
    }

    /// What is wrong with what the client or the back end got, whatever was charged for it.
    pub fn misdelivery(&self) -> Option<String> {
        let script = &self.script;
        if let Some(trouble) = &self.received.trouble {
            return Some(trouble.clone());
        }
        if self.exposure == Exposure::Undecided {
            let is_refused = !self.was_admitted() && self.status() == Some(503);
            return (!is_refused).then(|| "an undecided request was not refused with 503".into());
        }
        if !self.was_admitted() {
            return Some("the request was not served".into());
        }
        let forwarded = serde_json::from_slice::<Json>(&self.sent.request_body).ok();
        let request = &script.request;
        if forwarded.as_ref() != request.rewritten.as_ref().or(request.body.as_ref()) {
            return Some("the back end got another body than the plan says".into());
        }
        let may_be_cut = matches!(self.exposure, Exposure::StreamStalled | Exposure::Killed);
        if script.ending == Ending::Whole && !may_be_cut && !self.got_everything() {
            return Some("the response was cut".into());
        }
        // With Weir gone, nothing is left to hide an event, or to go on decoding for the client.
        let is_filtered = !script.response.hidden.is_empty();
        if !self.got_the_head() || (may_be_cut && is_filtered) {
            return None;
        }
        let visible = script.visible_body();
        let body = &self.received.body;
        let is_intact = if self.received.is_whole {
            visible == *body
        } else {
            visible.starts_with(body)
        };
        (!is_intact).then(|| "the client got another body than the plan says".into())
    }

    /// The cost that the client was shown, where its header is promised to be the settled one.
    pub fn shown_cost(&self) -> Option<String> {
        let script = &self.script;
        let is_by_head = matches!(script.prices.answered, Answered::ByHead(_));
        // A chunked response whose measures are not in its headers may show the reservation.
        let is_final = script.may_be_held() || (is_by_head && script.response.status < 300);
        if !is_final || !self.got_everything() || self.exposure != Exposure::None {
            return None;
        }
        let head = self.received.head.as_ref()?;
        Some(head.header(script.response.cost_header?))
    }
}
