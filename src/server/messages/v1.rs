//! Between the engine's types and the generated ones of `weir.v1`.

use tonic::{Response, Status};

use super::rls;
use crate::engine::{EngineError, Request, ResponseSummary, Usage};
use crate::limit::{ceil_seconds, decimal};
use crate::limiter::Limiter;
use crate::policy::expr::inputs::LimitStatus;
use crate::proto::{timestamp, v1};
use crate::store::StoreError;
use crate::telemetry::TokenResult;

pub type Answer<T> = Result<Response<T>, Status>;

impl From<EngineError> for Status {
    fn from(error: EngineError) -> Self {
        let code = match error {
            EngineError::Ledger(error) => return error.into(),
            EngineError::UnknownDomain(_) => tonic::Code::NotFound,
            EngineError::Invalid(_) => tonic::Code::InvalidArgument,
            EngineError::Forbidden => tonic::Code::PermissionDenied,
            EngineError::Store(StoreError::Full | StoreError::TooManyOverrides) => {
                tonic::Code::ResourceExhausted
            }
            EngineError::Store(_) => tonic::Code::Unavailable,
        };
        Self::new(code, error.to_string())
    }
}

pub fn pairs(entries: &[v1::Entry]) -> impl Iterator<Item = (&str, &str)> {
    entries.iter().map(|entry| (&*entry.key, &*entry.value))
}

pub fn subject_of(subject: &Option<v1::Subject>) -> Result<Request<'_>, Status> {
    let subject = subject
        .as_ref()
        .ok_or_else(|| Status::invalid_argument("the subject is missing"))?;
    let request = Request::new(&subject.domain, pairs(&subject.attributes));
    rls::check(&request).map(|()| request)
}

pub fn limit_message(limit: &LimitStatus) -> v1::LimitStatus {
    v1::LimitStatus {
        name: limit.name.to_string(),
        limit: decimal(limit.size),
        capacity: decimal(limit.capacity),
        used: decimal(limit.used),
        remaining: decimal(limit.remaining),
        // A Timestamp ends with the year 9999.
        reset_time: limit
            .reset
            .filter(|reset| *reset < 253_402_300_800_000)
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
        repeated: false,
    }
}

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

pub async fn settle(
    limiter: &Limiter,
    message: &v1::SettleRequest,
) -> Result<v1::SettleResponse, Status> {
    let status = u16::try_from(message.status)
        .map_err(|_| Status::invalid_argument("the status is not an HTTP status"))?;
    let summary = ResponseSummary {
        domain: message.domain.as_bytes(),
        receipt: message.receipt.as_bytes(),
        status: (status != 0).then_some(status),
        measures: message
            .measures
            .iter()
            .map(|(name, amount)| (name.as_bytes(), *amount))
            .collect(),
        ..ResponseSummary::default()
    };
    let settlement = limiter.settle(&summary).await?;
    let result = match settlement.result {
        TokenResult::Accepted => v1::SettleResult::Accepted,
        TokenResult::Replayed => v1::SettleResult::Replayed,
        TokenResult::Invalid => v1::SettleResult::Invalid,
        TokenResult::Expired => v1::SettleResult::Expired,
        TokenResult::WrongDomain => v1::SettleResult::WrongDomain,
    };
    let decision = settlement.decision;
    let cost = if result == v1::SettleResult::Accepted {
        decimal(decision.cost)
    } else {
        String::new()
    };
    let limits = decision.limits.iter().map(limit_message).collect();
    Ok(v1::SettleResponse {
        result: result.into(),
        cost,
        headers: decision.headers().into_iter().collect(),
        limits,
    })
}

pub fn override_message(entry: &crate::overrides::Override) -> v1::RuntimeSetting {
    let target = entry.target.clone();
    let name = entry.name.clone();
    let value = entry.value.clone();
    v1::RuntimeSetting {
        target,
        name,
        value,
    }
}
