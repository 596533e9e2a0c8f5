//! One exchange as it is drawn: what the client and the back end will send, and how it will end.

use std::ops::Range;

use serde_json::Value as Json;

use super::dice::Dice;
use super::encoding::Encoding;
use super::prices::{Answered, Due, Prices};
use super::wire::Wire;

/// The longest response that Envoy holds back for its headers to show the settled price.
const LARGEST_HELD_RESPONSE: usize = 1_000_000;

/// What a plan draws.
pub struct Call {
    pub request: Request,
    pub response: Response,
    pub prices: Prices,
}

/// What the client sends.
#[derive(Default)]
pub struct Request {
    /// The method and the path.
    pub line: String,
    /// Whole lines, one of which has the key.
    pub headers: Vec<String>,
    pub body: Option<Json>,
    /// The body that the back end must get, if the plan rewrites it.
    pub rewritten: Option<Json>,
}

/// What the back end answers, before it is encoded and framed.
#[derive(Default)]
pub struct Response {
    pub status: u16,
    /// Whole lines.
    pub headers: Vec<String>,
    pub body: String,
    /// The part of the body that must not reach the client.
    pub hidden: Range<usize>,
    /// The header in which the client is shown the settled cost, if the plan has `after_settling`.
    pub cost_header: Option<&'static str>,
}

/// Where the back end stops and waits, so that a hang-up or a fault falls at a known place.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pause {
    Never,
    BeforeHead,
    /// At this offset into the decoded body.
    InBody(usize),
}

/// What happens after the pause.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Whole,
    ClientLeaves,
    /// The back end closes its connection once the client has had all that it can.
    BackEndDies,
    /// It does not wait for the client, so its last bytes race with its death.
    BackEndDiesAtOnce,
}

/// All that is decided about an exchange before it begins.
pub struct Script {
    /// No other exchange has this key, so its charge can be looked up.
    pub key: String,
    /// The choices that made it.
    pub description: String,
    pub request: Request,
    pub response: Response,
    pub prices: Prices,
    /// For a body that Weir cannot decode, the charge if none of it arrives.
    pub cut_before_body: Option<Due>,
    pub pause: Pause,
    pub ending: Ending,
    pub wire: Wire,
}

impl Script {
    /// Draws how `call` is sent and how it ends. If it `stays_open`, it pauses for a fault.
    pub fn draw(dice: &mut Dice, key: String, mut call: Call, stays_open: bool) -> Self {
        use Ending::{BackEndDies, BackEndDiesAtOnce, ClientLeaves, Whole};
        let ending = if stays_open {
            dice.pick(
                "after the fault",
                &[Whole, Whole, ClientLeaves, BackEndDies],
            )
        } else if dice.pick("is cut", &[false, false, false, true, true]) {
            dice.pick("cut", &[ClientLeaves, BackEndDies, BackEndDiesAtOnce])
        } else {
            Whole
        };
        let has_body =
            !call.request.line.starts_with("HEAD") && !matches!(call.response.status, 204 | 304);
        let pause = if ending == Whole && !stays_open {
            Pause::Never
        } else if has_body && !call.response.body.is_empty() {
            draw_pause(dice, &call)
        } else {
            Pause::BeforeHead
        };
        let encoding = if has_body && !call.response.body.is_empty() {
            draw_encoding(dice)
        } else {
            Encoding::Identity
        };
        let wire = Wire::draw(dice, &call.response, has_body, encoding, pause);
        if !has_body {
            call.response.body.clear();
        }
        let mut cut_before_body = None;
        if encoding == Encoding::Private
            && let Answered::ByBody(prices) = &call.prices.answered
        {
            cut_before_body = Some(prices.at_head.clone());
            call.prices.answered = Answered::ByHead(prices.undecodable.clone());
            call.response.hidden = 0..0;
        }
        Self {
            key,
            description: format!("{}, pause={pause:?}", dice.take_recent()),
            request: call.request,
            response: call.response,
            prices: call.prices,
            cut_before_body,
            pause,
            ending,
            wire,
        }
    }

    /// Whether the client may get nothing until the back end has sent everything.
    pub fn may_be_held(&self) -> bool {
        let is_small = |length| length <= LARGEST_HELD_RESPONSE;
        self.response.cost_header.is_some() && self.wire.length.is_some_and(is_small)
    }

    /// The decoded body as the client is to get it.
    pub fn visible_body(&self) -> Vec<u8> {
        let mut body = self.response.body.clone().into_bytes();
        body.drain(self.response.hidden.clone());
        body
    }

    /// How much of the decoded body the client is sure to get during the pause. With `None`, it
    /// may not even get the head.
    pub fn visible_at_pause(&self) -> Option<usize> {
        let Pause::InBody(offset) = self.pause else {
            return None;
        };
        if self.may_be_held() {
            return None;
        }
        let Answered::ByBody(prices) = &self.prices.answered else {
            return Some(0);
        };
        // An unfinished event may be kept back until it is known not to be the hidden one.
        let ends = prices.steps.iter().map(|step| step.end);
        let end = ends.take_while(|end| *end <= offset).last().unwrap_or(0);
        let hidden = &self.response.hidden;
        Some(if end >= hidden.end {
            end - hidden.len()
        } else {
            end
        })
    }
}

fn draw_encoding(dice: &mut Dice) -> Encoding {
    use Encoding::{Brotli, Deflate, Gzip, Identity, Private, Zstd};
    let options = [
        Identity, Identity, Identity, Identity, Gzip, Gzip, Deflate, Brotli, Brotli, Zstd, Zstd,
        Private,
    ];
    dice.pick("encoding", &options)
}

/// The kinds of place at which a response with a body pauses.
#[derive(Clone, Copy, Debug)]
enum Place {
    BeforeHead,
    AfterHead,
    Anywhere,
    AfterAStep,
    /// Where a stream's usage is, and where a client that has all it wants hangs up.
    NearTheEnd,
}

fn draw_pause(dice: &mut Dice, call: &Call) -> Pause {
    use Place::{AfterAStep, AfterHead, Anywhere, BeforeHead, NearTheEnd};
    let length = call.response.body.len();
    let mut ends = vec![0];
    match &call.prices.answered {
        Answered::ByHead(_) => ends.push(length),
        Answered::ByBody(prices) => ends.extend(prices.steps.iter().map(|step| step.end)),
    }
    let last = ends.len() - 1;
    let places = [
        BeforeHead, AfterHead, Anywhere, Anywhere, AfterAStep, AfterAStep, NearTheEnd,
    ];
    match dice.pick("place", &places) {
        BeforeHead => Pause::BeforeHead,
        AfterHead => Pause::InBody(0),
        Anywhere => Pause::InBody(dice.number(0..=length)),
        AfterAStep => Pause::InBody(ends[dice.number(0..=last)]),
        NearTheEnd => Pause::InBody(ends[dice.number(last.saturating_sub(1)..=last)]),
    }
}
