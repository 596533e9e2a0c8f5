//! Questions to the ledger, which gRPC, HTTP and the status page share.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;
use tonic::{Code, Status};

use super::messages::ledger::report_message;
use super::messages::v1::{pairs, usage_message};
use super::shared::{Shared, run_blocking};
use crate::engine::Request;
use crate::ledger::{Query, this_month};
use crate::limiter::Limiter;
use crate::proto::{millis, v1, v1_json};
use crate::usage::{self, OwnUsage};

/// The API's own callers can ask for their history, so they get only so much of the machine.
pub const HISTORIES_AT_ONCE: usize = 2;
/// How long such a caller waits for its turn.
const HISTORY_WAIT: Duration = Duration::from_secs(2);

const DEFAULT_PAGE_SIZE: usize = 1000;
const LARGEST_PAGE_SIZE: usize = 10_000;

/// The size of a page, for a request that asks for `asked`. Zero asks for the default.
pub fn page_size(asked: u32) -> usize {
    match asked {
        0 => DEFAULT_PAGE_SIZE,
        asked => LARGEST_PAGE_SIZE.min(asked as usize),
    }
}

/// The question that a request puts to the ledger. Its period is by default this month.
fn query_of(limiter: &Limiter, request: &v1::ReportRequest) -> Result<Query, Status> {
    let domain = &request.domain;
    let (month_start, month_end) = this_month(limiter.clock.now());
    let by = usage::grouping(limiter, domain, &request.by)?;
    let subject = if request.subject.is_empty() {
        None
    } else {
        let attributes = Request::new(domain, pairs(&request.subject));
        Some(usage::ledger_subject(limiter, &attributes)?)
    };
    Ok(Query {
        domain: domain.into(),
        from: request.from.map_or(month_start, millis),
        to: request.to.map_or(month_end, millis),
        by,
        subject,
        page_size: page_size(request.page_size),
        page_token: request.page_token.clone(),
        is_exact: true,
    })
}

impl Shared {
    /// One page of the report that an operator asks for.
    pub async fn report(
        self: &Arc<Self>,
        request: v1::ReportRequest,
    ) -> Result<v1::ReportResponse, Status> {
        let query = query_of(&self.limiter, &request)?;
        // The ledger is asked even so, because a domain's ledger outlasts its policy.
        let unknown_domain = self.limiter.catalog.get(request.domain.as_bytes()).err();
        let answer = self.ask_ledger(query).await;
        // If the ledger finds fault with the question too, a misspelt domain is the likelier mistake.
        if let Err(status) = &answer
            && status.code() == Code::InvalidArgument
            && let Some(error) = unknown_domain
        {
            return Err(error.into());
        }
        answer
    }

    /// Has the ledger answer a query, away from the threads that decide.
    pub async fn ask_ledger(self: &Arc<Self>, query: Query) -> Result<v1::ReportResponse, Status> {
        let shared = self.clone();
        run_blocking(move || {
            let page = shared.limiter.stores.ledger.report(&query)?;
            Ok(report_message(page))
        })
        .await?
    }

    /// The JSON that a plan's own usage endpoint answers to the caller that was given `token`.
    pub async fn own_usage(self: &Arc<Self>, token: &[u8]) -> Result<String, Status> {
        match usage::own_usage(&self.limiter, token).await? {
            OwnUsage::Json(body) => Ok(body),
            OwnUsage::Standard { usage, history } => {
                let mut usage = usage_message(usage);
                if let Some(query) = history {
                    usage.history = self.own_history(*query).await?;
                }
                Ok(v1_json("Usage", &usage).to_string())
            }
        }
    }

    /// Waits for one of the [`HISTORIES_AT_ONCE`] turns, and then asks the ledger.
    async fn own_history(self: &Arc<Self>, query: Query) -> Result<Vec<v1::ReportRow>, Status> {
        let turn = timeout(HISTORY_WAIT, self.histories.clone().acquire_owned())
            .await
            .map_err(|_| Status::unavailable("too many are asking for their history"))?;
        let shared = self.clone();
        let read = move || {
            // The turn moves here so that it lasts as long as the work, even if the caller leaves.
            let _turn = turn;
            shared.limiter.stores.ledger.report(&query)
        };
        let page = run_blocking(read).await??;
        Ok(report_message(page).rows)
    }
}
