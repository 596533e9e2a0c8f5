//! Dresses a decision in the policy's headers and body.

use super::Decision;
use super::binding::Binding;
use super::decision::Extras;
use super::headers::Headers;
use super::plan::{Line, Plan};
use super::pricing::Refused;
use crate::limit::{Millis, UNIT, UNLIMITED, ceil_seconds};
use crate::policy::expr::Env;
use crate::policy::facts::{Answer, Facts};
use crate::policy::{Name, Policy, Ratio};

/// Adds the foremost limit and the headers, and for a refusal the message and the body. The rest
/// must be filled in.
#[inline(always)]
pub fn render(
    decision: &mut Decision,
    binding: &mut Binding<'_>,
    plan: &Plan,
    refused: Option<&Refused<'_>>,
) {
    let policy = binding.policy;
    // A refusal costs nothing, whatever its price was.
    binding.facts.cost = Ratio::millionths(decision.cost);
    if let Some(line) = plan.reported(policy) {
        decision.foremost = Some(line.status());
    }
    match refused {
        Some(refused) => render_refusal(decision, binding, plan, refused),
        None => {
            let Decision { time, status, ref foremost, ref mut headers, .. } = *decision;
            let answer =
                Answer { now: time, limit: foremost.as_ref(), status, ..Answer::default() };
            headers
                .add_templates(&policy.reply, Env { facts: &binding.facts, answer: Some(&answer) });
        }
    }
    if policy.reply.ietf {
        add_ietf_fields(decision, policy, plan);
    }
}

#[inline(never)]
fn render_refusal(
    decision: &mut Decision,
    binding: &Binding<'_>,
    plan: &Plan,
    refused: &Refused<'_>,
) {
    let (policy, facts, is_enforced) = (binding.policy, &binding.facts, !decision.is_allowed());
    let Decision { foremost, headers, extras, .. } = decision;
    let extras = extras.get_or_insert_default();
    let answer = Answer {
        now: decision.time,
        limit: foremost.as_ref(),
        status: decision.status,
        code: &refused.refusal.code,
        retry_after: extras.retry_after.unwrap_or(0),
        ..Answer::default()
    };
    let refusing = refused.limit.and_then(|index| plan.lines(policy).nth(index)).map(Line::status);
    let limit = refusing.as_ref().or(answer.limit);
    word_refusal(
        refused,
        facts,
        Answer { limit, ..answer },
        extras,
        is_enforced.then_some(headers),
    );
    let answer = Answer { message: &extras.message, ..answer };
    headers.add_templates(&policy.reply, Env { facts, answer: Some(&answer) });
    if is_enforced && refusing.is_some() {
        *foremost = refusing;
    }
}

/// A refusal that shadow mode waives has no `headers`, and gets only its message.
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

/// `RateLimit-Policy` and `RateLimit` of the IETF draft, with an item for each limit.
#[inline(never)]
fn add_ietf_fields(decision: &mut Decision, policy: &Policy, plan: &Plan) {
    let (headers, now) = (&mut decision.headers, decision.time);
    let (mut policies, mut states) = (Vec::new(), Vec::new());
    for limit in plan
        .lines(policy)
        .map(Line::status)
        .filter(|limit| !limit.shadow && limit.remaining != UNLIMITED)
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
        headers.add_text("ratelimit-policy", policies.join(", "));
        headers.add_text("ratelimit", states.join(", "));
    }
}
