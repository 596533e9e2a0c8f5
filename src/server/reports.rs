//! Questions to the ledger, which gRPC, HTTP and the status page share.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;
use tonic::Status;

use super::messages::ledger::report_message;
use super::messages::v1::{pairs, usage_message};
use super::shared::{Shared, run_blocking};
use crate::engine::Request;
use crate::ledger::{Query, this_month};
use crate::proto::{millis, v1, v1_json};
use crate::usage::OwnUsage;

/// The API's own callers can ask for their history, so they get only so much of the machine.
pub const HISTORIES_AT_ONCE: usize = 2;
const HISTORY_WAIT: Duration = Duration::from_secs(2);

pub fn page_size(asked: u32) -> usize {
    if asked == 0 {
        1000
    } else {
        asked.min(10_000) as usize
    }
}

impl Shared {
    pub async fn report(
        self: &Arc<Self>,
        request: v1::ReportRequest,
    ) -> Result<v1::ReportResponse, Status> {
        let limiter = &self.limiter;
        let domain = &request.domain;
        let (from, to) = this_month(limiter.clock.now());
        let subject = Some(Request::new(domain, pairs(&request.subject)));
        let subject = subject.filter(|_| !request.subject.is_empty());
        let query = Query {
            domain: domain.into(),
            from: request.from.map_or(from, millis),
            to: request.to.map_or(to, millis),
            by: crate::usage::grouping(limiter, domain, &request.by)?,
            subject: subject
                .map(|subject| crate::usage::ledger_subject(limiter, &subject))
                .transpose()?,
            page_size: page_size(request.page_size),
            page_token: request.page_token.clone(),
            is_exact: true,
        };
        // A misspelt domain is the likelier mistake.
        let unknown = limiter.catalog.get(domain.as_bytes()).err();
        self.ask_ledger(query)
            .await
            .map_err(|status| match unknown {
                Some(unknown) if status.code() == tonic::Code::InvalidArgument => unknown.into(),
                _ => status,
            })
    }

    pub async fn ask_ledger(self: &Arc<Self>, query: Query) -> Result<v1::ReportResponse, Status> {
        let shared = self.clone();
        Ok(run_blocking(move || {
            shared
                .limiter
                .stores
                .ledger
                .report(&query)
                .map(report_message)
        })
        .await??)
    }

    /// What a plan's own usage endpoint answers to the caller that was given `token`.
    pub async fn own_usage(self: &Arc<Self>, token: &[u8]) -> Result<String, Status> {
        let (mut usage, history) = match crate::usage::own_usage(&self.limiter, token).await? {
            OwnUsage::Json(body) => return Ok(body),
            OwnUsage::Standard { usage, history } => (usage_message(usage), history),
        };
        if let Some(query) = history {
            let turn = timeout(HISTORY_WAIT, self.histories.clone().acquire_owned()).await;
            let turn =
                turn.map_err(|_| Status::unavailable("too many are asking for their history"))?;
            let shared = self.clone();
            // The turn lasts as long as the work, even if the caller leaves.
            let read = move || (shared.limiter.stores.ledger.report(&query), turn).0;
            usage.history = report_message(run_blocking(read).await??).rows;
        }
        Ok(v1_json("Usage", &usage).to_string())
    }
}
