//! Dresses a decision in the policy's headers and body.

use super::Decision;
use super::binding::Binding;
use super::pricing::{Plan, Refused};
use crate::limit::{Millis, UNIT, UNLIMITED, ceil_seconds};
use crate::policy::expr::Env;
use crate::policy::facts::{Answer, LimitStatus};
use crate::policy::{Name, Policy, Ratio};

/// Which limit the headers describe. A limit in shadow mode is never shown to clients.
pub fn reported(policy: &Policy, plan: &Plan, limits: &[LimitStatus]) -> Option<usize> {
    let visible = (0..limits.len()).filter(|index| !limits[*index].shadow);
    if policy.reply.about.is_empty() {
        return visible.min_by_key(|index| (!limits[*index].exceeded, limits[*index].remaining));
    }
    policy
        .reply
        .about
        .iter()
        .find_map(|limit| visible.clone().find(|index| plan.lines[*index].limit == *limit))
}

/// Adds the headers, and for a refusal the message and the body. The rest must be filled in.
pub fn render(decision: &mut Decision, binding: &mut Binding<'_>, refused: Option<&Refused<'_>>) {
    let (reply, now) = (&binding.policy.reply, decision.time);
    binding.facts.cost = Ratio::from_micros(decision.cost);
    let Decision { limits, headers, extras, .. } = decision;
    headers.reserve(reply.headers.len());
    let facts = &binding.facts;
    let mut answer = Answer {
        now,
        limit: decision.reported.map(|index| &limits[index]),
        status: decision.status,
        ..Answer::default()
    };
    let message;
    if let Some(Refused { refusal, message: own_words, limit }) = refused {
        let extras = extras.get_or_insert_default();
        (answer.code, answer.retry_after) = (&refusal.code, extras.retry_after.unwrap_or(0));
        let about_refusal = Answer {
            limit: limit.map(|index| &limits[index]).or(answer.limit),
            message: own_words,
            ..answer
        };
        let custom = refusal
            .message
            .as_ref()
            .map(|message| message.render(Env { facts, answer: Some(&about_refusal) }));
        message = custom.unwrap_or_else(|| own_words.to_string());
        answer.message = &message;
        extras.message.clone_from(&message);
        if decision.ruling.is_refusal() {
            extras.body = refusal.body.render(Env {
                facts,
                answer: Some(&Answer { message: &message, ..about_refusal }),
            });
            headers.add_text("content-type", &refusal.content_type);
            if let Some(seconds) = extras.retry_after {
                headers.add_number(&Name::new_static("retry-after"), seconds);
            }
        }
    }
    for (name, template) in &reply.headers {
        let (env, mut text) = (Env { facts, answer: Some(&answer) }, Vec::new());
        match template.whole_number(env) {
            Some(number) => headers.add_number(name, number),
            None if template.write(env, &mut text).is_ok() => headers.add_text(name, text),
            None => {}
        }
    }
    if reply.ietf {
        add_ietf_fields(decision, now);
    }
}

/// `RateLimit-Policy` and `RateLimit` of the IETF draft, with an item for each limit.
fn add_ietf_fields(decision: &mut Decision, now: Millis) {
    let (mut policies, mut states) = (Vec::new(), Vec::new());
    for limit in
        decision.limits.iter().filter(|limit| !limit.shadow && limit.remaining != UNLIMITED)
    {
        let parameter = |name, time: Option<Millis>| {
            time.map(|time| format!(";{name}={}", ceil_seconds(time))).unwrap_or_default()
        };
        policies.push(format!(
            "\"{}\";q={}{}",
            limit.name,
            limit.size / UNIT,
            parameter("w", limit.window)
        ));
        let wait = limit.next.map(|next| next - now);
        states.push(format!(
            "\"{}\";r={}{}",
            limit.name,
            limit.remaining / UNIT,
            parameter("t", wait)
        ));
    }
    if !policies.is_empty() {
        decision.headers.add_text("ratelimit-policy", policies.join(", "));
        decision.headers.add_text("ratelimit", states.join(", "));
    }
}
