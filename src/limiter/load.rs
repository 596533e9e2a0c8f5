//! Compiles policy files into one set, all or nothing.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use crate::counters::NamedPeriod;
use crate::digest::Digest;
use crate::limit::{DAY, LARGEST_LIMIT, LimitPeriod};
use crate::policy::source::diagnostics::{Diagnostic, Diagnostics, PolicyError};
use crate::policy::source::files::{SourceFile, read_sources};
use crate::policy::source::yaml;
use crate::policy::source::yaml::{Document, Node};
use crate::policy::{LimitKind, Name, Policy, compile};
use crate::ratelimit::file;
use crate::ratelimit::file::Descriptors;

#[derive(Clone, Copy, Debug)]
pub struct LoadOptions {
    /// The largest limit with fractions that the store counts exactly.
    pub largest: i64,
    /// Let several `descriptors` files share a domain.
    pub merge_domains: bool,
    /// Read every file under a folder, whatever its name, and accept an empty one.
    pub every_file: bool,
}

impl Default for LoadOptions {
    fn default() -> Self {
        Self {
            largest: LARGEST_LIMIT,
            merge_domains: false,
            every_file: false,
        }
    }
}

#[derive(Debug)]
pub enum Rules {
    Policy(Box<Policy>),
    Ratelimit(Box<Descriptors>),
}

impl Rules {
    /// A rule of a `descriptors` file counts as a route.
    pub fn route_names(&self) -> Vec<Name> {
        match self {
            Self::Policy(policy) => policy
                .routes
                .iter()
                .map(|route| route.name.clone())
                .collect(),
            Self::Ratelimit(rules) => rules.paths.clone(),
        }
    }

    /// A rule of a `descriptors` file counts as a limit too.
    pub fn limit_names(&self) -> Vec<Name> {
        match self {
            Self::Policy(policy) => policy
                .limits
                .iter()
                .map(|limit| limit.name.clone())
                .collect(),
            Self::Ratelimit(rules) => rules.paths.clone(),
        }
    }

    /// Whether some limit counts over a day or more, so that a restart would be felt.
    pub fn has_long_limits(&self) -> bool {
        match self {
            Self::Policy(policy) => policy.limits.iter().any(|limit| match limit.kind {
                LimitKind::Hold { lapse, .. } => lapse >= DAY,
                LimitKind::Ban { memory, .. } => memory >= DAY,
                _ => limit.window.is_none_or(|window| window >= DAY),
            }),
            Self::Ratelimit(rules) => rules
                .outlines
                .iter()
                .filter_map(|outline| outline.rate)
                .any(|rate| rate.window() >= DAY),
        }
    }
}

/// The periods of the policy's buckets and sliding windows.
pub fn periods_of(policy: &Policy) -> Vec<NamedPeriod> {
    let mut periods = Vec::new();
    for limit in &policy.limits {
        let period = match limit.kind {
            LimitKind::Bucket { period, .. } => LimitPeriod {
                is_bucket: true,
                length: period.into(),
            },
            LimitKind::Sliding { window } => LimitPeriod {
                is_bucket: false,
                length: window,
            },
            _ => continue,
        };
        periods.push(NamedPeriod {
            limit: limit.id,
            period,
        });
    }
    periods
}

#[derive(Debug)]
pub struct Domain {
    pub rules: Rules,
    /// Each file's name and the digest of its text.
    pub files: Vec<(String, String)>,
}

/// Compiled policies, one for each domain.
#[derive(Debug, Default)]
pub struct Policies {
    pub(crate) domains: BTreeMap<Name, Domain>,
    pub(crate) warnings: Vec<Diagnostic>,
}

impl Policies {
    /// Compiles one policy file's text.
    pub fn parse(text: &str) -> Result<Self, PolicyError> {
        Self::compile(
            &[SourceFile {
                name: "policy".into(),
                text: text.into(),
            }],
            LoadOptions::default(),
        )
    }

    pub(crate) fn load(paths: &[PathBuf], options: LoadOptions) -> Result<Self, PolicyError> {
        Self::compile(&read_sources(paths, options.every_file)?, options)
    }

    pub(crate) fn compile(
        sources: &[SourceFile],
        options: LoadOptions,
    ) -> Result<Self, PolicyError> {
        let mut policies = Self::default();
        let parts = Cell::new(0);
        for source in sources {
            let diagnostics = Diagnostics::new(&source.name, &source.text, &parts);
            if diagnostics.has_given_up() {
                break;
            }
            policies.add_file(source, &diagnostics, options);
            policies.warnings.extend(diagnostics.finish());
        }
        match policies
            .warnings
            .iter()
            .all(|diagnostic| diagnostic.is_warning)
        {
            true => Ok(policies),
            false => Err(PolicyError(policies.warnings)),
        }
    }

    fn add_file(
        &mut self,
        source: &SourceFile,
        diagnostics: &Diagnostics<'_>,
        options: LoadOptions,
    ) {
        let file = (
            source.name.clone(),
            Digest::of(source.text.as_bytes()).fingerprint(),
        );
        match yaml::parse(&source.text) {
            Ok(documents) => {
                let mut own = BTreeSet::new();
                for document in documents {
                    self.add(document, (&file, &mut own), diagnostics, options);
                }
            }
            Err((at, message)) => diagnostics.error(
                at,
                format!("{message}{}", syntax_hint(diagnostics.line(at))),
            ),
        }
    }

    /// `own` has the domains of the file's earlier documents.
    fn add(
        &mut self,
        document: Document,
        (file, own): (&(String, String), &mut BTreeSet<Name>),
        diagnostics: &Diagnostics<'_>,
        options: LoadOptions,
    ) -> Option<()> {
        let root = &document.root;
        let is_ratelimit = file::recognises(root);
        // A rule of a dozen values compiles to about as much as three parts of a policy.
        diagnostics.add_parts(
            root.at,
            if is_ratelimit {
                document.parts.div_ceil(4)
            } else {
                document.parts
            },
        )?;
        if !root.is_map() {
            return diagnostics.fail(root, "expected a policy, starting with `domain: NAME`");
        }
        for (at, message) in document.oddities {
            if is_ratelimit {
                diagnostics.warn(at, message)
            } else {
                diagnostics.error(at, message)
            }
        }
        let (name, rules) = if is_ratelimit {
            let domain = file::domain_of(root, diagnostics)?;
            (
                domain.clone(),
                Rules::Ratelimit(Descriptors::new(domain).into()),
            )
        } else {
            let policy = compile::compile(root, diagnostics, options.largest)?;
            (policy.domain.clone(), Rules::Policy(policy.into()))
        };
        if let Some(known) = self.domains.get(&name) {
            let can_merge = is_ratelimit && matches!(known.rules, Rules::Ratelimit(_));
            if !(can_merge && (options.merge_domains || own.contains(&name))) {
                return duplicate(root, known, can_merge, diagnostics);
            }
        }
        let is_first = own.insert(name.clone());
        let domain = self.domains.entry(name).or_insert(Domain {
            rules,
            files: Vec::new(),
        });
        domain.files.extend(is_first.then(|| file.clone()));
        if let Rules::Ratelimit(descriptors) = &mut domain.rules {
            descriptors.merge(root, diagnostics, LARGEST_LIMIT);
        }
        Some(())
    }
}

fn duplicate(
    root: &Node,
    known: &Domain,
    can_merge: bool,
    diagnostics: &Diagnostics<'_>,
) -> Option<()> {
    let hint = if can_merge {
        "; --merge-domains joins such files"
    } else {
        ""
    };
    diagnostics.fail(
        root.get("domain")?,
        format!(
            "{} already defines this domain{hint}",
            known.files.first()?.0
        ),
    )
}

/// The usual ways in which a policy's line is not YAML.
fn syntax_hint(line: &str) -> &'static str {
    if line.starts_with('\t') {
        "; indent with spaces, not tabs"
    } else if line.contains(['\u{a0}', '\u{2018}', '\u{201c}']) {
        "; the line has a no-break space or curly quotes"
    } else if line.contains(" ? ") && line.contains(" : ") {
        "; an expression with `? :` needs quotes"
    } else if line.contains(": !") || line.contains("${") || line.contains("/{") {
        "; quote a value that starts with `!`, or that has { } inside YAML's own { } or [ ]"
    } else {
        "; check the indentation and brackets"
    }
}

/// Longer lists are cut.
const MOST_LINES: usize = 1000;

impl Rules {
    /// What was compiled, for people to read.
    pub fn summary(&self) -> Vec<String> {
        let mut lines: Vec<String> = match self {
            Self::Policy(policy) => policy.summary().take(MOST_LINES + 1).collect(),
            Self::Ratelimit(rules) => rules.summary().take(MOST_LINES + 1).collect(),
        };
        if let Some(last) = lines.get_mut(MOST_LINES) {
            *last = "...".into();
        }
        lines
    }
}
