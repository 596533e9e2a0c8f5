//! The part of administration that gRPC and the status page share.

use std::collections::BTreeSet;
use std::sync::Arc;

use subtle::ConstantTimeEq;
use tonic::Status;

use super::messages::v1::override_message;
use super::reports::page_size;
use super::shared::Shared;
use crate::digest::Digest;
use crate::limit::decimal;
use crate::limiter::Loaded;
use crate::overrides::Override;
use crate::proto::{timestamp, v1};

const MOST_OVERRIDES_SHOWN: usize = 1000;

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
            Digest::of(given)
                .0
                .ct_eq(&Digest::of(token.as_bytes()).0)
                .into()
        }) {
            return Ok(());
        }
        self.limiter
            .metrics
            .count_refused_request("unauthenticated");
        Err(Status::unauthenticated(
            "the admin token is missing or wrong",
        ))
    }

    pub async fn heaviest(
        &self,
        request: &v1::ListHeaviestRequest,
    ) -> Result<v1::ListHeaviestResponse, Status> {
        self.domains(&request.domain)?;
        let all = crate::admin::heaviest(&self.limiter)
            .await?
            .into_iter()
            .filter(|heavy| request.domain.is_empty() || heavy.domain == request.domain);
        let subjects = all
            .take(if request.count == 0 {
                20
            } else {
                request.count as usize
            })
            .map(|heavy| v1::SubjectTotals {
                domain: heavy.domain.into(),
                subject: heavy.subject,
                cost: decimal(heavy.cost),
                allowed: heavy.allowed,
                refused: heavy.refused,
                overflow: false,
            });
        Ok(v1::ListHeaviestResponse {
            subjects: subjects.collect(),
        })
    }

    /// The one called `name`, or all if that is empty.
    fn domains(&self, name: &str) -> Result<Vec<Arc<Loaded>>, Status> {
        Ok(if name.is_empty() {
            self.limiter.catalog.all()
        } else {
            vec![self.limiter.catalog.get(name.as_bytes())?]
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

    /// A page's token is its last owner.
    pub fn list_overrides(
        &self,
        request: &v1::ListOverridesRequest,
    ) -> Result<v1::ListOverridesResponse, Status> {
        self.limiter.catalog.get(request.domain.as_bytes())?;
        let mut last = None;
        if !request.page_token.is_empty() {
            hex::decode_to_slice(&request.page_token, &mut last.insert(Digest::default()).0)
                .map_err(|_| Status::invalid_argument("the page token is not from this list"))?;
        }
        let owners = self.limiter.stores.overrides.table.after(last);
        let mut owners =
            owners.filter(|(_, own)| own.iter().any(|own| own.domain == request.domain));
        let page: Vec<_> = owners.by_ref().take(page_size(request.page_size)).collect();
        let next = owners.next().and(page.last());
        Ok(v1::ListOverridesResponse {
            settings: page
                .iter()
                .flat_map(|(_, own)| own.iter().map(override_message))
                .collect(),
            next_page_token: next
                .map(|(owner, _)| hex::encode(owner))
                .unwrap_or_default(),
        })
    }

    pub fn policies_with_overrides(&self, domain: &str) -> Result<v1::GetPolicyResponse, Status> {
        let mut response = self.policies(domain)?;
        let mut first = vec![BTreeSet::new(); response.policies.len()];
        for (_, own) in self.limiter.stores.overrides.table.after(None) {
            for Override {
                domain,
                target,
                name,
                value,
            } in own.iter()
            {
                let Ok(at) = response
                    .policies
                    .binary_search_by(|own| own.domain.cmp(domain))
                else {
                    continue;
                };
                response.policies[at].settings_count += 1;
                first[at].insert((target.clone(), name.clone(), value.clone()));
                if first[at].len() > MOST_OVERRIDES_SHOWN {
                    first[at].pop_last();
                }
            }
        }
        for (policy, first) in response.policies.iter_mut().zip(first) {
            let message = |(target, name, value)| v1::RuntimeSetting {
                target,
                name,
                value,
            };
            policy.settings = first.into_iter().map(message).collect();
        }
        let orphans = crate::admin::orphans(&self.limiter, domain);
        response.orphans_count = orphans.len() as u32;
        response.orphans.extend(
            orphans
                .into_iter()
                .take(MOST_OVERRIDES_SHOWN)
                .map(|orphan| v1::Orphan {
                    domain: orphan.entry.domain.clone(),
                    setting: Some(override_message(&orphan.entry)),
                    reason: orphan.reason,
                }),
        );
        Ok(response)
    }
}
