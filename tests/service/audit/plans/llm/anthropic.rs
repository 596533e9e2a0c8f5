//! Anthropic's messages. Their input leaves out the cached tokens, and comes at a stream's start.

use serde_json::{Value as Json, json};

use super::transcript::Transcript;
use super::usage::Usage;
use super::{Form, Prompt, post};
use crate::audit::dice::Dice;
use crate::audit::script::Request;

pub fn request(prompt: &Prompt) -> Request {
    let content = match &prompt.photo {
        Some(photo) => json!([
            { "type": "image", "source": { "type": "base64", "media_type": "image/jpeg", "data": photo } },
            { "type": "text", "text": prompt.text },
        ]),
        None => json!(prompt.text),
    };
    let mut body = json!({
        "model": prompt.model.name(),
        "messages": [{ "role": "user", "content": content }],
        "stream": prompt.form == Form::Events,
    });
    if let Some(cap) = prompt.cap {
        body["max_tokens"] = json!(cap);
    }
    post("/v1/messages", format!("x-api-key: {}", prompt.key), body)
}

fn counts(usage: Usage) -> Json {
    json!({
        "input_tokens": usage.input,
        "cache_creation_input_tokens": usage.cache_write,
        "cache_read_input_tokens": usage.cache_read,
        "output_tokens": usage.output,
    })
}

/// What else the model did for one request.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Work {
    Plain,
    /// The results of its searches are further input.
    Searches,
    /// It ran twice, and only `iterations` has both.
    Iterations,
}

/// A request's final usage, as it is billed and as it is written.
struct Final {
    billed: Usage,
    json: Json,
}

/// Draws the final usage of a request that began with `first`.
fn draw_final(dice: &mut Dice, first: Usage, form: Form) -> Final {
    let mut billed = first;
    let mut json = counts(first);
    match dice.pick("work", &[Work::Plain, Work::Searches, Work::Iterations]) {
        Work::Plain if form == Form::Events => {
            // None of these replaces what the stream began with.
            match dice.pick("input at the end", &["absent", "zero", "null"]) {
                "absent" => json = json!({}),
                "zero" => json = counts(Usage::default()),
                _ => json = json!({ "input_tokens": null, "cache_read_input_tokens": null }),
            }
            json["output_tokens"] = json!(first.output);
        }
        Work::Plain => {}
        Work::Searches => {
            billed.searches = dice.number(1..=5);
            billed.input += dice.number(1..=30_000);
            json = counts(billed);
            json["server_tool_use"] = json!({ "web_search_requests": billed.searches });
        }
        Work::Iterations => {
            let second = Usage::draw(dice);
            billed.input += second.input;
            billed.cache_read += second.cache_read;
            billed.cache_write += second.cache_write;
            billed.output += second.output;
            json = counts(second);
            json["iterations"] = json!([counts(first), counts(second)]);
        }
    }
    Final { billed, json }
}

pub fn write(dice: &mut Dice, out: &mut Transcript, form: Form, usage: Option<Usage>) {
    let last = usage.map(|usage| draw_final(dice, usage, form));
    if form == Form::Document {
        let document = json!({
            "id": "LONE",
            "type": "message",
            "content": [{ "type": "text", "text": out.generate(dice) }],
            "stop_reason": "end_turn",
            "usage": last.as_ref().map(|last| &last.json),
        });
        return out.write_document(document, "usage", last.map(|last| last.billed));
    }
    let input = usage.unwrap_or_else(|| Usage::draw(dice)).input_only();
    out.early_usage = Some(input);
    let message = json!({ "id": "LONE", "usage": counts(Usage { output: 1, ..input }) });
    out.write_event(&json!({ "type": "message_start", "message": message }));
    out.write_event(&json!({ "type": "ping" }));
    for _ in 0..dice.number(1..=12) {
        let text = out.generate(dice);
        let delta = match dice.number(0..=2) {
            0 => json!({ "type": "text_delta", "text": text }),
            1 => json!({ "type": "thinking_delta", "thinking": text }),
            _ => json!({ "type": "input_json_delta", "partial_json": text }),
        };
        out.write_event(&json!({ "type": "content_block_delta", "index": 0, "delta": delta }));
    }
    let Some(last) = last else {
        // An error after some text does not make the text free.
        return out.write_event(&json!({ "type": "error", "error": { "type": "api_error" } }));
    };
    out.final_usage = Some(last.billed);
    let delta = json!({ "stop_reason": "end_turn" });
    out.write_event(&json!({ "type": "message_delta", "delta": delta, "usage": last.json }));
    out.write_event(&json!({ "type": "message_stop" }));
}
