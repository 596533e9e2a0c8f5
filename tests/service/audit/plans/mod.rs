//! The plans that are audited. Each draws calls, and prices them from the plan's own words.

mod credits;
mod headers;
mod llm;

use std::path::Path;

use super::deployment::FrontDoor;
use super::dice::Dice;
use super::script::Call;

/// A policy whose subject is a secret `api_key`, and the traffic for it.
pub struct Plan {
    pub domain: &'static str,
    /// The folder that has `DOMAIN.yaml`.
    folder: &'static str,
    /// Lines that are added to that file.
    addition: &'static str,
    /// A limit that is charged the cost, and does not refill during a run.
    pub limit: &'static str,
    pub front_door: FrontDoor,
    /// Draws a call with this key.
    pub draw: fn(&mut Dice, &str) -> Call,
}

pub const CREDITS: Plan = Plan {
    domain: "credits",
    folder: "policies",
    addition: "",
    limit: "credits",
    front_door: FrontDoor::ExtProc,
    draw: credits::draw,
};

pub const LLM: Plan = Plan {
    domain: "llm",
    folder: "policies",
    addition: "",
    limit: "budget",
    front_door: FrontDoor::ExtProc,
    draw: llm::draw,
};

pub const HEADERS: Plan = Plan {
    domain: "headers",
    folder: "tests/service/audit/plans",
    addition: "",
    limit: "spend",
    front_door: FrontDoor::RateLimitFilter,
    draw: headers::draw,
};

pub const HEADERS_AFTER_SETTLING: Plan = Plan {
    addition: r#"reply: { after_settling: true, headers: { X-Cost: "${cost}" } }"#,
    draw: headers::draw_with_cost_header,
    ..HEADERS
};

impl Plan {
    /// The policy's text. A file in the folder that `AUDIT_POLICIES` names comes first.
    pub fn policy(&self) -> String {
        let name = format!("{}.yaml", self.domain);
        let read = |folder: &str| std::fs::read_to_string(Path::new(folder).join(&name)).ok();
        let other = std::env::var("AUDIT_POLICIES").ok();
        let text = other
            .as_deref()
            .and_then(read)
            .or_else(|| read(self.folder));
        text.unwrap() + self.addition
    }
}

/// A status of 300 or above. Envoy's own 502, 503 and 504 are left out, so that the client can
/// tell whose response it has.
fn draw_unsuccessful_status(dice: &mut Dice) -> u16 {
    dice.pick("status", &[301, 304, 400, 404, 429, 500, 529])
}
