//! The `weir.v1.Admin` service. `proto/weir/v1/admin.proto` says what each method does.

use std::sync::Arc;

use futures_util::stream::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use super::backup;
use super::call::Answer;
use crate::admin::{self, Grant, OverrideRow};
use crate::engine::EngineError;
use crate::limit::SECOND;
use crate::proto::v1;
use crate::proto::v1::admin_server::Admin;
use crate::server::messages::v1::{limit_message, pairs, subject_of};
use crate::server::shared::{Shared, run_blocking};

/// The service. Each of its methods starts with [`Self::authorized`].
pub struct AdminApi {
    shared: Arc<Shared>,
}

impl AdminApi {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared }
    }

    /// The call's message, if the call has the admin token.
    fn authorized<T>(&self, call: Request<T>) -> Result<T, Status> {
        self.shared.authorize(call.metadata().as_ref())?;
        Ok(call.into_inner())
    }
}

#[tonic::async_trait]
impl Admin for AdminApi {
    type ExportStream = BoxStream<'static, Result<v1::ExportedBytes, Status>>;

    async fn set_overrides(
        &self,
        call: Request<v1::SetOverridesRequest>,
    ) -> Answer<v1::SetOverridesResponse> {
        let request = self.authorized(call)?;
        let subject = subject_of(&request.subject)?;
        admin::set_overrides(&self.shared.limiter, &subject, &request.values).await?;
        Ok(Response::new(v1::SetOverridesResponse {}))
    }

    async fn clear_overrides(
        &self,
        call: Request<v1::ClearOverridesRequest>,
    ) -> Answer<v1::ClearOverridesResponse> {
        let request = self.authorized(call)?;
        let subject = subject_of(&request.subject)?;
        let cleared =
            admin::clear_overrides(&self.shared.limiter, &subject, &request.names).await?;
        Ok(Response::new(v1::ClearOverridesResponse { cleared }))
    }

    async fn load_overrides(
        &self,
        call: Request<v1::LoadOverridesRequest>,
    ) -> Answer<v1::LoadOverridesResponse> {
        let request = self.authorized(call)?;
        let shared = self.shared.clone();
        let domain = request.domain.clone();
        let is_dry_run = request.dry_run;
        let check = move || {
            let rows: Vec<OverrideRow<'_>> = request
                .rows
                .iter()
                .map(|row| pairs(&row.entries).collect())
                .collect();
            admin::check_overrides(&shared.limiter, &request.domain, &request.by, &rows)
        };
        let checked = run_blocking(check).await??;
        let count = checked.changes.len() as u32;
        if !is_dry_run && checked.mistakes.is_empty() {
            admin::load_overrides(&self.shared.limiter, &domain, checked.changes).await?;
            // A large load comes as many calls. Saving after each keeps every save short.
            let shared = self.shared.clone();
            run_blocking(move || shared.limiter.stores.backend.save())
                .await?
                .map_err(EngineError::Store)?;
        }
        let mistakes = checked
            .mistakes
            .into_iter()
            .map(|(row, why)| (row as u32, why))
            .collect();
        Ok(Response::new(v1::LoadOverridesResponse {
            by: checked.by,
            count,
            mistakes,
        }))
    }

    async fn list_overrides(
        &self,
        call: Request<v1::ListOverridesRequest>,
    ) -> Answer<v1::ListOverridesResponse> {
        let request = self.authorized(call)?;
        let shared = self.shared.clone();
        let page = run_blocking(move || shared.list_overrides(&request)).await??;
        Ok(Response::new(page))
    }

    async fn report(&self, call: Request<v1::ReportRequest>) -> Answer<v1::ReportResponse> {
        let request = self.authorized(call)?;
        Ok(Response::new(self.shared.report(request).await?))
    }

    async fn export(&self, call: Request<v1::ExportRequest>) -> Answer<Self::ExportStream> {
        self.authorized(call)?;
        Ok(Response::new(backup::export(self.shared.clone())))
    }

    async fn import(
        &self,
        call: Request<Streaming<v1::ExportedBytes>>,
    ) -> Answer<v1::ImportResponse> {
        let messages = self.authorized(call)?;
        let imported = backup::import(self.shared.clone(), messages).await?;
        Ok(Response::new(imported))
    }

    async fn clear_orphans(
        &self,
        call: Request<v1::ClearOrphansRequest>,
    ) -> Answer<v1::ClearOrphansResponse> {
        let request = self.authorized(call)?;
        let shared = self.shared.clone();
        let orphans =
            run_blocking(move || admin::orphans(&shared.limiter, &request.domain)).await?;
        admin::clear_orphans(&self.shared.limiter, &orphans).await?;
        Ok(Response::new(v1::ClearOrphansResponse {
            count: orphans.len() as u32,
        }))
    }

    async fn grant(&self, call: Request<v1::GrantRequest>) -> Answer<v1::LimitStatus> {
        let request = self.authorized(call)?;
        if request.lasts_seconds.is_some_and(|seconds| seconds <= 0) {
            return Err(Status::invalid_argument("a top-up lasts at least a second"));
        }
        let grant = Grant {
            limit: &request.limit,
            amount: &request.amount,
            id: &request.id,
            lasts: request
                .lasts_seconds
                .map(|seconds| seconds.saturating_mul(SECOND)),
        };
        let subject = subject_of(&request.subject)?;
        let admin::Granted { limit, is_repeat } =
            admin::grant(&self.shared.limiter, &subject, &grant).await?;
        Ok(Response::new(v1::LimitStatus {
            repeated: is_repeat,
            ..limit_message(&limit)
        }))
    }

    async fn reset_counter(
        &self,
        call: Request<v1::ResetCounterRequest>,
    ) -> Answer<v1::LimitStatus> {
        let request = self.authorized(call)?;
        let subject = subject_of(&request.subject)?;
        let limit = admin::reset(&self.shared.limiter, &subject, &request.limit).await?;
        Ok(Response::new(limit_message(&limit)))
    }

    async fn switch_route(
        &self,
        call: Request<v1::SwitchRouteRequest>,
    ) -> Answer<v1::SwitchRouteResponse> {
        let request = self.authorized(call)?;
        let limiter = &self.shared.limiter;
        admin::switch_route(limiter, &request.domain, &request.route, request.disabled).await?;
        Ok(Response::new(v1::SwitchRouteResponse {}))
    }

    async fn list_heaviest(
        &self,
        call: Request<v1::ListHeaviestRequest>,
    ) -> Answer<v1::ListHeaviestResponse> {
        let request = self.authorized(call)?;
        Ok(Response::new(self.shared.heaviest(&request).await?))
    }

    async fn get_policy(
        &self,
        call: Request<v1::GetPolicyRequest>,
    ) -> Answer<v1::GetPolicyResponse> {
        let request = self.authorized(call)?;
        let shared = self.shared.clone();
        let describe = move || shared.policies_with_overrides(&request.domain);
        Ok(Response::new(run_blocking(describe).await??))
    }
}
