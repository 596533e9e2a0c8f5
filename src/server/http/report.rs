//! `GET /v1/report`.

use axum::extract::{Query, State};
use axum::response::IntoResponse;
use http::{HeaderMap, StatusCode};
use tonic::{Code, Status};

use super::json::{App, Failure, Reply, private_json};
use crate::ledger::parse_time;
use crate::proto::{timestamp, v1, v1_json};

/// One page of a report, for a caller that has the admin token.
pub async fn report(
    State(shared): App,
    headers: HeaderMap,
    Query(query): Query<Vec<(String, String)>>,
) -> Reply {
    shared.authorize(&headers)?;
    match shared.report(request_of(query)?).await {
        Ok(page) => Ok(private_json(v1_json("ReportResponse", &page).to_string())),
        // From the ledger, this code means that the sums are no longer kept. Elsewhere it is a 413.
        Err(gone) if gone.code() == Code::OutOfRange => {
            Ok((StatusCode::GONE, Failure::from(gone)).into_response())
        }
        Err(status) => Err(status.into()),
    }
}

/// Reads a query. A name that is not a field of the request is an attribute of the one subject
/// that the report is about.
fn request_of(query: Vec<(String, String)>) -> Result<v1::ReportRequest, Status> {
    let mut request = v1::ReportRequest::default();
    for (key, value) in query {
        let invalid = |why: &str| Status::invalid_argument(format!("`{key}`: {why}"));
        match key.as_str() {
            // Only the first is the domain, since an attribute may have that name too.
            "domain" if request.domain.is_empty() => request.domain = value,
            "from" => request.from = Some(timestamp(parse_time(&value).map_err(invalid)?)),
            "to" => request.to = Some(timestamp(parse_time(&value).map_err(invalid)?)),
            "by" => request.by.extend(value.split(',').map(String::from)),
            "page_size" => {
                request.page_size = value.parse().map_err(|_| invalid("expected a number"))?;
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
