//! Says in words how a decision came about.

use std::borrow::Cow;

use crate::engine::Decision;
use crate::engine::request::binding::Binding;
use crate::limit::{Millis, ceil_seconds, decimal};
use crate::policy::expr::inputs::LimitStatus;
use crate::policy::expr::{Env, Formula, Typed};
use crate::policy::{Action, Limit, Name, Route};
use crate::text::excerpt;

pub fn explain(
    binding: &mut Binding<'_>,
    route: Option<&Route>,
    decision: &Decision,
) -> Vec<String> {
    let policy = binding.policy;
    let mut lines = Vec::new();
    for (index, attribute) in policy.scope.attributes.iter().enumerate() {
        if attribute.is_key {
            let key =
                |value: Cow<'_, [u8]>| format!("key {} = {}", attribute.name, excerpt(&value));
            lines.extend(binding.shown(index).map(key));
            continue;
        }
        let found = binding
            .origins
            .iter()
            .flatten()
            .find(|(own, _)| *own == index);
        let origin = match (
            binding.given.contains(index),
            found,
            &policy.scope.defaults[index],
        ) {
            _ if binding.is_overridden(index) => " (override)".into(),
            (true, Some((_, source)), _) => format!(" (from {source})"),
            (true, None, _) => String::new(),
            (false, _, Some(default)) if !policy.reads_secret(default) => {
                format!(" (default: {})", default.source.trim())
            }
            (false, ..) => " (default)".into(),
        };
        lines.extend(
            binding
                .shown(index)
                .map(|value| format!("attribute {} = {}{origin}", attribute.name, excerpt(&value))),
        );
    }
    if binding.undeclared > 0 {
        lines.push(format!(
            "ignored: {} undeclared attribute(s)",
            binding.undeclared
        ));
    }
    let Some(route) = route else {
        lines.push("no route matches, so no limit applies".into());
        return lines;
    };
    lines.push(format!("route {}", route.name));
    if binding.problem.is_none() {
        Working {
            binding,
            shown: Vec::new(),
            lines: &mut lines,
        }
        .show_route(route);
    }
    lines.extend(
        decision
            .limits
            .iter()
            .map(|limit| describe(limit, decision.time)),
    );
    lines
}

pub fn describe(limit: &LimitStatus, now: Millis) -> String {
    let [amount, used, capacity, left] =
        [limit.amount, limit.used, limit.capacity, limit.remaining].map(decimal);
    let reset = limit
        .reset
        .map(|reset| format!(", resets in {}s", ceil_seconds(reset - now)))
        .unwrap_or_default();
    let verdict = match (limit.exceeded, limit.shadow) {
        (true, true) => " (would refuse, but is in shadow mode)",
        (true, false) => " (refuses)",
        (false, _) => "",
    };
    let beyond = match limit.overage {
        _ if limit.is_banned => ", banned".into(),
        0 => String::new(),
        overage => format!(", overage {}", decimal(overage)),
    };
    format!(
        "limit {}: takes {amount}; {used} of {capacity} used, {left} left{beyond}{reset}{verdict}",
        limit.name
    )
}

/// The arithmetic, with each `let` shown once, before its first use.
struct Working<'w> {
    binding: &'w Binding<'w>,
    shown: Vec<Name>,
    lines: &'w mut Vec<String>,
}

fn value(typed: &Typed, env: Env<'_>) -> String {
    let mut out = Vec::new();
    match (typed.write(env, &mut out), typed) {
        (Err(_), _) => "?".into(),
        (Ok(()), Typed::Text(_)) => format!("\"{}\"", excerpt(&out)),
        (Ok(()), _) => excerpt(&out),
    }
}

impl Working<'_> {
    fn show_route(&mut self, route: &Route) {
        for guard in route.guards() {
            self.show("guard:", &guard.require, Typed::Boolean);
            if guard.require.tree.eval(self.binding.env()) != Ok(true) {
                return;
            }
        }
        self.show("cost =", &route.cost, Typed::Number);
        for step in &route.steps {
            let policy = self.binding.policy;
            let Limit {
                name: limit,
                count_when,
                ..
            } = &policy.limits[step.limit];
            if let Some(when) = count_when
                .as_ref()
                .filter(|when| !policy.reads_secret(when))
            {
                self.lines
                    .push(format!("{limit} counts only when {}", when.source.trim()));
            }
            match &step.action {
                Action::Charge(draw) => {
                    draw.when.iter().for_each(|when| {
                        self.show(&format!("charge {limit} if"), when, Typed::Boolean)
                    });
                    if &*draw.amount.source != "cost" {
                        self.show(&format!("charge {limit} ="), &draw.amount, Typed::Number);
                    }
                }
                Action::Release(amount) => {
                    self.show(&format!("release {limit} ="), amount, Typed::Number)
                }
                Action::Earn(amount, _) => {
                    self.show(&format!("earn {limit} ="), amount, Typed::Number)
                }
                Action::Redeem(_) | Action::ReleaseAll | Action::Renew => {}
            }
        }
        route
            .confirm
            .iter()
            .for_each(|confirm| self.show("confirm if", &confirm.when, Typed::Boolean));
    }

    fn show<T: Clone>(&mut self, label: &str, formula: &Formula<T>, typed: fn(T) -> Typed) {
        let env = self.binding.env();
        let source = &formula.source;
        let mut filled = String::new();
        let mut done = 0;
        for (range, meaning) in formula.names.iter() {
            let mut lets = self.binding.policy.scope.lets.iter();
            if let Some((name, inner)) =
                lets.find(|(name, _)| *name == source[range.clone()] && !self.shown.contains(name))
            {
                self.shown.push(name.clone());
                self.show(&format!("let {name} ="), inner, |typed| typed);
            }
            filled.extend([&source[done..range.start], &value(meaning, env)]);
            done = range.end;
        }
        filled.push_str(&source[done..]);
        let mut steps = vec![
            source.trim().to_owned(),
            filled.trim().to_owned(),
            value(&typed(formula.tree.clone()), env),
        ];
        if self.binding.policy.reads_secret(formula) {
            steps.drain(..2);
        }
        steps.dedup();
        self.lines.push(format!("{label} {}", steps.join("  ->  ")));
    }
}
