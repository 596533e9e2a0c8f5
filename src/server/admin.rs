//! The part of administration that gRPC and HTTP share: the token, and what an operator may list.

use std::collections::BTreeSet;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use subtle::ConstantTimeEq;
use tonic::Status;

use super::messages::v1::override_message;
use super::reports::page_size;
use super::shared::Shared;
use crate::admin;
use crate::digest::Digest;
use crate::limit::decimal;
use crate::proto::{timestamp, v1};

/// The most overrides that are shown with one policy, and the most orphans with all of them.
const MOST_OVERRIDES_SHOWN: usize = 1000;
/// How many of the heaviest subjects are listed if the request does not say.
const DEFAULT_HEAVIEST: usize = 20;

/// An override as it is shown with its policy. These sort by their fields, in this order.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct ShownOverride {
    target: String,
    name: String,
    value: String,
}

impl Shared {
    /// Fails unless the headers of a request, or the metadata of a call, have the admin token.
    pub fn authorize(&self, headers: &HeaderMap) -> Result<(), Status> {
        let Some(token) = &self.config.admin_token else {
            return Err(Status::permission_denied(
                "administration is off; start the server with --admin-token",
            ));
        };
        if bearer_token(headers).is_some_and(|given| is_same_token(given, token.as_bytes())) {
            return Ok(());
        }
        self.limiter
            .metrics
            .count_refused_request("unauthenticated");
        Err(Status::unauthenticated(
            "the admin token is missing or wrong",
        ))
    }

    /// The subjects that have been charged most of late, heaviest first.
    pub async fn heaviest(
        &self,
        request: &v1::ListHeaviestRequest,
    ) -> Result<v1::ListHeaviestResponse, Status> {
        // An unknown domain is an error, since it would otherwise look like an idle one.
        self.domains(&request.domain)?;
        let count = match request.count {
            0 => DEFAULT_HEAVIEST,
            count => count as usize,
        };
        let mut subjects = Vec::new();
        for heavy in admin::heaviest(&self.limiter).await? {
            if subjects.len() == count {
                break;
            }
            if request.domain.is_empty() || heavy.domain == request.domain {
                subjects.push(v1::SubjectTotals {
                    domain: heavy.domain.into(),
                    subject: heavy.subject,
                    cost: decimal(heavy.cost),
                    allowed: heavy.allowed,
                    refused: heavy.refused,
                    overflow: false,
                });
            }
        }
        Ok(v1::ListHeaviestResponse { subjects })
    }

    /// Describes the policy of one domain, or of all if `domain` is empty. The overrides are left
    /// out, because they name subjects and the status page shows this without the token.
    pub fn policies(&self, domain: &str) -> Result<v1::GetPolicyResponse, Status> {
        let status = self.reloader.status();
        let mut policies = Vec::new();
        for loaded in self.domains(domain)? {
            policies.push(v1::LoadedPolicy {
                domain: loaded.name.to_string(),
                files: loaded.domain.files.iter().cloned().collect(),
                summary: loaded.domain.rules.summary(),
                ..Default::default()
            });
        }
        Ok(v1::GetPolicyResponse {
            policies,
            load_time: Some(timestamp(status.loaded_at)),
            reload_error: status.error.unwrap_or_default(),
            ..Default::default()
        })
    }

    /// As [`Self::policies`], with the first of the overrides and of the orphans. It looks through
    /// every override, so it may take a while.
    pub fn policies_with_overrides(&self, domain: &str) -> Result<v1::GetPolicyResponse, Status> {
        let mut response = self.policies(domain)?;
        self.add_overrides(&mut response.policies);
        let orphans = admin::orphans(&self.limiter, domain);
        response.orphans_count = orphans.len() as u32;
        for orphan in orphans.into_iter().take(MOST_OVERRIDES_SHOWN) {
            response.orphans.push(v1::Orphan {
                domain: orphan.entry.domain.clone(),
                setting: Some(override_message(&orphan.entry)),
                reason: orphan.reason,
            });
        }
        Ok(response)
    }

    /// Gives each policy the number of its overrides, and those that sort first. The policies must
    /// be in the order of their domains.
    fn add_overrides(&self, policies: &mut [v1::LoadedPolicy]) {
        let mut shown_by_policy = vec![BTreeSet::new(); policies.len()];
        for (_, overrides) in self.limiter.stores.overrides.table.after(None) {
            for entry in overrides.iter() {
                let found = policies.binary_search_by(|policy| policy.domain.cmp(&entry.domain));
                let Ok(position) = found else {
                    continue;
                };
                policies[position].settings_count += 1;
                let shown = &mut shown_by_policy[position];
                shown.insert(ShownOverride {
                    target: entry.target.clone(),
                    name: entry.name.clone(),
                    value: entry.value.clone(),
                });
                // Trimming on the way keeps the set small, however many overrides there are.
                if shown.len() > MOST_OVERRIDES_SHOWN {
                    shown.pop_last();
                }
            }
        }
        for (policy, shown) in policies.iter_mut().zip(shown_by_policy) {
            for ShownOverride {
                target,
                name,
                value,
            } in shown
            {
                policy.settings.push(v1::RuntimeSetting {
                    target,
                    name,
                    value,
                });
            }
        }
    }

    /// One page of a domain's overrides. A page is counted in owners, which are subjects or routes,
    /// and the token for the next page is the digest of its last owner.
    pub fn list_overrides(
        &self,
        request: &v1::ListOverridesRequest,
    ) -> Result<v1::ListOverridesResponse, Status> {
        // An unknown domain is an error, since it would otherwise look like one with no overrides.
        self.limiter.catalog.get(request.domain.as_bytes())?;
        let after = read_page_token(&request.page_token)?;
        let mut room = page_size(request.page_size);
        let mut last_owner = Digest::default();
        let mut page = v1::ListOverridesResponse::default();
        for (owner, overrides) in self.limiter.stores.overrides.table.after(after) {
            if !overrides.iter().any(|entry| entry.domain == request.domain) {
                continue;
            }
            // The token is given only on finding one more owner, so that the last page has none.
            if room == 0 {
                page.next_page_token = hex::encode(last_owner);
                break;
            }
            page.settings.extend(overrides.iter().map(override_message));
            last_owner = owner;
            room -= 1;
        }
        Ok(page)
    }
}

/// The owner after which a page of overrides starts, or `None` for the first page.
fn read_page_token(token: &str) -> Result<Option<Digest>, Status> {
    if token.is_empty() {
        return Ok(None);
    }
    let mut owner = Digest::default();
    hex::decode_to_slice(token, &mut owner.0)
        .map_err(|_| Status::invalid_argument("the page token is not from this list"))?;
    Ok(Some(owner))
}

/// The token in `authorization: Bearer TOKEN`.
fn bearer_token(headers: &HeaderMap) -> Option<&[u8]> {
    const SCHEME: &[u8] = b"bearer ";
    let value = headers.get(AUTHORIZATION)?.as_bytes();
    let (scheme, token) = value.split_at_checked(SCHEME.len())?;
    scheme.eq_ignore_ascii_case(SCHEME).then_some(token)
}

fn is_same_token(given: &[u8], token: &[u8]) -> bool {
    // Digests have one length, so the time taken says nothing about the token.
    Digest::of(given).0.ct_eq(&Digest::of(token).0).into()
}
