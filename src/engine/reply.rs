//! Dresses a decision in the policy's headers and body.

use super::Decision;
use super::binding::Binding;
use super::decision::Extras;
use super::lines::{Line, Lines};
use super::pricing::Refused;
use crate::limit::{Millis, UNIT, UNLIMITED, ceil_seconds};
use crate::policy::expr::Env;
use crate::policy::facts::{Answer, Facts};
use crate::policy::{Name, Ratio, Reply};

/// Adds the foremost limit and the headers, and for a refusal the message and the body. The rest
/// must be filled in.
#[inline(always)]
pub fn render<'a>(
    decision: &mut Decision,
    binding: &mut Binding<'_>,
    lines: impl Lines<'a>,
    refused: Option<&Refused<'_>>,
) {
    let (policy, facts) = (binding.policy, &mut binding.facts);
    let (reply, reported) = (&policy.reply, lines.clone().reported(policy));
    // A refusal costs nothing, whatever its price was.
    facts.cost = Ratio::millionths(decision.cost);
    let limit = reported.map(Line::status);
    if let Some((line, limit)) = reported.zip(limit.as_ref()) {
        decision.set_foremost(line.position, limit);
    }
    let answer = Answer {
        now: decision.time,
        limit: limit.as_ref(),
        status: decision.status,
        ..Answer::default()
    };
    match refused {
        Some(refused) => {
            let refusing = refused.limit.and_then(|index| lines.clone().nth(index));
            render_refusal(decision, facts, reply, refused, refusing, answer)
        }
        None => decision.add_headers(reply, Env { facts, answer: Some(&answer) }),
    }
    if reply.ietf {
        add_ietf_fields(decision, lines);
    }
}

/// A refusal that shadow mode waives gets only its message and the usual headers.
#[inline(never)]
fn render_refusal(
    decision: &mut Decision,
    facts: &Facts<'_>,
    reply: &Reply,
    refused: &Refused<'_>,
    refusing: Option<Line<'_>>,
    answer: Answer<'_>,
) {
    let Refused { refusal, message: own_words, .. } = refused;
    let retry_after = decision.extras().retry_after;
    let answer = Answer { code: &refusal.code, retry_after: retry_after.unwrap_or(0), ..answer };
    let status = refusing.map(Line::status);
    let about_refusing = Answer { limit: status.as_ref().or(answer.limit), ..answer };
    let message = match &refusal.message {
        Some(custom) => custom
            .render(Env { facts, answer: Some(&Answer { message: own_words, ..about_refusing }) }),
        None => own_words.to_string(),
    };
    decision
        .add_headers(reply, Env { facts, answer: Some(&Answer { message: &message, ..answer }) });
    if !decision.is_allowed() {
        if let Some((line, status)) = refusing.zip(status.as_ref()) {
            decision.set_foremost(line.position, status);
        }
        let Extras { body, headers, .. } = decision.extras_mut();
        *body = refusal
            .body
            .render(Env { facts, answer: Some(&Answer { message: &message, ..about_refusing }) });
        headers.add_text("content-type", refusal.content_type.as_bytes());
        if let Some(seconds) = retry_after {
            headers.add_number(&Name::new_static("retry-after"), seconds);
        }
    }
    decision.extras_mut().message = message;
}

/// `RateLimit-Policy` and `RateLimit` of the IETF draft, with an item for each limit.
#[inline(never)]
fn add_ietf_fields<'a>(decision: &mut Decision, lines: impl Lines<'a>) {
    let now = decision.time;
    let (mut policies, mut states) = (Vec::new(), Vec::new());
    for limit in
        lines.map(Line::status).filter(|limit| !limit.shadow && limit.remaining != UNLIMITED)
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
        let headers = &mut decision.extras_mut().headers;
        headers.add_text("ratelimit-policy", policies.join(", "));
        headers.add_text("ratelimit", states.join(", "));
    }
}
