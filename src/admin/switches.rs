//! Kill switches, which turn a route off or on whatever its policy says.

use super::audit::log_change;
use crate::engine::EngineError;
use crate::limiter::Limiter;
use crate::overrides::{Change, Override};
use crate::policy::route_id;
use crate::text::{excerpt, suggest};

/// `None` hands the route back to the policy file.
pub async fn switch_route(
    limiter: &Limiter,
    domain: &str,
    route: &str,
    disabled: Option<bool>,
) -> Result<(), EngineError> {
    let loaded = limiter.catalog.get(domain.as_bytes())?;
    let policy = loaded.policy()?;
    let overrides = &limiter.stores.overrides;
    let owner = route_id(&policy.domain, route);
    // The switch of a route that has gone can still be handed back.
    let hands_back = disabled.is_none() && overrides.table.of(owner).is_some();
    if !hands_back && !policy.routes.iter().any(|known| known.name == route) {
        let hint = suggest(route, policy.routes.iter().map(|known| &*known.name));
        let route = excerpt(route.as_bytes());
        return Err(EngineError::Invalid(format!(
            "unknown route `{route}`; {hint}"
        )));
    }

    let target = format!("route={route}");
    let mut change = Change::clear(owner, Override::SWITCH);
    let mut logged = String::from("follow the policy");
    if let Some(disabled) = disabled {
        change.entry = Some(Override {
            domain: domain.into(),
            target: target.clone(),
            name: Override::SWITCH.into(),
            value: disabled.to_string(),
        });
        logged = format!("{}={disabled}", Override::SWITCH);
    }
    overrides.change(vec![change]).await?;
    log_change(limiter, "switch", domain, &target, &logged);
    Ok(())
}
