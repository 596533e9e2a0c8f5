//! Reads one line of a trace: a file of JSON Lines, written by hand or recorded by `weir watch --json`.

use serde_json::value::RawValue;

use crate::json::{Amount, Fields};
use crate::limit::{Millis, SECOND};
use crate::policy::Ratio;
use crate::text::{excerpt, suggest};

/// The keys of a line's `request`.
const REQUEST_KEYS: [&str; 5] = ["method", "path", "remote_address", "headers", "body"];
/// The keys of a line.
const KEYS: [&str; 10] = [
    "at",
    "domain",
    "attributes",
    "descriptors",
    "request",
    "hits",
    "response",
    "expect",
    "kind",
    "receipt_id",
];
/// Keys that are skipped: what a recording says of the original outcome, and free comments.
const IGNORED: [&str; 10] = [
    "route",
    "subject",
    "result",
    "status",
    "cost",
    "limit",
    "code",
    "estimate_cause",
    "count",
    "comment",
];
/// The keys of a line's `expect`.
pub const EXPECTABLE: [&str; 8] = [
    "allowed", "status", "cost", "route", "code", "limit", "headers", "body",
];
/// The year 9000. A time in milliseconds that is taken for seconds lies beyond it, and is refused.
const LATEST: Millis = 221_845_392_000 * SECOND;
const HIGHEST_STATUS: u64 = 599;

/// One line of a trace: a request, or the settlement of an earlier one.
#[derive(Default)]
pub struct Step {
    pub at: Millis,
    pub domain: String,
    /// Each is a list of names and values. The line's `attributes` are one of them.
    pub descriptors: Vec<Vec<(String, String)>>,
    pub request: Option<Request>,
    pub hits: Option<u64>,
    /// What the back end answers, with which the request is settled.
    pub response: Option<Response>,
    /// What the decision must be, by the keys in [`EXPECTABLE`].
    pub expect: Vec<(&'static str, Box<RawValue>)>,
    /// In a recording, this ties a later settlement to its decision.
    pub receipt_id: String,
    pub is_settlement: bool,
}

/// The back end's response. Its measures may be stated, or left to be read from its headers and body.
#[derive(Default)]
pub struct Response {
    pub status: Option<u16>,
    pub measures: Vec<(String, Amount)>,
    pub headers: Vec<(String, String)>,
    pub body: Option<String>,
    /// The response stops after `body`, before its end.
    pub is_cut: bool,
}

/// An HTTP request, as the client sends it.
#[derive(Default)]
pub struct Request {
    pub method: String,
    pub path: String,
    pub remote_address: String,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

/// Parses one line. It gives `None` for a recording's note that it lost some events.
pub fn parse(line: &str) -> Result<Option<Step>, String> {
    let mut step = Step::default();
    let mut seen = Vec::new();
    for (key, value) in &fields("a line", line)? {
        if is_null(value) || known(key, &IGNORED).is_ok() {
            continue;
        }
        let key = known(key, &KEYS)?;
        if seen.contains(&key) {
            return Err(format!("`{key}` appears twice"));
        }
        seen.push(key);
        match key {
            "at" => step.at = time(&text_or_empty(key, value)?)?,
            "domain" => step.domain = text_or_empty(key, value)?.trim().into(),
            "attributes" => step.descriptors.push(entries(value)?),
            "descriptors" => step.descriptors.extend(descriptors(value)?),
            "request" => step.request = Some(request(value)?),
            "hits" => step.hits = whole_number(key, value)?,
            "response" => step.response = Some(response(value)?),
            "expect" => step.expect = expectations(value)?,
            "receipt_id" => step.receipt_id = text_or_empty(key, value)?,
            // That leaves `kind`.
            _ => match text_or_empty(key, value)?.as_str() {
                "decision" => {}
                "settlement" => step.is_settlement = true,
                "dropped" => return Ok(None),
                _ => {
                    return Err(
                        "only a recording of single events can be replayed; leave out --totals"
                            .into(),
                    );
                }
            },
        }
    }
    for required in ["at", "domain"] {
        if !seen.contains(&required) {
            return Err(format!("`{required}` is missing"));
        }
    }
    Ok(Some(step))
}

/// Parses `at`, which is Unix seconds or a time with its zone.
fn time(text: &str) -> Result<Millis, String> {
    match unix_seconds(text).or_else(|| time_with_zone(text)) {
        Some(time @ 0..LATEST) => Ok(time),
        _ => Err("`at` must be Unix seconds (not milliseconds), or a time with its zone such as 2026-03-01T00:00:00Z".into()),
    }
}

fn unix_seconds(text: &str) -> Option<Millis> {
    let seconds = Ratio::parse_literal(text)?;
    seconds.times(SECOND.into())?.floor().to_whole()
}

fn time_with_zone(text: &str) -> Option<Millis> {
    let timestamp: jiff::Timestamp = text.trim().parse().ok()?;
    Some(timestamp.as_millisecond())
}

fn descriptors(json: &RawValue) -> Result<Vec<Vec<(String, String)>>, String> {
    let list: Vec<Box<RawValue>> =
        serde_json::from_str(json.get()).map_err(|_| "`descriptors` must be a list of objects")?;
    list.iter().map(|descriptor| entries(descriptor)).collect()
}

/// The names and values of `attributes` or of one descriptor, without those that are null.
fn entries(json: &RawValue) -> Result<Vec<(String, String)>, String> {
    let mut entries = Vec::new();
    for (name, value) in fields("`attributes` or a descriptor", json.get())? {
        if let Some(value) = text(&name, &value)? {
            entries.push((name, value));
        }
    }
    Ok(entries)
}

fn request(json: &RawValue) -> Result<Request, String> {
    let mut request = Request {
        method: "GET".into(),
        path: "/".into(),
        ..Request::default()
    };
    for (key, value) in &fields("`request`", json.get())? {
        if is_null(value) {
            continue;
        }
        match known(key, &REQUEST_KEYS)? {
            "method" => request.method = text_or_empty(key, value)?.trim().to_uppercase(),
            "path" => request.path = text_or_empty(key, value)?,
            "remote_address" => request.remote_address = text_or_empty(key, value)?,
            "headers" => request.headers = headers(value)?,
            // That leaves `body`.
            _ => request.body = body(value),
        }
    }
    Ok(request)
}

/// Parses `response`, in which any key but `status`, `headers`, `body` and `cut` is a measure.
fn response(json: &RawValue) -> Result<Response, String> {
    let mut response = Response::default();
    for (name, value) in fields("`response`", json.get())? {
        let is = |key: &str| name.eq_ignore_ascii_case(key);
        let amount = amount(&name, &value);
        // A policy may give a measure one of the last three names. It is told by being a number.
        if is("status") {
            response.status = status(whole_number(&name, &value)?.unwrap_or(0))?;
        } else if amount.is_err() && is("headers") {
            response.headers = headers(&value)?;
        } else if amount.is_err() && is("body") {
            response.body = Some(body(&value));
        } else if amount.is_err() && is("cut") {
            response.is_cut =
                serde_json::from_str(value.get()).map_err(|_| "`cut` must be true or false")?;
        } else if let Some(amount) = amount? {
            response.measures.push((name, amount));
        }
    }
    Ok(response)
}

fn status(number: u64) -> Result<Option<u16>, String> {
    match number {
        // This is how a recording says that the settlement had no status.
        0 => Ok(None),
        1..=HIGHEST_STATUS => Ok(Some(number as u16)),
        _ => Err("`status` must be an HTTP status".into()),
    }
}

fn headers(json: &RawValue) -> Result<Vec<(String, String)>, String> {
    let mut headers = Vec::new();
    for (name, value) in fields("`headers`", json.get())? {
        // A list stands for a header that is repeated.
        let values = serde_json::from_str(value.get()).unwrap_or_else(|_| vec![&*value]);
        for value in values {
            if let Some(value) = text(&name, value)? {
                headers.push((name.clone(), value));
            }
        }
    }
    Ok(headers)
}

/// The content of a string. Any other JSON is itself the body, as it was written.
fn body(json: &RawValue) -> String {
    serde_json::from_str(json.get()).unwrap_or_else(|_| json.get().into())
}

fn expectations(json: &RawValue) -> Result<Vec<(&'static str, Box<RawValue>)>, String> {
    let mut expectations = Vec::new();
    for (key, value) in fields("`expect`", json.get())? {
        expectations.push((known(&key, &EXPECTABLE)?, value));
    }
    Ok(expectations)
}

/// The fields of an object, in order. Values stay as they were written, so that no number is
/// rounded. `name` is what an error calls the object.
pub fn fields(name: &str, json: &str) -> Result<Vec<(String, Box<RawValue>)>, String> {
    match serde_json::from_str(json) {
        Ok(Fields(fields)) => Ok(fields),
        Err(error) if error.is_data() => Err(format!("{name} must be a JSON object")),
        Err(error) => Err(format!(
            "not JSON at column {}; a trace has one object on each line",
            error.column()
        )),
    }
}

/// The one of `keys` that `key` is, in any case. The error suggests the nearest.
fn known(key: &str, keys: &[&'static str]) -> Result<&'static str, String> {
    let found = keys
        .iter()
        .find(|known| known.eq_ignore_ascii_case(key.trim()));
    found.copied().ok_or_else(|| {
        format!(
            "unknown key `{}`; {}",
            excerpt(key.as_bytes()),
            suggest(key, keys)
        )
    })
}

fn is_null(value: &RawValue) -> bool {
    value.get() == "null"
}

/// A string's content, or a number or boolean as written. It gives `None` for null.
pub fn text(name: &str, value: &RawValue) -> Result<Option<String>, String> {
    match value.get().as_bytes().first() {
        Some(b'"') => {
            serde_json::from_str(value.get()).map_err(|error| format!("`{name}`: {error}"))
        }
        Some(b'{' | b'[') => Err(format!(
            "`{}` must be a single value",
            excerpt(name.as_bytes())
        )),
        _ if is_null(value) => Ok(None),
        _ => Ok(Some(value.get().into())),
    }
}

fn text_or_empty(name: &str, value: &RawValue) -> Result<String, String> {
    Ok(text(name, value)?.unwrap_or_default())
}

/// A whole number of 0 or more, which may be in quotes. It gives `None` for null.
fn whole_number(name: &str, value: &RawValue) -> Result<Option<u64>, String> {
    let Some(text) = text(name, value)? else {
        return Ok(None);
    };
    match Ratio::parse_literal(&text).and_then(|number| number.to_whole()) {
        Some(number @ 0..) => Ok(Some(number as u64)),
        _ => Err(format!(
            "`{}` must be a whole number, 0 or more",
            excerpt(name.as_bytes())
        )),
    }
}

/// A number of 0 or more, which may be in quotes. It gives `None` for null.
fn amount(name: &str, value: &RawValue) -> Result<Option<Amount>, String> {
    let Some(text) = text(name, value)? else {
        return Ok(None);
    };
    // A person may write `1_000`, which a response never does.
    let whole = whole_number(name, value).ok().flatten();
    match whole.map(Amount::whole).or(Amount::parse(text.as_bytes())) {
        Some(amount) => Ok(Some(amount)),
        None => Err(format!(
            "`{}` must be a number, 0 or more",
            excerpt(name.as_bytes())
        )),
    }
}
