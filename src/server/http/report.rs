//! `GET /v1/report`.

use axum::extract::{Query, State};
use axum::response::IntoResponse;
use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode};
use tonic::{Code, Status};

use super::json::{App, Failure, Reply};
use super::private_json;
use crate::ledger::parse_time;
use crate::proto::{timestamp, v1, v1_json};

/// Any name that is not the request's own is an attribute of the one subject to report.
fn request_of(query: Vec<(String, String)>) -> Result<v1::ReportRequest, Status> {
    let mut request = v1::ReportRequest::default();
    for (key, value) in query {
        let invalid = |why: &str| Status::invalid_argument(format!("`{key}`: {why}"));
        let time = || {
            parse_time(&value)
                .map(|time| Some(timestamp(time)))
                .map_err(invalid)
        };
        match &*key {
            "domain" if request.domain.is_empty() => request.domain = value,
            "from" => request.from = time()?,
            "to" => request.to = time()?,
            "by" => request.by.extend(value.split(',').map(String::from)),
            "page_size" => {
                request.page_size = value.parse().map_err(|_| invalid("expected a number"))?
            }
            "page_token" => request.page_token = value,
            _ => request.subject.push(v1::Entry { key, value }),
        }
    }
    if request.domain.is_empty() {
        return Err(Status::invalid_argument("the query needs `domain`"));
    }
    Ok(request)
}

pub async fn report(
    State(shared): App,
    headers: HeaderMap,
    Query(query): Query<Vec<(String, String)>>,
) -> Reply {
    shared.authorize(headers.get(AUTHORIZATION).map(|value| value.as_bytes()))?;
    match shared.report(request_of(query)?).await {
        Ok(page) => Ok(private_json(v1_json("ReportResponse", &page).to_string())),
        Err(gone) if gone.code() == Code::OutOfRange => {
            Ok((StatusCode::GONE, Failure::from(gone)).into_response())
        }
        Err(status) => Err(status.into()),
    }
}
