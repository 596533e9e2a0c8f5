//! Dresses a decision in the policy's headers and body.

pub mod decision;
pub mod explain;
pub mod status;
pub mod usage;

use super::Decision;
use super::pricing::Refused;
use super::request::binding::Binding;
use crate::limit::{Millis, UNIT, UNLIMITED, ceil_seconds};
use crate::policy::expr::Env;
use crate::policy::expr::inputs::Answer;
use crate::policy::{Limit, Ratio, Reply};

/// Adds the shown limit and the headers, and for a refusal the message and the body. The rest
/// must be filled in.
pub fn render(decision: &mut Decision, binding: &mut Binding<'_>, refused: Option<&Refused<'_>>) {
    // A refusal costs nothing, whatever its price was.
    binding.inputs.cost = Ratio::from_micros(decision.cost);
    let reply = &binding.policy.reply;
    let env = binding.env();
    let limits = std::mem::take(&mut decision.limits);
    decision.shown_limit = status::shown(&limits, binding.policy);
    let limit = decision.shown_limit.map(|index| &limits[index]);
    let answer = Answer {
        now: decision.time,
        limit,
        limits: &limits,
        status: decision.status,
        ..Answer::default()
    };
    match refused {
        Some(refused) => {
            let refusing = refused.limit.map(|index| &limits[index]).or(limit);
            render_refusal(
                decision,
                reply,
                env,
                refused,
                [
                    answer,
                    Answer {
                        limit: refusing,
                        ..answer
                    },
                ],
            );
        }
        None => add_headers(decision, reply, env.with_answer(&answer)),
    }
    decision.limits = limits;
    if reply.ietf {
        add_ietf_fields(decision, &binding.policy.limits);
    }
}

/// One with a hole that has no value is left out.
fn add_headers(decision: &mut Decision, reply: &Reply, env: Env<'_>) {
    decision.headers.reserve(reply.headers.len() + 2);
    for (name, template) in &reply.headers {
        let mut value = Vec::with_capacity(16);
        if template.write(env, &mut value).is_ok() {
            decision.add_header(name.clone(), value);
        }
    }
}

/// The headers tell of the usual limit, and the message and the body of the one that refused. A
/// refusal that shadow mode waives gets only its message and the usual headers.
fn render_refusal(
    decision: &mut Decision,
    reply: &Reply,
    env: Env<'_>,
    refused: &Refused<'_>,
    answers: [Answer<'_>; 2],
) {
    let Refused {
        refusal,
        message: own_words,
        ..
    } = refused;
    let retry_after = decision.retry_after.unwrap_or(0);
    let [usual, refusing] = answers.map(|answer| Answer {
        code: &refusal.code,
        retry_after,
        ..answer
    });
    let message = match &refusal.message {
        Some(custom) => custom.render(env.with_answer(&Answer {
            message: own_words,
            ..refusing
        })),
        None => own_words.to_string(),
    };
    add_headers(
        decision,
        reply,
        env.with_answer(&Answer {
            message: &message,
            ..usual
        }),
    );
    if !decision.is_allowed() {
        decision.shown_limit = refused.limit.or(decision.shown_limit);
        decision.body = refusal.body.render(env.with_answer(&Answer {
            message: &message,
            ..refusing
        }));
        decision.add_header("content-type", refusal.content_type.as_bytes());
        if let Some(seconds) = decision.retry_after.map(ceil_seconds) {
            decision.add_header("retry-after", itoa::Buffer::new().format(seconds));
        }
    }
    decision.message = message;
}

/// `RateLimit-Policy` and `RateLimit` of the IETF draft, with an item for each limit.
fn add_ietf_fields(decision: &mut Decision, limits: &[Limit]) {
    let mut policies = Vec::new();
    let mut states = Vec::new();
    for limit in decision
        .limits
        .iter()
        .filter(|limit| !limit.shadow && limit.remaining != UNLIMITED)
    {
        // An item with no unit is a count of requests, which money and other fractions are not.
        let unit = match &limits[limit.position] {
            Limit {
                unit: Some(unit), ..
            } => format!(";qu=\"{unit}\""),
            own if own.is_in_flight() => ";qu=\"concurrent-requests\"".into(),
            own if own.whole && !own.counts_outcomes() => String::new(),
            _ => continue,
        };
        let parameter = |name, time: Option<Millis>| {
            time.map(|time| format!(";{name}={}", ceil_seconds(time)))
                .unwrap_or_default()
        };
        policies.push(format!(
            "\"{}\";q={}{unit}{}",
            limit.name,
            limit.size / UNIT,
            parameter("w", limit.window)
        ));
        let wait = limit.next.map(|next| next - decision.time);
        states.push(format!(
            "\"{}\";r={}{}",
            limit.name,
            limit.remaining / UNIT,
            parameter("t", wait)
        ));
    }
    if !policies.is_empty() {
        decision.add_header("ratelimit-policy", policies.join(", "));
        decision.add_header("ratelimit", states.join(", "));
    }
}
