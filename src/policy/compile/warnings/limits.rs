//! Finds limits that can never refuse a request.

use crate::limit::{Millis, Period};
use crate::policy::compile::Compiler;
use crate::policy::file::yaml::Node;
use crate::policy::{Action, Calendar, Limit, LimitKind, Ratio, Route};

/// What one route does to a limit.
#[derive(Clone)]
struct Use<'r> {
    route: &'r Route,
    action: &'r Action,
}

impl Use<'_> {
    /// Whether this can ever take something from the limit.
    fn can_take(&self) -> bool {
        match self.action {
            Action::Charge(draw) => {
                let amount = if draw.amount.source.trim() == "cost" {
                    &self.route.cost
                } else {
                    &draw.amount
                };
                !amount.tree.is_always(|amount| amount == Ratio::ZERO)
            }
            Action::Redeem(_) => true,
            Action::Release(_) | Action::Earn(..) | Action::ReleaseAll | Action::Renew => false,
        }
    }
}

impl Compiler<'_> {
    /// Gives each limit at most one warning.
    pub(super) fn warn_of_limits(&self, root: &Node, routes: &[Route], limits: &[Limit]) {
        let mut uses_by_limit = vec![Vec::new(); limits.len()];
        for route in routes {
            for step in &route.steps {
                let action = &step.action;
                uses_by_limit[step.limit].push(Use { route, action });
            }
        }
        let entries = root.pairs_under("limits");
        for (index, ((key, _), uses)) in entries.iter().zip(uses_by_limit).enumerate() {
            let warning = why_it_never_refuses(index, limits, &uses)
                .or_else(|| self.size_chosen_by_clients(&limits[index]));
            if let Some(warning) = warning {
                self.diagnostics.warn(key.at, warning);
            }
        }
    }
}

/// The warning for the limit at `index`, if it can never refuse.
fn why_it_never_refuses(index: usize, limits: &[Limit], uses: &[Use<'_>]) -> Option<String> {
    let limit = &limits[index];
    if uses.is_empty() {
        return Some("no route uses this limit; add it to a route's `charge`".into());
    }
    let Some(first) = uses.iter().find(|one| one.can_take()) else {
        return Some("nothing is ever charged to this limit, so it can never refuse".into());
    };
    if limit.size.tree.is_always(Ratio::is_unlimited) {
        return Some("this limit is unlimited for everyone, so it can never refuse".into());
    }
    // A limit that makes this one pointless is on all of its routes, so any one of them lists it.
    for step in &first.route.steps {
        let other = &limits[step.limit];
        if is_stricter(other, limit)
            && uses
                .iter()
                .all(|one| charges_alike(one.route, index, step.limit))
        {
            return Some(format!(
                "this limit can never be the one that refuses, since `{}` allows less in a longer \
                 time",
                other.name
            ));
        }
    }
    None
}

/// Whether all that `route` charges to `limit` is charged to `other` too.
fn charges_alike(route: &Route, limit: usize, other: usize) -> bool {
    let Some(draw) = route.draw_on(limit) else {
        return false;
    };
    route
        .draw_on(other)
        .is_some_and(|other| other.amount.source == draw.amount.source && other.when.is_none())
}

/// Whether `other` refuses whenever `limit` would, if both are charged the same.
fn is_stricter(other: &Limit, limit: &Limit) -> bool {
    let other_size = other.size.tree.largest;
    let is_smaller = other_size.is_some() && other_size < limit.size.tree.largest;
    // Each of the other's counters must see all the requests that one of this limit's does.
    let is_shared_as_widely = other.by.iter().all(|key| limit.by.contains(key));
    contains_windows_of(other, limit)
        && is_smaller
        && is_plain(other)
        && is_plain(limit)
        && is_shared_as_widely
}

/// Whether each window of `inner` lies inside one window of `outer`.
fn contains_windows_of(outer: &Limit, inner: &Limit) -> bool {
    match (&outer.kind, &inner.kind) {
        (LimitKind::Sliding { .. }, LimitKind::Sliding { .. } | LimitKind::Window(_)) => {
            outer.window > inner.window
        }
        (LimitKind::Window(outer), LimitKind::Window(inner)) => {
            match (length_from_epoch(outer), length_from_epoch(inner)) {
                (Some(long), Some(short)) => long % short == 0,
                _ => false,
            }
        }
        _ => false,
    }
}

/// The length of the calendar's periods, if they are simply counted off from the Unix epoch.
fn length_from_epoch(calendar: &Calendar) -> Option<Millis> {
    let is_shifted = calendar.anchor.is_some() || calendar.timezone.is_some();
    match calendar.period {
        Period::Every(length) if !is_shifted => Some(length),
        _ => None,
    }
}

/// Whether the limit counts all that it is charged, and refuses at one fixed size.
fn is_plain(limit: &Limit) -> bool {
    limit.size.tree.is_constant()
        && limit.refund_when.is_none()
        && !limit.counts_outcomes()
        && !limit.shadow
        && !limit.overdraft
}
