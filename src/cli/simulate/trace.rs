//! Reads one line of a trace.

use serde_json::value::RawValue;

use crate::json::Fields;

use crate::limit::{Millis, SECOND};
use crate::policy::Ratio;
use crate::text::{excerpt, suggest};

const REQUEST_KEYS: [&str; 5] = ["method", "path", "remote_address", "headers", "body"];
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
/// What `weir watch --json` records of the original outcome, and free comments.
const IGNORED: [&str; 9] = [
    "route", "subject", "result", "status", "cost", "limit", "code", "count", "comment",
];
pub const EXPECTABLE: [&str; 8] = [
    "allowed", "status", "cost", "route", "code", "limit", "headers", "body",
];
/// The year 9000.
const LATEST: Millis = 221_845_392_000 * SECOND;

#[derive(Default)]
pub struct Step {
    pub at: Millis,
    pub domain: String,
    pub descriptors: Vec<Vec<(String, String)>>,
    pub request: Option<Request>,
    pub hits: Option<u64>,
    pub response: Option<Response>,
    pub expect: Vec<(&'static str, Box<RawValue>)>,
    /// From a recording: ties a later settlement to its decision.
    pub receipt_id: String,
    pub is_settlement: bool,
}

#[derive(Default)]
pub struct Response {
    pub status: Option<u16>,
    pub measures: Vec<(String, u64)>,
    pub headers: Vec<(String, String)>,
    pub body: Option<String>,
}

/// As the client sends it.
#[derive(Default)]
pub struct Request {
    pub method: String,
    pub path: String,
    pub remote_address: String,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

/// In order, with numbers as they were written, so that none is rounded.
pub fn fields(name: &str, json: &str) -> Result<Vec<(String, Box<RawValue>)>, String> {
    serde_json::from_str(json)
        .map(|Fields(fields)| fields)
        .map_err(|error| match error.is_data() {
            true => format!("{name} must be a JSON object"),
            false => {
                format!(
                    "not JSON at column {}; a trace has one object on each line",
                    error.column()
                )
            }
        })
}

/// A string's content, or a number or boolean as written. `None` for null.
pub fn text(name: &str, value: &RawValue) -> Result<Option<String>, String> {
    match value.get().as_bytes().first() {
        Some(b'"') => {
            serde_json::from_str(value.get()).map_err(|error| format!("`{name}`: {error}"))
        }
        Some(b'{' | b'[') => Err(format!(
            "`{}` must be a single value",
            excerpt(name.as_bytes())
        )),
        Some(b'n') => Ok(None),
        _ => Ok(Some(value.get().into())),
    }
}

fn whole(name: &str, value: &RawValue) -> Result<Option<u64>, String> {
    let whole = |text: String| u64::try_from(Ratio::parse_literal(&text)?.to_whole()?).ok();
    let read = |text| {
        whole(text).ok_or_else(|| {
            format!(
                "`{}` must be a whole number, 0 or more",
                excerpt(name.as_bytes())
            )
        })
    };
    text(name, value)?.map(read).transpose()
}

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

fn time(text: &str) -> Result<Millis, String> {
    let seconds = || {
        Ratio::parse_literal(text)?
            .times(SECOND.into())?
            .floor()
            .to_whole()
    };
    let time = seconds().or_else(|| {
        Some(
            text.trim()
                .parse::<jiff::Timestamp>()
                .ok()?
                .as_millisecond(),
        )
    });
    time.filter(|time| (0..LATEST).contains(time))
        .ok_or_else(|| "`at` must be Unix seconds (not milliseconds), or a time with its zone such as 2026-03-01T00:00:00Z".into())
}

fn entries(json: &RawValue) -> Result<Vec<(String, String)>, String> {
    let entry = |(name, value): (String, Box<RawValue>)| {
        text(&name, &value)
            .map(|value| Some((name, value?)))
            .transpose()
    };
    fields("`attributes` or a descriptor", json.get())?
        .into_iter()
        .filter_map(entry)
        .collect()
}

/// A list stands for a header that is repeated.
fn headers(json: &RawValue) -> Result<Vec<(String, String)>, String> {
    let mut headers = Vec::new();
    for (name, value) in fields("`headers`", json.get())? {
        for value in serde_json::from_str(value.get()).unwrap_or_else(|_| vec![&*value]) {
            headers.extend(text(&name, value)?.map(|value| (name.clone(), value)));
        }
    }
    Ok(headers)
}

/// A string, or JSON that stands for its own text.
fn body(json: &RawValue) -> String {
    serde_json::from_str(json.get()).unwrap_or_else(|_| json.get().into())
}

fn request(json: &RawValue) -> Result<Request, String> {
    let mut request = Request {
        method: "GET".into(),
        path: "/".into(),
        ..Request::default()
    };
    for (key, value) in fields("`request`", json.get())?
        .iter()
        .filter(|(_, value)| value.get() != "null")
    {
        let scalar = || text(key, value).map(Option::unwrap_or_default);
        match known(key, &REQUEST_KEYS)? {
            "method" => request.method = scalar()?.trim().to_uppercase(),
            "path" => request.path = scalar()?,
            "remote_address" => request.remote_address = scalar()?,
            "headers" => request.headers = headers(value)?,
            _ => request.body = body(value),
        }
    }
    Ok(request)
}

fn response(json: &RawValue) -> Result<Response, String> {
    let mut response = Response::default();
    for (name, value) in fields("`response`", json.get())? {
        // A measure may have either name, and is a number.
        let is_measure = whole(&name, &value).is_ok();
        if !is_measure && name.eq_ignore_ascii_case("headers") {
            response.headers = headers(&value)?;
            continue;
        } else if !is_measure && name.eq_ignore_ascii_case("body") {
            response.body = Some(body(&value));
            continue;
        }
        match whole(&name, &value)? {
            Some(status @ ..600) if name.eq_ignore_ascii_case("status") => {
                response.status = (status != 0).then_some(status as u16)
            }
            Some(_) if name.eq_ignore_ascii_case("status") => {
                return Err("`status` must be an HTTP status".into());
            }
            amount => response
                .measures
                .extend(amount.map(|amount| (name, amount))),
        }
    }
    Ok(response)
}

/// `None` for a recording's note that it lost some events.
pub fn parse(line: &str) -> Result<Option<Step>, String> {
    let mut step = Step::default();
    let mut seen = Vec::new();
    let all = fields("a line", line)?;
    for (key, value) in all
        .iter()
        .filter(|(key, value)| value.get() != "null" && known(key, &IGNORED).is_err())
    {
        let key = known(key, &KEYS)?;
        if seen.contains(&key) {
            return Err(format!("`{key}` appears twice"));
        }
        seen.push(key);
        let scalar = || text(key, value).map(Option::unwrap_or_default);
        match key {
            "at" => step.at = time(&scalar()?)?,
            "domain" => step.domain = scalar()?.trim().into(),
            "attributes" => step.descriptors.push(entries(value)?),
            "descriptors" => {
                let list: Vec<Box<RawValue>> = serde_json::from_str(value.get())
                    .map_err(|_| "`descriptors` must be a list of objects")?;
                step.descriptors.extend(
                    list.iter()
                        .map(|descriptor| entries(descriptor))
                        .collect::<Result<Vec<_>, _>>()?,
                );
            }
            "request" => step.request = Some(request(value)?),
            "hits" => step.hits = whole(key, value)?,
            "response" => step.response = Some(response(value)?),
            "expect" => {
                let expectation =
                    |(key, value): (String, _)| Ok((known(&key, &EXPECTABLE)?, value));
                step.expect = fields("`expect`", value.get())?
                    .into_iter()
                    .map(expectation)
                    .collect::<Result<_, String>>()?;
            }
            "receipt_id" => step.receipt_id = scalar()?,
            _ => match scalar()?.as_str() {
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
    match ["at", "domain"].into_iter().find(|key| !seen.contains(key)) {
        Some(key) => Err(format!("`{key}` is missing")),
        None => Ok(Some(step)),
    }
}
