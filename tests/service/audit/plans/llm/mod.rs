//! The LLM plan: what the provider would bill, or an estimate from the text that was delivered.

mod anthropic;
mod gemini;
mod openai;
mod transcript;
mod usage;

use serde_json::{Value as Json, json};

use super::draw_unsuccessful_status;
use crate::audit::dice::Dice;
use crate::audit::prices::{Answered, Due, Mark, Prices};
use crate::audit::script::{Call, Request, Response};
use transcript::{Transcript, draw_text};
use usage::{Model, Usage};

/// The output that is reserved for a request with no cap of its own.
const DEFAULT_CAP: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Api {
    Chat,
    Responses,
    Embeddings,
    Anthropic,
    Gemini,
    /// Listing models, counting tokens or fetching an earlier response.
    Free,
}

/// How a response is laid out.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Form {
    Document,
    Events,
    /// Gemini's stream without `?alt=sse`.
    Array,
}

/// What the provider makes of a request.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Outcome {
    Usage,
    /// The response ends properly, but without its final usage.
    NoUsage,
    /// A 200 whose stream has nothing but an error.
    OnlyError,
    /// A status of 300 or above, whatever usage it shows.
    Unsuccessful,
    NotJson,
    Empty,
}

/// What a client asks for, in no vendor's words.
struct Prompt<'p> {
    key: &'p str,
    model: Model,
    text: String,
    /// In base64.
    photo: Option<String>,
    cap: Option<usize>,
    form: Form,
}

pub fn draw(dice: &mut Dice, key: &str) -> Call {
    use Api::{Anthropic, Chat, Embeddings, Free, Gemini, Responses};
    let apis = [
        [Chat, Anthropic, Gemini].repeat(3),
        vec![Responses, Responses, Embeddings, Free],
    ];
    let api = dice.pick("api", &apis.concat());
    let prompt = draw_prompt(dice, key, api);
    let request = match api {
        Chat => openai::chat_request(dice, &prompt),
        Responses => openai::responses_request(&prompt),
        Embeddings => openai::embeddings_request(&prompt),
        Anthropic => anthropic::request(&prompt),
        Gemini => gemini::request(&prompt),
        Free => return draw_free_call(dice, &prompt),
    };
    let reserved_input = prompt.text.len().div_ceil(4);
    let mut transcript = Transcript::new(dice, prompt.model, reserved_input);

    let outcome = draw_outcome(dice, prompt.form);
    let usage = (outcome != Outcome::NoUsage).then(|| Usage::draw(dice));
    let out = &mut transcript;
    match (outcome, api) {
        (Outcome::Empty, _) => {}
        (Outcome::NotJson, _) => out.write_block("<html>The usage is 12 tokens.</html>"),
        (Outcome::OnlyError, _) => write_only_error(out, api, prompt.form),
        (_, Chat) => openai::write_chat(dice, out, &request, prompt.form, usage),
        (_, Responses) => openai::write_response(dice, out, prompt.form, usage),
        (_, Embeddings) => openai::write_embeddings(out, usage),
        (_, Anthropic) => anthropic::write(dice, out, prompt.form, usage),
        (_, Gemini) => gemini::write(dice, out, prompt.form, usage),
        (_, Free) => unreachable!(),
    }
    let mut response = Response {
        status: 200,
        headers: vec![format!("content-type: {}", content_type(dice, prompt.form))],
        body: transcript.body.clone(),
        hidden: transcript.hidden.clone(),
        ..Response::default()
    };
    let cap = prompt.cap.unwrap_or(DEFAULT_CAP);
    // Embeddings have no output, so none need be reserved.
    let least_output = if api == Embeddings { 0 } else { cap };
    let mut prices = Prices {
        reserved: transcript.on_reserved_input(least_output..=cap, Mark::Unsettled),
        unanswered: transcript.due_before_anything(),
        failed: Due::new(0, Mark::Exact),
        answered: Answered::ByBody(transcript.into_prices()),
    };
    if outcome == Outcome::Unsuccessful {
        response.status = draw_unsuccessful_status(dice);
        response.headers = vec!["content-type: application/json".into()];
        response.body = json!({ "error": {}, "usage": { "input_tokens": 9 } }).to_string();
        response.hidden = 0..0;
        prices.answered = Answered::ByHead(Due::new(0, Mark::Exact));
    }
    Call {
        request,
        response,
        prices,
    }
}

fn draw_prompt<'p>(dice: &mut Dice, key: &'p str, api: Api) -> Prompt<'p> {
    use Form::{Array, Document, Events};
    let mut prompt = Prompt {
        key,
        model: dice.pick("model", &[Model::Small, Model::Large]),
        text: draw_text(dice, 300),
        photo: None,
        cap: None,
        form: Document,
    };
    if matches!(api, Api::Embeddings | Api::Free) {
        return prompt;
    }
    if dice.pick("has a photo", &[false, false, false, true]) {
        prompt.photo = Some("/9j/".repeat(5000));
    }
    prompt.cap = dice.pick("cap", &[None, Some(200), Some(32_000)]);
    prompt.form = if api == Api::Gemini {
        dice.pick("Gemini's form", &[Document, Events, Array])
    } else {
        dice.pick("form", &[Document, Events, Events])
    };
    prompt
}

fn draw_outcome(dice: &mut Dice, form: Form) -> Outcome {
    use Outcome::{Empty, NoUsage, NotJson, OnlyError, Unsuccessful, Usage};
    let mut outcomes = vec![Usage; 12];
    outcomes.extend([NoUsage, NoUsage, Unsuccessful, Unsuccessful, NotJson, Empty]);
    if form == Form::Document {
        return dice.pick("outcome", &outcomes);
    }
    outcomes.extend([OnlyError, OnlyError]);
    dice.pick("stream's outcome", &outcomes)
}

fn content_type(dice: &mut Dice, form: Form) -> &'static str {
    if form != Form::Events {
        return "application/json";
    }
    let types = [
        "text/event-stream",
        "text/event-stream; charset=utf-8",
        "text/plain",
        "application/json",
    ];
    dice.pick("content type", &types)
}

fn write_only_error(out: &mut Transcript, api: Api, form: Form) {
    let error = match api {
        Api::Anthropic => json!({ "type": "error", "error": { "type": "overloaded_error" } }),
        Api::Responses => json!({ "type": "error", "code": "server_error", "message": "Sorry." }),
        _ => json!({ "error": { "code": 503, "message": "The model is overloaded." } }),
    };
    out.is_only_error = true;
    if form == Form::Array {
        out.write(&format!("[{error}]"));
    } else {
        out.write_event(&error);
    }
}

/// A call that costs nothing, though its response shows usage.
fn draw_free_call(dice: &mut Dice, prompt: &Prompt) -> Call {
    let lines = [
        "GET /v1/models",
        "GET /v1/responses/resp_1",
        "POST /v1/messages/count_tokens",
    ];
    let line = dice.pick("free call", &lines);
    let mut request = anthropic::request(prompt);
    request.line = line.into();
    if line.starts_with("GET") {
        request.body = None;
    }
    let body = json!({ "input_tokens": 50, "usage": { "input_tokens": 50, "output_tokens": 70 } });
    Call {
        request,
        response: Response {
            status: 200,
            headers: vec!["content-type: application/json".into()],
            body: body.to_string(),
            ..Response::default()
        },
        prices: Prices::flat(0),
    }
}

/// A request with a JSON body. `credentials` is the header that has the key.
fn post(path: &str, credentials: String, body: Json) -> Request {
    Request {
        line: format!("POST {path}"),
        headers: vec![credentials, "content-type: application/json".into()],
        body: Some(body),
        rewritten: None,
    }
}
