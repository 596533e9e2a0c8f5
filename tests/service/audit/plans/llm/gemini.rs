//! Gemini's content. Every piece of a stream may have usage, and the last has a `finishReason`.

use serde_json::{Value as Json, json};

use super::transcript::Transcript;
use super::usage::Usage;
use super::{Form, Prompt, post};
use crate::audit::dice::Dice;
use crate::audit::script::Request;

pub fn request(prompt: &Prompt) -> Request {
    let mut parts = vec![json!({ "text": prompt.text })];
    if let Some(photo) = &prompt.photo {
        parts.push(json!({ "inlineData": { "mimeType": "image/jpeg", "data": photo } }));
    }
    let mut body = json!({ "contents": [{ "role": "user", "parts": parts }] });
    if let Some(cap) = prompt.cap {
        body["generationConfig"] = json!({ "maxOutputTokens": cap });
    }
    let method = match prompt.form {
        Form::Document => "generateContent",
        Form::Events => "streamGenerateContent?alt=sse",
        Form::Array => "streamGenerateContent",
    };
    let path = format!("/v1beta/models/{}:{method}", prompt.model.name());
    post(&path, format!("x-goog-api-key: {}", prompt.key), body)
}

/// Of the input, `for_tools` is reported apart. Of the output, `thoughts` is.
fn metadata(usage: Usage, for_tools: usize, thoughts: usize) -> Json {
    let counts = [
        ("promptTokenCount", usage.all_input() - for_tools),
        ("candidatesTokenCount", usage.output - thoughts),
        ("totalTokenCount", usage.all_input() + usage.output),
        ("cachedContentTokenCount", usage.cache_read),
        ("toolUsePromptTokenCount", for_tools),
        ("thoughtsTokenCount", thoughts),
    ];
    counts.into_iter().filter(|(_, count)| *count > 0).collect()
}

/// What the pieces before the last one report.
#[derive(Clone, Copy, Debug)]
enum Early {
    Nothing,
    Input,
    /// The input, and the output so far.
    RunningCounts,
}

pub fn write(dice: &mut Dice, out: &mut Transcript, form: Form, usage: Option<Usage>) {
    let usage = usage.map(|usage| Usage {
        cache_write: 0,
        ..usage
    });
    let for_tools = dice.pick("tool use tokens", &[0, 300]);
    let thoughts = dice.pick("thought tokens", &[0, 700]);
    let piece = |text: String| {
        let content = json!({ "parts": [{ "text": text }], "role": "model" });
        json!({ "responseId": "LONE", "candidates": [{ "content": content }] })
    };
    let last_piece = |text: String| {
        let mut piece = piece(text);
        piece["candidates"][0]["finishReason"] = json!("STOP");
        if let Some(usage) = usage {
            piece["usageMetadata"] = metadata(usage, for_tools, thoughts);
        }
        piece["modelVersion"] = json!("001");
        piece
    };
    if form == Form::Document {
        let document = last_piece(out.generate(dice));
        return out.write_document(document, "usageMetadata", usage);
    }
    let early = [Early::Nothing, Early::Input, Early::RunningCounts];
    let early = dice.pick("early usage", &early);
    for index in 0..dice.number(1..=8) {
        let mut piece = piece(out.generate(dice));
        let output = match early {
            Early::Nothing => None,
            Early::Input => Some(0),
            Early::RunningCounts => Some(index + 1),
        };
        if let (Some(usage), Some(output)) = (usage, output) {
            out.early_usage = Some(usage.input_only());
            piece["usageMetadata"] = metadata(Usage { output, ..usage }, for_tools, 0);
        }
        write_piece(out, form, &piece);
    }
    let piece = last_piece(out.generate(dice));
    out.final_usage = usage;
    write_piece(out, form, &piece);
    if form == Form::Array {
        out.write("]");
    }
}

fn write_piece(out: &mut Transcript, form: Form, piece: &Json) {
    if form == Form::Events {
        return out.write_event(piece);
    }
    let before = if out.body.is_empty() { "[" } else { ",\r\n" };
    out.write(&format!("{before}{}", out.spell(piece)));
}
