//! The `weir.v1.Admin` service.

use std::sync::Arc;

use futures_util::stream::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use super::backup;
use crate::admin::{Grant, OverrideRow};
use crate::engine::EngineError;
use crate::limit::SECOND;
use crate::proto::v1;
use crate::server::messages::v1::{Answer, limit_message, pairs, subject_of};
use crate::server::shared::{Shared, run_blocking};

pub struct AdminApi(pub(crate) Arc<Shared>);

impl AdminApi {
    fn authorized<T>(&self, call: Request<T>) -> Result<T, Status> {
        self.0
            .authorize(
                call.metadata()
                    .get("authorization")
                    .map(|value| value.as_bytes()),
            )
            .map(|()| call.into_inner())
    }
}

#[tonic::async_trait]
impl v1::admin_server::Admin for AdminApi {
    async fn set_overrides(
        &self,
        call: Request<v1::SetOverridesRequest>,
    ) -> Answer<v1::SetOverridesResponse> {
        let request = self.authorized(call)?;
        crate::admin::set_overrides(
            &self.0.limiter,
            &subject_of(&request.subject)?,
            &request.values,
        )
        .await?;
        Ok(Response::new(v1::SetOverridesResponse {}))
    }

    async fn clear_overrides(
        &self,
        call: Request<v1::ClearOverridesRequest>,
    ) -> Answer<v1::ClearOverridesResponse> {
        let request = self.authorized(call)?;
        let cleared = crate::admin::clear_overrides(
            &self.0.limiter,
            &subject_of(&request.subject)?,
            &request.names,
        )
        .await?;
        Ok(Response::new(v1::ClearOverridesResponse { cleared }))
    }

    async fn load_overrides(
        &self,
        call: Request<v1::LoadOverridesRequest>,
    ) -> Answer<v1::LoadOverridesResponse> {
        let request = self.authorized(call)?;
        let shared = self.0.clone();
        let domain = request.domain.clone();
        let is_dry_run = request.dry_run;
        let check = move || {
            let rows: Vec<OverrideRow<'_>> = request
                .rows
                .iter()
                .map(|row| pairs(&row.entries).collect())
                .collect();
            crate::admin::check_overrides(&shared.limiter, &request.domain, &request.by, &rows)
        };
        let checked = run_blocking(check).await??;
        let count = checked.changes.len() as u32;
        if !is_dry_run && checked.mistakes.is_empty() {
            crate::admin::load_overrides(&self.0.limiter, &domain, checked.changes).await?;
            // Saved before the next call comes, so that no one save is long.
            let shared = self.0.clone();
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
        let shared = self.0.clone();
        run_blocking(move || shared.list_overrides(&request))
            .await?
            .map(Response::new)
    }

    async fn report(&self, call: Request<v1::ReportRequest>) -> Answer<v1::ReportResponse> {
        self.0
            .report(self.authorized(call)?)
            .await
            .map(Response::new)
    }

    type ExportStream = BoxStream<'static, Result<v1::ExportedBytes, Status>>;

    async fn export(&self, call: Request<v1::ExportRequest>) -> Answer<Self::ExportStream> {
        self.authorized(call)
            .map(|_| Response::new(backup::export(self.0.clone())))
    }

    async fn import(
        &self,
        call: Request<Streaming<v1::ExportedBytes>>,
    ) -> Answer<v1::ImportResponse> {
        backup::import(self.0.clone(), self.authorized(call)?)
            .await
            .map(Response::new)
    }

    async fn clear_orphans(
        &self,
        call: Request<v1::ClearOrphansRequest>,
    ) -> Answer<v1::ClearOrphansResponse> {
        let request = self.authorized(call)?;
        let shared = self.0.clone();
        let orphans =
            run_blocking(move || crate::admin::orphans(&shared.limiter, &request.domain)).await?;
        crate::admin::clear_orphans(&self.0.limiter, &orphans).await?;
        Ok(Response::new(v1::ClearOrphansResponse {
            count: orphans.len() as u32,
        }))
    }

    async fn grant(&self, call: Request<v1::GrantRequest>) -> Answer<v1::LimitStatus> {
        let request = self.authorized(call)?;
        let lasts = match request.lasts_seconds {
            Some(..=0) => return Err(Status::invalid_argument("a top-up lasts at least a second")),
            seconds => seconds.map(|seconds| seconds.saturating_mul(SECOND)),
        };
        let grant = Grant {
            limit: &request.limit,
            amount: &request.amount,
            id: &request.id,
            lasts,
        };
        let crate::admin::Granted { limit, is_repeat } =
            crate::admin::grant(&self.0.limiter, &subject_of(&request.subject)?, &grant).await?;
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
        Ok(Response::new(limit_message(
            &crate::admin::reset(
                &self.0.limiter,
                &subject_of(&request.subject)?,
                &request.limit,
            )
            .await?,
        )))
    }

    async fn switch_route(
        &self,
        call: Request<v1::SwitchRouteRequest>,
    ) -> Answer<v1::SwitchRouteResponse> {
        let request = self.authorized(call)?;
        crate::admin::switch_route(
            &self.0.limiter,
            &request.domain,
            &request.route,
            request.disabled,
        )
        .await?;
        Ok(Response::new(v1::SwitchRouteResponse {}))
    }

    async fn list_heaviest(
        &self,
        call: Request<v1::ListHeaviestRequest>,
    ) -> Answer<v1::ListHeaviestResponse> {
        self.0
            .heaviest(&self.authorized(call)?)
            .await
            .map(Response::new)
    }

    async fn get_policy(
        &self,
        call: Request<v1::GetPolicyRequest>,
    ) -> Answer<v1::GetPolicyResponse> {
        let request = self.authorized(call)?;
        let shared = self.0.clone();
        let describe = move || shared.policies_with_overrides(&request.domain);
        run_blocking(describe).await?.map(Response::new)
    }
}
