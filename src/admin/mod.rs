//! Changes made at run time. Each is logged, with secrets as fingerprints.

pub mod counters;
pub mod orphans;
pub mod overrides;

use crate::engine::{Engine, EngineError};
use crate::policy::{Route, route_id};
use crate::store::{Change, Override};
use crate::telemetry::Heavy;
use crate::text::{excerpt, suggest};

const SWITCH: &str = Override::SWITCH;
/// How many of its heaviest subjects a replica shares with the others.
const SHARED_SUBJECTS: usize = 200;

fn position<'n>(
    what: &str,
    name: &str,
    known: impl Iterator<Item = &'n str> + Clone,
) -> Result<usize, EngineError> {
    let unknown = || {
        EngineError::Invalid(format!(
            "unknown {what} `{}`; {}",
            excerpt(name.as_bytes()),
            suggest(name, known.clone())
        ))
    };
    known
        .clone()
        .position(|known| known == name)
        .ok_or_else(unknown)
}

impl Engine {
    /// A switch set at run time wins over the file.
    pub(crate) fn is_disabled(&self, route: &Route) -> bool {
        let overrides = self.store.overrides();
        let switch = (!overrides.is_empty())
            .then(|| overrides.of(route.id))
            .flatten();
        switch
            .and_then(|switch| switch.first().map(|switch| switch.value == "true"))
            .unwrap_or(route.disabled)
    }

    /// `None` hands the route back to the policy file.
    pub(crate) async fn switch_route(
        &self,
        domain: &str,
        route: &str,
        disabled: Option<bool>,
    ) -> Result<(), EngineError> {
        let loaded = self.domain(domain.as_bytes())?;
        let policy = loaded.native()?;
        let target = format!("route={route}");
        let owner = route_id(&policy.domain, route);
        // The switch of a route that has gone can still be handed back.
        if disabled.is_some() || self.store.overrides().of(owner).is_none() {
            position(
                "route",
                route,
                policy.routes.iter().map(|route| &*route.name),
            )?;
        }
        let entry = |value: bool| Override {
            domain: domain.into(),
            target: target.clone(),
            name: SWITCH.into(),
            value: value.to_string(),
        };
        self.store
            .change_overrides(vec![Change {
                owner,
                name: SWITCH.into(),
                entry: disabled.map(entry),
            }])
            .await?;
        self.log_change(
            "switch",
            domain,
            &target,
            &disabled.map_or("follow the policy".into(), |on| format!("{SWITCH}={on}")),
        );
        Ok(())
    }

    pub(crate) fn log_change(&self, action: &str, domain: &str, subject: &str, change: &str) {
        self.metrics
            .count("weir_admin_changes_total", &[("action", action)]);
        tracing::info!(target: "weir::audit", action, domain, subject, change, "administrative change");
    }

    /// The heaviest subjects of all replicas, heaviest first. This also shares this replica's.
    pub(crate) async fn heaviest(&self) -> Result<Vec<Heavy>, EngineError> {
        let heaviest_first = |all: &mut Vec<Heavy>| {
            all.sort_by_key(|heavy| std::cmp::Reverse((heavy.cost, heavy.refused)))
        };
        let mut own = self
            .heaviest
            .as_ref()
            .map(|heaviest| heaviest.all(self.clock.now()))
            .unwrap_or_default();
        heaviest_first(&mut own);
        let shared = serde_json::to_vec(&own[..own.len().min(SHARED_SUBJECTS)]).unwrap_or_default();
        let others = self.store.exchange_heaviest(&shared).await?;
        own.extend(
            others
                .iter()
                .flat_map(|list| serde_json::from_slice::<Vec<Heavy>>(list).unwrap_or_default()),
        );
        own.sort_by(|a, b| (&a.domain, &a.subject).cmp(&(&b.domain, &b.subject)));
        own.dedup_by(|other, kept| {
            let is_same = (&other.domain, &other.subject) == (&kept.domain, &kept.subject);
            if is_same {
                kept.cost = kept.cost.saturating_add(other.cost);
                kept.allowed = kept.allowed + other.allowed;
                kept.refused = kept.refused + other.refused;
            }
            is_same
        });
        heaviest_first(&mut own);
        Ok(own)
    }
}
