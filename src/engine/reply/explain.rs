//! Says in words how a decision came about.

use super::decision::Decision;
use crate::engine::request::binding::Binding;
use crate::limit::{Millis, ceil_seconds, decimal};
use crate::policy::expr::inputs::LimitStatus;
use crate::policy::expr::{Env, Formula, Typed};
use crate::policy::{Action, Name, Route, Step};
use crate::text::excerpt;

/// The lines of an explanation: the attributes, the route, its arithmetic, and then the limits.
pub fn explain(
    binding: &mut Binding<'_>,
    route: Option<&Route>,
    decision: &Decision,
) -> Vec<String> {
    let mut lines = Vec::new();
    for index in 0..binding.policy.scope.attributes.len() {
        if let Some(line) = describe_attribute(binding, index) {
            lines.push(line);
        }
    }
    if binding.undeclared > 0 {
        let count = binding.undeclared;
        lines.push(format!("ignored: {count} undeclared attribute(s)"));
    }
    let Some(route) = route else {
        lines.push("no route matches, so no limit applies".into());
        return lines;
    };
    lines.push(format!("route {}", route.name));
    // A request with a problem was refused before any of its formulas was worked out.
    if binding.problem.is_none() {
        let mut arithmetic = Arithmetic {
            binding,
            shown_lets: Vec::new(),
            lines: &mut lines,
        };
        arithmetic.show_route(route);
    }
    for limit in &decision.limits {
        lines.push(describe(limit, decision.time));
    }
    lines
}

/// The line for an attribute or a computed key. `None` if it has no value.
fn describe_attribute(binding: &mut Binding<'_>, index: usize) -> Option<String> {
    let attribute = &binding.policy.scope.attributes[index];
    let name = &attribute.name;
    let value = excerpt(&binding.shown(index)?);
    if attribute.is_key {
        return Some(format!("key {name} = {value}"));
    }
    let origin = describe_origin(binding, index);
    Some(format!("attribute {name} = {value}{origin}"))
}

/// Says where an attribute's value came from. It is empty if the caller simply sent the value.
fn describe_origin(binding: &Binding<'_>, index: usize) -> String {
    if binding.is_overridden(index) {
        return " (override)".into();
    }
    if binding.given.contains(index) {
        let mut origins = binding.origins.iter().flatten();
        return match origins.find(|(attribute, _)| *attribute == index) {
            Some((_, source)) => format!(" (from {source})"),
            None => String::new(),
        };
    }
    let policy = binding.policy;
    match &policy.scope.defaults[index] {
        Some(default) if !policy.reads_secret(default) => {
            format!(" (default: {})", default.source.trim())
        }
        _ => " (default)".into(),
    }
}

/// The line for one limit: what the request takes from it, and where that leaves it.
pub fn describe(limit: &LimitStatus, now: Millis) -> String {
    let name = &limit.name;
    let amount = decimal(limit.amount);
    let used = decimal(limit.used);
    let capacity = decimal(limit.capacity);
    let left = decimal(limit.remaining);
    let mut line = format!("limit {name}: takes {amount}; {used} of {capacity} used, {left} left");
    if limit.is_banned {
        line += ", banned";
    } else if limit.overage != 0 {
        line += &format!(", overage {}", decimal(limit.overage));
    }
    if let Some(reset) = limit.reset {
        line += &format!(", resets in {}s", ceil_seconds(reset - now));
    }
    if limit.exceeded && limit.shadow {
        line += " (would refuse, but is in shadow mode)";
    } else if limit.exceeded {
        line += " (refuses)";
    }
    line
}

/// Writes out how a route's formulas were worked out.
struct Arithmetic<'a> {
    binding: &'a Binding<'a>,
    /// Each `let` is shown once, before its first use.
    shown_lets: Vec<Name>,
    lines: &'a mut Vec<String>,
}

impl Arithmetic<'_> {
    fn show_route(&mut self, route: &Route) {
        for guard in route.guards() {
            self.show("guard:", &guard.require, Typed::Boolean);
            // The decision stopped at this guard too.
            if guard.require.tree.eval(self.binding.env()) != Ok(true) {
                return;
            }
        }
        self.show("cost =", &route.cost, Typed::Number);
        for step in &route.steps {
            self.show_step(step);
        }
        if let Some(confirm) = &route.confirm {
            self.show("confirm if", &confirm.when, Typed::Boolean);
        }
    }

    fn show_step(&mut self, step: &Step) {
        let policy = self.binding.policy;
        let limit = &policy.limits[step.limit];
        let name = &limit.name;
        if let Some(when) = &limit.count_when
            && !policy.reads_secret(when)
        {
            let condition = when.source.trim();
            self.lines
                .push(format!("{name} counts only when {condition}"));
        }
        match &step.action {
            Action::Charge(draw) => {
                if let Some(when) = &draw.when {
                    self.show(&format!("charge {name} if"), when, Typed::Boolean);
                }
                // The cost has a line of its own already.
                if &*draw.amount.source != "cost" {
                    self.show(&format!("charge {name} ="), &draw.amount, Typed::Number);
                }
            }
            Action::Release(amount) => {
                self.show(&format!("release {name} ="), amount, Typed::Number);
            }
            Action::Earn(amount, _) => self.show(&format!("earn {name} ="), amount, Typed::Number),
            Action::Redeem(_) | Action::ReleaseAll | Action::Renew => {}
        }
    }

    /// Adds a line such as `cost = 10 + rows  ->  10 + 5  ->  15`. `typed` wraps the formula's tree,
    /// so that a formula of any type can be written.
    fn show<T: Clone>(&mut self, label: &str, formula: &Formula<T>, typed: fn(T) -> Typed) {
        for (range, _) in formula.names.iter() {
            self.show_let(&formula.source[range.clone()]);
        }
        let env = self.binding.env();
        let mut forms = Vec::new();
        // Filling in the values would give a secret away, so such a formula shows only its result.
        if !self.binding.policy.reads_secret(formula) {
            forms.push(formula.source.trim().to_owned());
            forms.push(with_values(formula, env).trim().to_owned());
        }
        forms.push(value(&typed(formula.tree.clone()), env));
        forms.dedup();
        self.lines.push(format!("{label} {}", forms.join("  ->  ")));
    }

    /// Shows the `let` with this name, if there is one and it has not been shown.
    fn show_let(&mut self, wanted: &str) {
        let lets = &self.binding.policy.scope.lets;
        if let Some((name, formula)) = lets.iter().find(|(name, _)| name == wanted)
            && !self.shown_lets.contains(name)
        {
            self.shown_lets.push(name.clone());
            self.show(&format!("let {name} ="), formula, |typed| typed);
        }
    }
}

/// A formula's source, with each name replaced by its value.
fn with_values<T>(formula: &Formula<T>, env: Env<'_>) -> String {
    let mut text = String::new();
    let mut copied_to = 0;
    for (range, meaning) in formula.names.iter() {
        text += &formula.source[copied_to..range.start];
        text += &value(meaning, env);
        copied_to = range.end;
    }
    text += &formula.source[copied_to..];
    text
}

/// An expression's value as it would be written in a formula, or `?` if it has none.
fn value(typed: &Typed, env: Env<'_>) -> String {
    let mut written = Vec::new();
    if typed.write(env, &mut written).is_err() {
        return "?".into();
    }
    match typed {
        Typed::Text(_) => format!("\"{}\"", excerpt(&written)),
        Typed::Number(_) | Typed::Boolean(_) => excerpt(&written),
    }
}
