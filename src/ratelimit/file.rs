//! The `domain` / `descriptors` files of envoyproxy/ratelimit, as a tree of rules.

use std::sync::OnceLock;

use hashbrown::HashMap;
use serde_json::{Map, Value as Json};

use super::rate::{Rate, Unit};
use crate::digest::Digest;
use crate::limit::Millis;
use crate::policy::source::diagnostics::Diagnostics;
use crate::policy::source::yaml::{Content, Node};
use crate::policy::{Name, Ratio};
use crate::text::parse_flag;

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

/// The entries at one depth.
#[derive(Debug, Default)]
pub struct Level {
    keys: HashMap<Box<[u8]>, Branches>,
}

#[derive(Debug, Default)]
struct Branches {
    exact: HashMap<Box<[u8]>, Branch>,
    /// In the order of the file.
    wildcards: Vec<Branch>,
    any: Option<Branch>,
}

#[derive(Debug)]
pub struct Branch {
    /// As the file has it: empty for any value, or with `*` for any run of characters.
    pub value: String,
    pub share_threshold: bool,
    pub value_to_metric: bool,
    pub rule: Option<Rule>,
    pub children: Level,
}

#[derive(Debug)]
pub struct Rule {
    /// Its place among the domain's rules.
    pub index: usize,
    pub name: Name,
    pub replaces: Vec<Name>,
    /// `None` if unlimited.
    pub rate: Option<Rate>,
    pub shadow: bool,
    pub quota: bool,
    pub detailed_metric: bool,
    pub metadata: Map<String, Json>,
}

/// What listings show of a rule.
#[derive(Debug)]
pub struct Outline {
    pub rate: Option<Rate>,
    pub shadow: bool,
    pub quota: bool,
}

#[derive(Debug, Default)]
pub struct Descriptors {
    pub domain: Name,
    pub root: Level,
    /// Each rule's path, such as `database_users.method_*`.
    pub paths: Vec<Name>,
    /// In the same order.
    pub outlines: Vec<Outline>,
    /// For a calendar month, and then for one of each unit.
    counter_ids: [OnceLock<Digest>; 1 + Unit::ALL.len()],
    refusals_id: OnceLock<Digest>,
}

impl Descriptors {
    pub fn new(domain: Name) -> Self {
        Self {
            domain,
            ..Self::default()
        }
    }

    /// What the counters with a `window` of so many `unit`s are kept under.
    pub fn counter_id(&self, unit: Unit, window: Millis, is_calendar: bool) -> Digest {
        let domain = self.domain.as_bytes();
        let calendar = [is_calendar.into()];
        let id = || Digest::of_parts([b"descriptor", domain, &window.to_le_bytes(), &calendar]);
        match window == unit.length() {
            true => *self.counter_ids[if is_calendar { 0 } else { unit as usize }].get_or_init(id),
            false => id(),
        }
    }

    pub fn summary(&self) -> impl Iterator<Item = String> {
        self.paths
            .iter()
            .zip(&self.outlines)
            .map(|(path, outline)| match outline.rate {
                Some(rate) => format!("rule {path}: {rate}"),
                None => format!("rule {path}: unlimited"),
            })
    }

    pub fn refusals_id(&self) -> Digest {
        *self
            .refusals_id
            .get_or_init(|| Digest::of_parts(["refusals", &self.domain]))
    }
}

impl Level {
    /// The most specific entry: the value itself, the first wildcard that fits, the key alone.
    pub fn find(&self, key: &[u8], value: &[u8]) -> Option<&Branch> {
        let branches = self.keys.get(key)?;
        let wildcard = || {
            branches
                .wildcards
                .iter()
                .find(|branch| fits_wildcard(&branch.value, value))
        };
        branches
            .exact
            .get(value)
            .or_else(wildcard)
            .or(branches.any.as_ref())
    }

    /// False if the entry is already there.
    fn insert(&mut self, key: &str, branch: Branch) -> bool {
        let branches = self.keys.entry(key.as_bytes().into()).or_default();
        if branch.value.is_empty() {
            branches.any.replace(branch).is_none()
        } else if branch.value.contains('*') {
            let is_new = branches
                .wildcards
                .iter()
                .all(|known| known.value != branch.value);
            branches.wildcards.push(branch);
            is_new
        } else {
            branches
                .exact
                .insert(branch.value.as_bytes().into(), branch)
                .is_none()
        }
    }
}

fn fits_wildcard(pattern: &str, value: &[u8]) -> bool {
    let mut parts = pattern.split('*').map(str::as_bytes);
    let first = parts.next().unwrap_or_default();
    let last = parts.next_back().unwrap_or_default();
    let Some(middle) = value
        .strip_prefix(first)
        .and_then(|rest| rest.strip_suffix(last))
    else {
        return false;
    };
    let found_in_order = parts
        .filter(|part| !part.is_empty())
        .try_fold(middle, |rest, part| {
            let at = rest.windows(part.len()).position(|window| window == part)?;
            Some(&rest[at + part.len()..])
        });
    found_in_order.is_some()
}

/// Whether a file is in this format rather than Weir's own.
pub fn recognises(root: &Node) -> bool {
    let is_among = |key: &Node, known: &[&str]| {
        key.text()
            .is_some_and(|key| known.iter().any(|name| name.eq_ignore_ascii_case(key)))
    };
    let known = [ROOT_KEYS, DESCRIPTOR_KEYS, LIMIT_KEYS].concat();
    let keys = root.pairs().iter().map(|(key, _)| key);
    keys.clone().any(|key| is_among(key, &["descriptors"]))
        || keys.clone().all(|key| is_among(key, &known))
}

pub fn domain_of(root: &Node, diagnostics: &Diagnostics<'_>) -> Option<Name> {
    check_keys(root, ROOT_KEYS, diagnostics);
    match diagnostics.text(diagnostics.require(root, "domain", "my-api")?)? {
        "" => diagnostics.fail(root, "the domain is empty"),
        domain => Some(domain.into()),
    }
}

/// That service ignores a known key in the wrong place, so such files must still load.
fn check_keys(node: &Node, own: &[&str], diagnostics: &Diagnostics<'_>) {
    let mut known = own.to_vec();
    known.extend([ROOT_KEYS, DESCRIPTOR_KEYS, LIMIT_KEYS].concat());
    for (key, _) in diagnostics.entries(node) {
        if let Some(index) = diagnostics
            .one_of(key, "key", &known)
            .filter(|index| *index >= own.len())
        {
            diagnostics.warn(
                key.at,
                format!(
                    "`{}` has no effect here; check its indentation",
                    known[index]
                ),
            );
        }
    }
}

impl Descriptors {
    /// Adds one file's entries. No limit may be above `largest`.
    pub fn merge(&mut self, root: &Node, diagnostics: &Diagnostics<'_>, largest: i64) {
        let mut level = std::mem::take(&mut self.root);
        self.fill(&mut level, root, "", diagnostics, largest);
        self.root = level;
    }

    fn fill(
        &mut self,
        level: &mut Level,
        parent: &Node,
        prefix: &str,
        diagnostics: &Diagnostics<'_>,
        largest: i64,
    ) {
        for node in list(parent, "descriptors", diagnostics) {
            check_keys(node, DESCRIPTOR_KEYS, diagnostics);
            let text = |key| {
                node.get(key)
                    .and_then(|node| diagnostics.text(node))
                    .unwrap_or_default()
            };
            let key = text("key");
            let value = text("value");
            if key.is_empty() {
                diagnostics.error(node.at, "a descriptor needs a `key`");
            }
            let path = format!(
                "{prefix}{key}{}{value}",
                if value.is_empty() { "" } else { "_" }
            );
            let mut branch = Branch {
                value: value.into(),
                share_threshold: flag(node, diagnostics, "share_threshold"),
                value_to_metric: flag(node, diagnostics, "value_to_metric"),
                rule: node
                    .get("rate_limit")
                    .map(|limit| self.rule(node, limit, &path, diagnostics, largest)),
                children: Level::default(),
            };
            if branch.share_threshold && !value.contains('*') {
                diagnostics.error(node.at, "`share_threshold` needs a value with `*`");
            }
            self.fill(
                &mut branch.children,
                node,
                &format!("{path}."),
                diagnostics,
                largest,
            );
            if !level.insert(key, branch) {
                diagnostics.error(
                    node.at,
                    "this key and value are already defined at this depth",
                );
            }
        }
    }

    fn rule(
        &mut self,
        descriptor: &Node,
        node: &Node,
        path: &str,
        diagnostics: &Diagnostics<'_>,
        largest: i64,
    ) -> Rule {
        check_keys(node, LIMIT_KEYS, diagnostics);
        let name_of = |node: &Node| {
            Name::from(
                node.get("name")
                    .and_then(|name| diagnostics.text(name))
                    .unwrap_or_default(),
            )
        };
        let name = name_of(node);
        let replaced = |entry: &Node| {
            check_keys(entry, &["name"], diagnostics);
            let replaced = name_of(entry);
            if replaced.is_empty() || replaced == name {
                diagnostics.error(entry.at, "`replaces` needs the name of another limit");
            }
            replaced
        };
        let replaces = list(node, "replaces", diagnostics)
            .iter()
            .map(replaced)
            .collect();
        let requests = node
            .get("requests_per_unit")
            .and_then(|node| diagnostics.whole(&as_yaml_1_1(node), 0..=largest))
            .unwrap_or(0);
        let unit = if flag(node, diagnostics, "unlimited") {
            let is_unit = |text: &str| {
                Unit::ALL
                    .iter()
                    .any(|(name, _)| name.eq_ignore_ascii_case(text))
            };
            let unit = node
                .get("unit")
                .filter(|unit| unit.text().is_some_and(is_unit));
            unit.and_then(|unit| diagnostics.fail(unit, "an unlimited rule has no `unit`"))
        } else {
            diagnostics
                .require(node, "unit", "minute")
                .and_then(|unit| diagnostics.keyword(unit, "unit", &Unit::ALL))
        };
        let multiplier = node
            .get("unit_multiplier")
            .and_then(|node| diagnostics.whole(&as_yaml_1_1(node), 1..=u32::MAX.into()));
        let rate = unit.map(|unit| Rate {
            requests,
            unit,
            multiplier: multiplier.unwrap_or(1) as u32,
        });
        let [shadow, quota] =
            ["shadow_mode", "quota_mode"].map(|key| flag(descriptor, diagnostics, key));
        self.outlines.push(Outline {
            rate,
            shadow,
            quota,
        });
        self.paths.push(path.into());
        Rule {
            index: self.paths.len() - 1,
            name,
            replaces,
            rate,
            shadow,
            quota,
            detailed_metric: flag(descriptor, diagnostics, "detailed_metric"),
            metadata: fields(diagnostics.entries(descriptor.get("metadata"))),
        }
    }
}

/// That service reads YAML 1.1, in which `y` is true, `0x10` is 16 and `010` is 8.
fn as_yaml_1_1(node: &Node) -> Node {
    let text = node
        .text()
        .filter(|_| node.is_plain())
        .unwrap_or_default()
        .to_ascii_lowercase()
        .replace('_', "");
    let in_base = |(prefix, base)| i64::from_str_radix(text.strip_prefix(prefix)?, base).ok();
    let number = [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8)]
        .into_iter()
        .find_map(in_base);
    let meaning = match text.as_str() {
        "y" => Some("true".into()),
        "n" => Some("false".into()),
        _ => number.map(|number| number.to_string()),
    };
    meaning.map_or_else(
        || node.clone(),
        |meaning| Node {
            at: node.at,
            ..Node::plain(&meaning)
        },
    )
}

fn flag(node: &Node, diagnostics: &Diagnostics<'_>, key: &str) -> bool {
    node.get(key)
        .and_then(|value| diagnostics.boolean(&as_yaml_1_1(value)))
        .unwrap_or(false)
}

fn list<'n>(parent: &'n Node, key: &str, diagnostics: &Diagnostics<'_>) -> &'n [Node] {
    match parent.get(key) {
        Some(Node {
            content: Content::List(items),
            ..
        }) => items,
        Some(other) => diagnostics
            .fail(
                other,
                format!("`{key}` is a list; start each entry with `- `"),
            )
            .unwrap_or(&[]),
        None => &[],
    }
}

fn fields<'n>(pairs: impl IntoIterator<Item = (&'n Node, &'n Node)>) -> Map<String, Json> {
    pairs
        .into_iter()
        .map(|(key, value)| (key.text().unwrap_or_default().into(), json(value)))
        .collect()
}

fn json(node: &Node) -> Json {
    match &node.content {
        Content::Null => Json::Null,
        Content::List(items) => items.iter().map(json).collect(),
        Content::Map(pairs) => fields(pairs.iter().map(|(key, value)| (key, value))).into(),
        Content::Scalar { text, .. } if !node.is_plain() => (**text).into(),
        Content::Scalar { text, .. } => match (Ratio::parse(text.as_bytes()), parse_flag(text)) {
            (Some(_), _) => text
                .replace('_', "")
                .parse::<f64>()
                .map_or(Json::Null, Json::from),
            (_, Some(flag)) => flag.into(),
            _ => (**text).into(),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::fits_wildcard;

    #[test]
    fn wildcards_stand_anywhere() {
        for (pattern, value, fits) in [
            ("a*", "a", true),
            ("*z", "xyz", true),
            ("a*b*c", "a-b-b-c", true),
            ("a**c", "ac", true),
            ("ab*ba", "aba", false),
            ("a*b*c", "a-c-b", false),
            ("a*b*b", "a-b", false),
        ] {
            assert_eq!(
                fits_wildcard(pattern, value.as_bytes()),
                fits,
                "{pattern} {value}"
            );
        }
    }
}
