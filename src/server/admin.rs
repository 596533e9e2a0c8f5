//! The part of administration that gRPC and the status page share.

use std::sync::Arc;

use subtle::ConstantTimeEq;
use tonic::Status;

use super::shared::Shared;
use crate::digest::Digest;
use crate::engine::Loaded;
use crate::limit::decimal;
use crate::proto::{timestamp, v1};
use crate::store::Setting;

const MOST_SETTINGS_SHOWN: usize = 1000;

impl Shared {
    /// `header` is the value of `authorization`.
    pub fn authorize(&self, header: Option<&[u8]>) -> Result<(), Status> {
        let off = || {
            Status::permission_denied("administration is off; start the server with --admin-token")
        };
        let token = self.config.admin_token.as_ref().ok_or_else(off)?;
        let given = header
            .and_then(|header| header.split_at_checked(7))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "));
        // Digests have one length, so the time taken says nothing about the token.
        if given.is_some_and(|(_, given)| {
            Digest::of(given).0.ct_eq(&Digest::of(token.as_bytes()).0).into()
        }) {
            return Ok(());
        }
        self.engine.metrics.count_refused_request("unauthenticated");
        Err(Status::unauthenticated("the admin token is missing or wrong"))
    }

    pub async fn heaviest(
        &self,
        request: &v1::ListHeaviestRequest,
    ) -> Result<v1::ListHeaviestResponse, Status> {
        self.domains(&request.domain)?;
        let all = self
            .engine
            .heaviest()
            .await?
            .into_iter()
            .filter(|heavy| request.domain.is_empty() || heavy.domain == request.domain);
        let subjects =
            all.take(if request.count == 0 { 20 } else { request.count as usize }).map(|heavy| {
                v1::SubjectTotals {
                    domain: heavy.domain.into(),
                    subject: heavy.subject,
                    cost: decimal(heavy.cost),
                    allowed: heavy.allowed,
                    refused: heavy.refused,
                    overflow: false,
                }
            });
        Ok(v1::ListHeaviestResponse { subjects: subjects.collect() })
    }

    /// The one called `name`, or all if that is empty.
    fn domains(&self, name: &str) -> Result<Vec<Arc<Loaded>>, Status> {
        Ok(if name.is_empty() {
            self.engine.domains()
        } else {
            vec![self.engine.domain(name.as_bytes())?]
        })
    }

    /// Without run-time settings, which name subjects.
    pub fn policies(&self, domain: &str) -> Result<v1::GetPolicyResponse, Status> {
        let describe = |loaded: Arc<Loaded>| v1::LoadedPolicy {
            domain: loaded.name.to_string(),
            files: loaded.domain.files.iter().cloned().collect(),
            summary: loaded.domain.rules.summary(),
            ..Default::default()
        };
        let status = self.reloader.status();
        Ok(v1::GetPolicyResponse {
            policies: self.domains(domain)?.into_iter().map(describe).collect(),
            load_time: Some(timestamp(status.loaded_at)),
            reload_error: status.error.unwrap_or_default(),
            ..Default::default()
        })
    }

    pub fn policies_with_settings(&self, domain: &str) -> Result<v1::GetPolicyResponse, Status> {
        let message =
            |Setting { target, name, value, .. }| v1::RuntimeSetting { target, name, value };
        let mut settings: Vec<_> =
            self.engine.store.settings().all().into_iter().map(|(_, setting)| setting).collect();
        settings.sort_by(|a, b| (&a.target, &a.name).cmp(&(&b.target, &b.name)));
        let mut response = self.policies(domain)?;
        for policy in &mut response.policies {
            let own = settings.iter().filter(|setting| setting.domain == policy.domain);
            policy.settings_count = own.clone().count() as u32;
            policy.settings = own.take(MOST_SETTINGS_SHOWN).cloned().map(message).collect();
        }
        let orphans = self.engine.orphans(domain);
        response.orphans_count = orphans.len() as u32;
        response.orphans.extend(orphans.into_iter().take(MOST_SETTINGS_SHOWN).map(|orphan| {
            v1::Orphan {
                domain: orphan.setting.domain.clone(),
                setting: Some(message(orphan.setting)),
                reason: orphan.reason,
            }
        }));
        Ok(response)
    }
}
