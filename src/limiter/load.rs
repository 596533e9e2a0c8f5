//! Compiles policy files into one set, all or nothing.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

pub use super::rules::Rules;
use crate::counters::NamedPeriod;
use crate::digest::Digest;
use crate::limit::{LARGEST_LIMIT, LimitPeriod};
use crate::policy::file::diagnostics::{Diagnostic, Diagnostics, PolicyError};
use crate::policy::file::loading::{SourceFile, read_sources};
use crate::policy::file::yaml;
use crate::policy::file::yaml::{Document, Node};
use crate::policy::{LimitKind, Name, Policy, compile};
use crate::ratelimit::file;
use crate::ratelimit::file::Descriptors;

/// This many values of a `descriptors` file count as one part toward the bound on a load. A rule of
/// a dozen values compiles to about as much as three parts of a policy.
const DESCRIPTOR_VALUES_IN_A_PART: usize = 4;

/// Which files are read, and what they may have.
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

/// One domain's rules, and where they came from.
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

    /// Reads and compiles the files and folders at `paths`.
    pub(crate) fn load(paths: &[PathBuf], options: LoadOptions) -> Result<Self, PolicyError> {
        Self::compile(&read_sources(paths, options.every_file)?, options)
    }

    /// Fails with the mistakes and warnings of all the files, if any has a mistake.
    pub(crate) fn compile(
        sources: &[SourceFile],
        options: LoadOptions,
    ) -> Result<Self, PolicyError> {
        let mut domains = BTreeMap::new();
        let mut found = Vec::new();
        // One count for all the files, since it bounds the memory of the whole load.
        let parts = Cell::new(0);
        for source in sources {
            let diagnostics = Diagnostics::new(&source.name, &source.text, &parts);
            if diagnostics.has_given_up() {
                break;
            }
            add_file(&mut domains, source, &diagnostics, options);
            found.extend(diagnostics.finish());
        }
        if found.iter().any(|diagnostic| !diagnostic.is_warning) {
            return Err(PolicyError(found));
        }
        Ok(Self {
            domains,
            warnings: found,
        })
    }
}

/// Compiles each YAML document of `source` into `domains`.
fn add_file(
    domains: &mut BTreeMap<Name, Domain>,
    source: &SourceFile,
    diagnostics: &Diagnostics<'_>,
    options: LoadOptions,
) {
    let documents = match yaml::parse(&source.text) {
        Ok(documents) => documents,
        Err((at, message)) => {
            let hint = syntax_hint(diagnostics.line(at));
            diagnostics.error(at, format!("{message}{hint}"));
            return;
        }
    };
    let fingerprint = Digest::of(source.text.as_bytes()).fingerprint();
    let mut in_this_file = BTreeSet::new();
    for document in &documents {
        let Some(rules) = compile_document(document, diagnostics, options) else {
            continue;
        };
        let name = rules.domain().clone();
        if let Some(known) = domains.get(&name) {
            // Only descriptors can be joined. Those of one file always are.
            let can_merge = rules.is_ratelimit() && known.rules.is_ratelimit();
            let may_merge = options.merge_domains || in_this_file.contains(&name);
            if !(can_merge && may_merge) {
                refuse_duplicate(&document.root, known, can_merge, diagnostics);
                continue;
            }
        }
        let domain = domains.entry(name.clone()).or_insert(Domain {
            rules,
            files: Vec::new(),
        });
        if in_this_file.insert(name) {
            domain
                .files
                .push((source.name.clone(), fingerprint.clone()));
        }
        if let Rules::Ratelimit(descriptors) = &mut domain.rules {
            file::add_rules(descriptors, &document.root, diagnostics);
        }
    }
}

/// Compiles a policy whole. Of a `descriptors` file it reads only the domain, since the rules may
/// have to join those of an earlier document.
fn compile_document(
    document: &Document,
    diagnostics: &Diagnostics<'_>,
    options: LoadOptions,
) -> Option<Rules> {
    let root = &document.root;
    let is_ratelimit = file::recognises(root);
    let parts = if is_ratelimit {
        document.parts.div_ceil(DESCRIPTOR_VALUES_IN_A_PART)
    } else {
        document.parts
    };
    diagnostics.add_parts(root.at, parts)?;
    if !root.is_map() {
        return diagnostics.fail(root, "expected a policy, starting with `domain: NAME`");
    }
    // envoyproxy/ratelimit ignores a repeated key, so its files must still load with one.
    for (at, message) in &document.oddities {
        if is_ratelimit {
            diagnostics.warn(*at, message);
        } else {
            diagnostics.error(*at, message);
        }
    }
    if is_ratelimit {
        let domain = file::domain_of(root, diagnostics)?;
        Some(Rules::Ratelimit(Descriptors::new(domain).into()))
    } else {
        let policy = compile::compile(root, diagnostics, options.largest)?;
        Some(Rules::Policy(policy.into()))
    }
}

/// Records the mistake of defining the domain `known` again, in the document at `root`.
fn refuse_duplicate(root: &Node, known: &Domain, can_merge: bool, diagnostics: &Diagnostics<'_>) {
    let hint = if can_merge {
        "; --merge-domains joins such files"
    } else {
        ""
    };
    if let Some(node) = root.get("domain")
        && let Some((first_file, _)) = known.files.first()
    {
        let message = format!("{first_file} already defines this domain{hint}");
        diagnostics.error(node.at, message);
    }
}

/// A hint for a line that is not YAML, by the usual ways in which that comes about.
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
