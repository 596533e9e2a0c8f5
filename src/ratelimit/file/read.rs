//! Reads the rules out of a file's YAML.

use super::tree::{Branch, Descriptors, Level, Outline, Rule};
use super::values::{flag, json_object, list, text, whole};
use crate::limit::LARGEST_LIMIT;
use crate::policy::Name;
use crate::policy::file::diagnostics::Diagnostics;
use crate::policy::file::yaml::Node;
use crate::ratelimit::rate::{Rate, Unit};

const ROOT_KEYS: &[&str] = &["domain", "descriptors"];
const DESCRIPTOR_KEYS: &[&str] = &[
    "key",
    "value",
    "rate_limit",
    "descriptors",
    "shadow_mode",
    "quota_mode",
    "detailed_metric",
    "value_to_metric",
    "share_threshold",
    "metadata",
];
const LIMIT_KEYS: &[&str] = &[
    "unit",
    "unit_multiplier",
    "requests_per_unit",
    "unlimited",
    "name",
    "replaces",
];

fn all_keys() -> Vec<&'static str> {
    [ROOT_KEYS, DESCRIPTOR_KEYS, LIMIT_KEYS].concat()
}

/// Whether a file is in this format rather than Weir's own: it has `descriptors`, or else no key
/// that this format lacks.
pub fn recognises(root: &Node) -> bool {
    let pairs = root.pairs();
    if pairs.iter().any(|(key, _)| is_among(key, &["descriptors"])) {
        return true;
    }
    let known = all_keys();
    pairs.iter().all(|(key, _)| is_among(key, &known))
}

/// Whether `node` is one of `names`, in any letter case.
fn is_among(node: &Node, names: &[&str]) -> bool {
    node.text()
        .is_some_and(|text| names.iter().any(|name| name.eq_ignore_ascii_case(text)))
}

/// Checks the top level of a file, and gives its domain.
pub fn domain_of(root: &Node, diagnostics: &Diagnostics<'_>) -> Option<Name> {
    check_keys(root, ROOT_KEYS, diagnostics);
    let node = diagnostics.require(root, "domain", "my-api")?;
    match diagnostics.text(node)? {
        "" => diagnostics.fail(root, "the domain is empty"),
        domain => Some(domain.into()),
    }
}

/// An unknown key is a mistake. A known one that is not among the node's `own` gets only a warning,
/// since that service ignores it, and such files must still load.
fn check_keys(node: &Node, own: &[&str], diagnostics: &Diagnostics<'_>) {
    // The node's own keys come first, so a key that is found after them is in the wrong place.
    let mut known = own.to_vec();
    known.extend(all_keys());
    for (key, _) in diagnostics.entries(node) {
        if let Some(index) = diagnostics.one_of(key, "key", &known)
            && index >= own.len()
        {
            let name = known[index];
            let message = format!("`{name}` has no effect here; check its indentation");
            diagnostics.warn(key.at, message);
        }
    }
}

/// Adds one file's rules to those that its domain has so far.
pub fn add_rules(rules: &mut Descriptors, root: &Node, diagnostics: &Diagnostics<'_>) {
    let mut reader = Reader {
        paths: &mut rules.paths,
        outlines: &mut rules.outlines,
        diagnostics,
    };
    reader.fill(&mut rules.root, root, "");
}

/// Walks a file, and lists each rule that it meets.
struct Reader<'r, 'd> {
    paths: &'r mut Vec<Name>,
    outlines: &'r mut Vec<Outline>,
    diagnostics: &'r Diagnostics<'d>,
}

impl Reader<'_, '_> {
    /// Adds the `descriptors` of `parent` to `level`. Their paths start with `prefix`.
    fn fill(&mut self, level: &mut Level, parent: &Node, prefix: &str) {
        let diagnostics = self.diagnostics;
        for node in list(parent, "descriptors", diagnostics) {
            check_keys(node, DESCRIPTOR_KEYS, diagnostics);
            let key = text(node, "key", diagnostics);
            let value = text(node, "value", diagnostics);
            if key.is_empty() {
                diagnostics.error(node.at, "a descriptor needs a `key`");
            }
            let path = if value.is_empty() {
                format!("{prefix}{key}")
            } else {
                format!("{prefix}{key}_{value}")
            };
            let branch = self.branch(node, value, &path);
            if !level.insert(key, branch) {
                let message = "this key and value are already defined at this depth";
                diagnostics.error(node.at, message);
            }
        }
    }

    /// Reads one entry, with all those that are nested in it.
    fn branch(&mut self, node: &Node, value: &str, path: &str) -> Branch {
        let diagnostics = self.diagnostics;
        let mut branch = Branch {
            value: value.into(),
            share_threshold: flag(node, "share_threshold", diagnostics),
            value_to_metric: flag(node, "value_to_metric", diagnostics),
            rule: None,
            children: Level::default(),
        };
        if let Some(limit) = node.get("rate_limit") {
            branch.rule = Some(self.rule(node, limit, path));
        }
        if branch.share_threshold && !value.contains('*') {
            diagnostics.error(node.at, "`share_threshold` needs a value with `*`");
        }
        self.fill(&mut branch.children, node, &format!("{path}."));
        branch
    }

    /// Reads the rule of an `entry` whose `rate_limit` is `limit`.
    fn rule(&mut self, entry: &Node, limit: &Node, path: &str) -> Rule {
        let diagnostics = self.diagnostics;
        check_keys(limit, LIMIT_KEYS, diagnostics);
        let name = text(limit, "name", diagnostics);
        let rule = Rule {
            index: self.paths.len(),
            name: name.into(),
            replaces: replaced_names(limit, name, diagnostics),
            rate: rate(limit, diagnostics),
            shadow: flag(entry, "shadow_mode", diagnostics),
            quota: flag(entry, "quota_mode", diagnostics),
            detailed_metric: flag(entry, "detailed_metric", diagnostics),
            metadata: json_object(diagnostics.entries(entry.get("metadata"))),
        };
        self.paths.push(path.into());
        self.outlines.push(Outline {
            rate: rule.rate,
            shadow: rule.shadow,
            quota: rule.quota,
        });
        rule
    }
}

fn replaced_names(limit: &Node, own_name: &str, diagnostics: &Diagnostics<'_>) -> Vec<Name> {
    let mut names = Vec::new();
    for entry in list(limit, "replaces", diagnostics) {
        check_keys(entry, &["name"], diagnostics);
        let name = text(entry, "name", diagnostics);
        if name.is_empty() || name == own_name {
            diagnostics.error(entry.at, "`replaces` needs the name of another limit");
        }
        names.push(name.into());
    }
    names
}

/// `None` if the limit is `unlimited`, or its unit has a mistake.
fn rate(limit: &Node, diagnostics: &Diagnostics<'_>) -> Option<Rate> {
    // All three are read before any is needed, so that each one's mistakes are found.
    // These limits have no fractions, so every store counts the largest exactly.
    let requests = whole(limit, "requests_per_unit", 0..=LARGEST_LIMIT, diagnostics);
    let unit = unit(limit, diagnostics);
    let multiplier = whole(limit, "unit_multiplier", 1..=u32::MAX.into(), diagnostics);
    Some(Rate {
        requests: requests.unwrap_or(0),
        unit: unit?,
        multiplier: multiplier.unwrap_or(1) as u32,
    })
}

fn unit(limit: &Node, diagnostics: &Diagnostics<'_>) -> Option<Unit> {
    if !flag(limit, "unlimited", diagnostics) {
        let unit = diagnostics.require(limit, "unit", "minute")?;
        return diagnostics.keyword(unit, "unit", &Unit::ALL);
    }
    // Only a real unit contradicts `unlimited`. Any other text there is ignored.
    if let Some(unit) = limit.get("unit")
        && is_among(unit, &Unit::ALL.map(|(name, _)| name))
    {
        diagnostics.error(unit.at, "an unlimited rule has no `unit`");
    }
    None
}
