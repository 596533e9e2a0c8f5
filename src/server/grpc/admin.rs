//! The `weir.v1.Admin` service.

use std::sync::Arc;

use tonic::{Request, Response, Status};

use crate::engine::Grant;
use crate::limit::SECOND;
use crate::proto::v1;
use crate::server::messages::v1::{Answer, limit_message, subject_of};
use crate::server::shared::{Shared, run_blocking};

pub struct AdminApi(pub(crate) Arc<Shared>);

impl AdminApi {
    fn authorized<T>(&self, call: Request<T>) -> Result<T, Status> {
        self.0
            .authorize(call.metadata().get("authorization").map(|value| value.as_bytes()))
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
        self.0.engine.set_overrides(&subject_of(&request.subject)?, &request.values).await?;
        Ok(Response::new(v1::SetOverridesResponse {}))
    }

    async fn clear_overrides(
        &self,
        call: Request<v1::ClearOverridesRequest>,
    ) -> Answer<v1::ClearOverridesResponse> {
        let request = self.authorized(call)?;
        let cleared =
            self.0.engine.clear_overrides(&subject_of(&request.subject)?, &request.names).await?;
        Ok(Response::new(v1::ClearOverridesResponse { cleared }))
    }

    async fn clear_orphans(
        &self,
        call: Request<v1::ClearOrphansRequest>,
    ) -> Answer<v1::ClearOrphansResponse> {
        let (request, shared) = (self.authorized(call)?, self.0.clone());
        let orphans = run_blocking(move || shared.engine.orphans(&request.domain)).await?;
        self.0.engine.clear_orphans(&orphans).await?;
        Ok(Response::new(v1::ClearOrphansResponse { count: orphans.len() as u32 }))
    }

    async fn grant(&self, call: Request<v1::GrantRequest>) -> Answer<v1::LimitStatus> {
        let request = self.authorized(call)?;
        let lasts = match request.lasts_seconds {
            Some(..=0) => return Err(Status::invalid_argument("a top-up lasts at least a second")),
            seconds => seconds.map(|seconds| seconds.saturating_mul(SECOND)),
        };
        let grant =
            Grant { limit: &request.limit, amount: &request.amount, id: &request.id, lasts };
        let (limit, repeated) = self.0.engine.grant(&subject_of(&request.subject)?, &grant).await?;
        Ok(Response::new(v1::LimitStatus { repeated, ..limit_message(&limit) }))
    }

    async fn reset_counter(
        &self,
        call: Request<v1::ResetCounterRequest>,
    ) -> Answer<v1::LimitStatus> {
        let request = self.authorized(call)?;
        Ok(Response::new(limit_message(
            &self.0.engine.reset(&subject_of(&request.subject)?, &request.limit).await?,
        )))
    }

    async fn switch_route(
        &self,
        call: Request<v1::SwitchRouteRequest>,
    ) -> Answer<v1::SwitchRouteResponse> {
        let request = self.authorized(call)?;
        self.0.engine.switch_route(&request.domain, &request.route, request.disabled).await?;
        Ok(Response::new(v1::SwitchRouteResponse {}))
    }

    async fn list_heaviest(
        &self,
        call: Request<v1::ListHeaviestRequest>,
    ) -> Answer<v1::ListHeaviestResponse> {
        self.0.heaviest(&self.authorized(call)?).await.map(Response::new)
    }

    async fn get_policy(
        &self,
        call: Request<v1::GetPolicyRequest>,
    ) -> Answer<v1::GetPolicyResponse> {
        let (request, shared) = (self.authorized(call)?, self.0.clone());
        let describe = move || shared.policies_with_settings(&request.domain);
        run_blocking(describe).await?.map(Response::new)
    }
}
