//! Dresses a decision in the policy's headers and body.

use super::Decision;
use super::binding::Binding;
use super::decision::{Extras, Headers};
use super::pricing::{Plan, Refused};
use crate::limit::{Millis, UNIT, UNLIMITED, ceil_seconds};
use crate::policy::expr::Env;
use crate::policy::facts::{Answer, Facts, LimitStatus};
use crate::policy::template::Template;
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
#[inline(never)]
pub fn render(decision: &mut Decision, binding: &mut Binding<'_>, refused: Option<&Refused<'_>>) {
    let (reply, now) = (&binding.policy.reply, decision.time);
    // A refusal costs nothing, whatever its price was.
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
    if let Some(refused) = refused {
        let extras = extras.get_or_insert_default();
        (answer.code, answer.retry_after) =
            (&refused.refusal.code, extras.retry_after.unwrap_or(0));
        let limit = refused.limit.map(|index| &limits[index]).or(answer.limit);
        let headers = decision.ruling.is_refusal().then_some(&mut *headers);
        word_refusal(refused, facts, Answer { limit, ..answer }, extras, headers);
        answer.message = &extras.message;
    }
    let env = Env { facts, answer: Some(&answer) };
    for (name, template) in &reply.headers {
        match template.whole_number(env) {
            Some(number) => headers.add_number(name, number),
            None => add_text(headers, name, template, env),
        }
    }
    if reply.ietf {
        add_ietf_fields(decision, now);
    }
}

/// A refusal that shadow mode waives has no `headers`, and gets only its message.
#[inline(never)]
fn word_refusal(
    Refused { refusal, message: own_words, .. }: &Refused<'_>,
    facts: &Facts<'_>,
    answer: Answer<'_>,
    extras: &mut Extras,
    headers: Option<&mut Headers>,
) {
    let custom = refusal.message.as_ref().map(|message| {
        message.render(Env { facts, answer: Some(&Answer { message: own_words, ..answer }) })
    });
    extras.message = custom.unwrap_or_else(|| own_words.to_string());
    let Some(headers) = headers else { return };
    let answer = Answer { message: &extras.message, ..answer };
    extras.body = refusal.body.render(Env { facts, answer: Some(&answer) });
    headers.add_text("content-type", &refusal.content_type);
    if let Some(seconds) = extras.retry_after {
        headers.add_number(&Name::new_static("retry-after"), seconds);
    }
}

/// A header with a hole that has no value is left out.
#[inline(never)]
fn add_text(headers: &mut Headers, name: &str, template: &Template, env: Env<'_>) {
    let mut text = Vec::new();
    if template.write(env, &mut text).is_ok() {
        headers.add_text(name, text);
    }
}

/// `RateLimit-Policy` and `RateLimit` of the IETF draft, with an item for each limit.
#[inline(never)]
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
