//! OpenAI's chat completions, responses and embeddings. Their input includes the cached tokens.

use serde_json::{Value as Json, json};

use super::transcript::Transcript;
use super::usage::Usage;
use super::{Form, Prompt, post};
use crate::audit::dice::Dice;
use crate::audit::script::Request;

fn bearer(prompt: &Prompt) -> String {
    format!("authorization: Bearer {}", prompt.key)
}

pub fn chat_request(dice: &mut Dice, prompt: &Prompt) -> Request {
    let content = match &prompt.photo {
        Some(photo) => json!([
            { "type": "text", "text": prompt.text },
            { "type": "image_url", "image_url": { "url": format!("data:image/jpeg;base64,{photo}") } },
        ]),
        None => json!(prompt.text),
    };
    let mut body = json!({
        "model": prompt.model.name(),
        "messages": [{ "role": "user", "content": content }],
    });
    if let Some(cap) = prompt.cap {
        body[dice.pick("cap's name", &["max_tokens", "max_completion_tokens"])] = json!(cap);
    }
    let mut rewritten = None;
    if prompt.form == Form::Events {
        body["stream"] = json!(true);
        let mut with_usage = body.clone();
        with_usage["stream_options"] = json!({ "include_usage": true });
        match dice.pick("include_usage", &[None, None, Some(false), Some(true)]) {
            Some(true) => body = with_usage,
            Some(false) => {
                body["stream_options"] = json!({ "include_usage": false });
                rewritten = Some(with_usage);
            }
            None => rewritten = Some(with_usage),
        }
    }
    Request {
        rewritten,
        ..post("/v1/chat/completions", bearer(prompt), body)
    }
}

fn chat_usage(usage: Usage) -> Json {
    json!({
        "prompt_tokens": usage.all_input(),
        "completion_tokens": usage.output,
        "total_tokens": usage.all_input() + usage.output,
        "prompt_tokens_details": {
            "cached_tokens": usage.cache_read,
            "cache_write_tokens": usage.cache_write,
        },
        "completion_tokens_details": { "reasoning_tokens": usage.output / 3 },
    })
}

pub fn write_chat(
    dice: &mut Dice,
    out: &mut Transcript,
    request: &Request,
    form: Form,
    usage: Option<Usage>,
) {
    if form == Form::Document {
        let message = json!({ "role": "assistant", "content": out.generate(dice) });
        let document = json!({
            "id": "LONE",
            "choices": [{ "index": 0, "message": message, "finish_reason": "stop" }],
            "usage": usage.map(chat_usage),
            "service_tier": "default",
        });
        return out.write_document(document, "usage", usage);
    }
    let chunk = |delta: Json, finish_reason: Option<&str>| {
        let choice = json!({ "index": 0, "delta": delta, "finish_reason": finish_reason });
        json!({ "id": "LONE", "choices": [choice], "usage": null })
    };
    if dice.flip("has a preamble") {
        out.write_block(": keep-alive");
        // As Azure sends it. It has no choices, like the usage event, but is the client's own.
        out.write_event(&json!({ "choices": [], "prompt_filter_results": [] }));
    }
    out.write_event(&chunk(json!({ "role": "assistant", "content": "" }), None));
    let calls_a_tool = dice.flip("calls a tool");
    for _ in 0..dice.number(1..=12) {
        let text = out.generate(dice);
        let delta = if calls_a_tool {
            json!({ "tool_calls": [{ "index": 0, "function": { "arguments": text } }] })
        } else {
            json!({ "content": text })
        };
        out.write_event(&chunk(delta, None));
    }
    out.write_event(&chunk(json!({}), Some("stop")));
    if let Some(usage) = usage {
        let start = out.body.len();
        out.final_usage = Some(usage);
        out.write_event(&json!({ "id": "LONE", "choices": [], "usage": chat_usage(usage) }));
        if request.rewritten.is_some() {
            out.hidden = start..out.body.len();
        }
    }
    out.write_block("data: [DONE]");
}

pub fn responses_request(prompt: &Prompt) -> Request {
    let input = match &prompt.photo {
        Some(photo) => json!([{ "role": "user", "content": [
            { "type": "input_text", "text": prompt.text },
            { "type": "input_image", "image_url": format!("data:image/jpeg;base64,{photo}") },
        ] }]),
        None => json!(prompt.text),
    };
    let mut body = json!({
        "model": prompt.model.name(),
        "input": input,
        "stream": prompt.form == Form::Events,
    });
    if let Some(cap) = prompt.cap {
        body["max_output_tokens"] = json!(cap);
    }
    post("/v1/responses", bearer(prompt), body)
}

fn response(text: &str, usage: Option<Usage>) -> Json {
    let reported = usage.map(|usage| {
        json!({
            "input_tokens": usage.all_input(),
            "input_tokens_details": {
                "cached_tokens": usage.cache_read,
                "cache_write_tokens": usage.cache_write,
            },
            "output_tokens": usage.output,
            "output_tokens_details": { "reasoning_tokens": usage.output / 3 },
        })
    });
    json!({
        "id": "LONE",
        "error": null,
        "output": [{ "type": "message", "content": [{ "type": "output_text", "text": text }] }],
        "usage": reported,
        "metadata": {},
    })
}

pub fn write_response(dice: &mut Dice, out: &mut Transcript, form: Form, usage: Option<Usage>) {
    if form == Form::Document {
        let document = response(&out.generate(dice), usage);
        return out.write_document(document, "usage", usage);
    }
    let created = json!({ "id": "LONE", "error": null, "output": [], "usage": null });
    out.write_event(&json!({ "type": "response.created", "response": created }));
    let kinds = [
        "output_text",
        "reasoning_summary_text",
        "function_call_arguments",
    ];
    let kind = dice.pick("response's delta", &kinds);
    let mut whole = String::new();
    for _ in 0..dice.number(1..=12) {
        let text = out.generate(dice);
        out.write_event(&json!({ "type": format!("response.{kind}.delta"), "delta": text }));
        whole += &text;
    }
    // These repeat the text, which was generated only once.
    let field = kind.rsplit('_').next().unwrap();
    out.write_event(&json!({ "type": format!("response.{kind}.done"), field: whole }));
    if usage.is_some() {
        out.final_usage = usage;
        let completed = response(&whole, usage);
        out.write_event(&json!({ "type": "response.completed", "response": completed }));
    }
}

pub fn embeddings_request(prompt: &Prompt) -> Request {
    let body = json!({ "model": prompt.model.name(), "input": [prompt.text] });
    post("/v1/embeddings", bearer(prompt), body)
}

pub fn write_embeddings(out: &mut Transcript, usage: Option<Usage>) {
    let usage = usage.map(|usage| Usage {
        input: usage.input,
        ..Usage::default()
    });
    let tokens = usage.map(|usage| usage.input);
    let document = json!({
        "object": "list",
        "data": [{ "index": 0, "embedding": vec![-0.0125; 64] }],
        "usage": { "prompt_tokens": tokens, "total_tokens": tokens },
    });
    out.write_document(document, "usage", usage);
}
