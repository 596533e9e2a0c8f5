//! Fills in the policy's templates for a decision: its headers, and a refusal's message and body.

use std::mem;

use super::decision::Decision;
use super::{ietf, status};
use crate::engine::pricing::Refused;
use crate::engine::request::binding::Binding;
use crate::limit::ceil_seconds;
use crate::policy::expr::Env;
use crate::policy::expr::inputs::Answer;
use crate::policy::{Ratio, Reply};

/// How many headers may follow the policy's own without the list having to grow.
const SPARE_HEADERS: usize = 2;
/// Room for a header's value, which is usually one number.
const USUAL_VALUE_LENGTH: usize = 16;

/// Adds the shown limit and the headers to `decision`, and for a refusal the message and the body.
/// The templates read its other fields, so those must be filled in first.
pub fn render(decision: &mut Decision, binding: &mut Binding<'_>, refused: Option<&Refused<'_>>) {
    // In a template, `cost` is what was charged. For a refusal that is nothing, whatever its price.
    binding.inputs.cost = Ratio::from_micros(decision.cost);
    let policy = binding.policy;
    let env = binding.env();

    // The templates borrow the limits while the decision is changed, so they are taken out of it.
    let limits = mem::take(&mut decision.limits);
    decision.shown_limit = status::shown(&limits, policy);
    let answer = Answer {
        now: decision.time,
        limit: decision.shown_limit.map(|index| &limits[index]),
        limits: &limits,
        status: decision.status,
        ..Answer::default()
    };
    match refused {
        Some(refused) => render_refusal(decision, &policy.reply, env, refused, answer),
        None => add_headers(decision, &policy.reply, env.with_answer(&answer)),
    }
    decision.limits = limits;

    if policy.reply.ietf {
        ietf::add_fields(decision, &policy.limits);
    }
}

/// Adds the policy's own headers. A header is left out if anything in its template has no value.
fn add_headers(decision: &mut Decision, reply: &Reply, env: Env<'_>) {
    decision
        .headers
        .reserve(reply.headers.len() + SPARE_HEADERS);
    for (name, template) in &reply.headers {
        let mut value = Vec::with_capacity(USUAL_VALUE_LENGTH);
        if template.write(env, &mut value).is_ok() {
            decision.add_header(name.clone(), value);
        }
    }
}

/// Adds a refusal's message, headers and body. In the headers, `limit.` means the same limit as in
/// any other reply. In the message and the body it means the limit that refused, if one did.
fn render_refusal(
    decision: &mut Decision,
    reply: &Reply,
    env: Env<'_>,
    refused: &Refused<'_>,
    answer: Answer<'_>,
) {
    let refusal = refused.refusal;
    let answer = Answer {
        code: &refusal.code,
        retry_after: decision.retry_after.unwrap_or(0),
        ..answer
    };
    let refusing_limit = match refused.limit {
        Some(index) => Some(&answer.limits[index]),
        None => answer.limit,
    };

    // The policy's message can quote the engine's. The other templates then quote the policy's.
    let for_message = Answer {
        limit: refusing_limit,
        message: &refused.message,
        ..answer
    };
    let message = match &refusal.message {
        Some(template) => template.render(env.with_answer(&for_message)),
        None => refused.message.to_string(),
    };
    let for_headers = Answer {
        message: &message,
        ..answer
    };
    add_headers(decision, reply, env.with_answer(&for_headers));

    // If shadow mode has waived the refusal, the client gets the back end's response instead.
    if !decision.is_allowed() {
        decision.shown_limit = refused.limit.or(decision.shown_limit);
        let for_body = Answer {
            limit: refusing_limit,
            ..for_headers
        };
        decision.body = refusal.body.render(env.with_answer(&for_body));
        decision.add_header("content-type", refusal.content_type.as_bytes());
        if let Some(seconds) = decision.retry_after.map(ceil_seconds) {
            decision.add_header("retry-after", itoa::Buffer::new().format(seconds));
        }
    }
    decision.message = message;
}
