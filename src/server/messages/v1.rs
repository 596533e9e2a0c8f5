//! Converts between the engine's types and the generated ones of `weir.v1`.

use tonic::{Code, Status};

use super::bounds::check_request;
use crate::engine::{EngineError, Extent, Request, ResponseSummary, Usage};
use crate::json::Amount;
use crate::limit::{Millis, ceil_seconds, decimal};
use crate::limiter::Limiter;
use crate::overrides::Override;
use crate::policy::expr::inputs::LimitStatus;
use crate::proto::{timestamp, v1};
use crate::store::StoreError;
use crate::telemetry::TokenResult;
use crate::text::excerpt;

/// The end of the year 9999. A `google.protobuf.Timestamp` can hold only times before it.
const END_OF_TIMESTAMPS: Millis = 253_402_300_800_000;

impl From<EngineError> for Status {
    fn from(error: EngineError) -> Self {
        let code = match error {
            EngineError::Ledger(error) => return error.into(),
            EngineError::UnknownDomain(_) => Code::NotFound,
            EngineError::Invalid(_) => Code::InvalidArgument,
            EngineError::Forbidden => Code::PermissionDenied,
            EngineError::Store(StoreError::Full | StoreError::TooManyOverrides) => {
                Code::ResourceExhausted
            }
            EngineError::Store(_) => Code::Unavailable,
        };
        Self::new(code, error.to_string())
    }
}

/// The key and the value of each entry.
pub fn pairs(entries: &[v1::Entry]) -> impl Iterator<Item = (&str, &str)> {
    entries.iter().map(|entry| (&*entry.key, &*entry.value))
}

/// The subject that a message names, as a request that has the subject's attributes.
pub fn subject_of(subject: &Option<v1::Subject>) -> Result<Request<'_>, Status> {
    let Some(subject) = subject else {
        return Err(Status::invalid_argument("the subject is missing"));
    };
    let request = Request::new(&subject.domain, pairs(&subject.attributes));
    check_request(&request)?;
    Ok(request)
}

pub fn limit_message(limit: &LimitStatus) -> v1::LimitStatus {
    v1::LimitStatus {
        name: limit.name.to_string(),
        limit: decimal(limit.size),
        capacity: decimal(limit.capacity),
        used: decimal(limit.used),
        remaining: decimal(limit.remaining),
        reset_time: limit
            .reset
            .filter(|reset| *reset < END_OF_TIMESTAMPS)
            .map(timestamp),
        window_seconds: limit.window.map_or(0, ceil_seconds),
        exceeded: limit.exceeded,
        shadow: limit.shadow,
        overage: if limit.overage == 0 {
            String::new()
        } else {
            decimal(limit.overage)
        },
        banned: limit.is_banned,
        // Only the answer to a grant sets this.
        repeated: false,
    }
}

/// The history is left empty, since only the ledger knows it.
pub fn usage_message(usage: Usage) -> v1::Usage {
    v1::Usage {
        domain: usage.domain.into(),
        subject: usage.subject.into(),
        limits: usage.limits.iter().map(limit_message).collect(),
        refusals_24h: usage.refusals,
        rate_limited_24h: usage.rate_limited,
        history: Vec::new(),
    }
}

pub fn override_message(entry: &Override) -> v1::RuntimeSetting {
    v1::RuntimeSetting {
        target: entry.target.clone(),
        name: entry.name.clone(),
        value: entry.value.clone(),
    }
}

/// Answers a `SettleRequest`, whether it came over gRPC or HTTP.
pub async fn settle(
    limiter: &Limiter,
    message: &v1::SettleRequest,
) -> Result<v1::SettleResponse, Status> {
    let summary = summary_of(message)?;
    let settlement = limiter.settle(&summary).await?;
    let decision = settlement.decision;
    let cost = if settlement.result == TokenResult::Accepted {
        decimal(decision.cost)
    } else {
        String::new()
    };
    Ok(v1::SettleResponse {
        result: settle_result(settlement.result).into(),
        cost,
        limits: decision.limits.iter().map(limit_message).collect(),
        headers: decision.headers().into_iter().collect(),
    })
}

fn summary_of(message: &v1::SettleRequest) -> Result<ResponseSummary<'_>, Status> {
    let status = match u16::try_from(message.status) {
        // Zero says that there was no response.
        Ok(0) => None,
        Ok(status) => Some(status),
        Err(_) => return Err(Status::invalid_argument("the status is not an HTTP status")),
    };
    let mut summary = ResponseSummary {
        domain: message.domain.as_bytes(),
        receipt: message.receipt.as_bytes(),
        status,
        ..ResponseSummary::default()
    };
    if message.complete {
        summary.extent = Extent::of_complete(status);
    }
    for (name, amount) in &message.measures {
        summary.add_measure(name.as_bytes(), Amount::whole(*amount));
    }
    for (name, text) in &message.decimal_measures {
        let Some(amount) = Amount::parse(text.as_bytes()) else {
            let name = excerpt(name.as_bytes());
            let problem = format!("the measure `{name}` is not a number of 0 or more");
            return Err(Status::invalid_argument(problem));
        };
        summary.add_measure(name.as_bytes(), amount);
    }
    Ok(summary)
}

fn settle_result(result: TokenResult) -> v1::SettleResult {
    match result {
        TokenResult::Accepted => v1::SettleResult::Accepted,
        TokenResult::Replayed => v1::SettleResult::Replayed,
        TokenResult::Invalid => v1::SettleResult::Invalid,
        TokenResult::Expired => v1::SettleResult::Expired,
        TokenResult::WrongDomain => v1::SettleResult::WrongDomain,
    }
}
