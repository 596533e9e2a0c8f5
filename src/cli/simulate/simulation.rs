//! Plays each line of a trace through one policy or two, and says what came of it.

use std::collections::HashSet;
use std::path::Path;

use indicatif::ProgressBar;
use serde_json::{Value as Json, json};

use super::expect::mismatches;
use super::input::Line;
use super::replay::Replayer;
use super::summary::Summary;
use super::trace::{self, Step};
use crate::engine::Decision;
use crate::limiter::Limiter;
use crate::telemetry::Outcome;

/// Only this many different warnings are shown.
const MOST_WARNINGS: usize = 20;

/// One policy's way through the trace.
struct Run {
    replayer: Replayer,
    summary: Summary,
}

impl Run {
    fn new(limiter: Limiter) -> Self {
        Self {
            replayer: Replayer::new(limiter),
            summary: Summary::default(),
        }
    }

    async fn play(&mut self, step: &Step) -> Decision {
        let replayed = self.replayer.play(step).await;
        self.summary.add(step, &replayed);
        replayed.decision
    }
}

/// A trace that is being played. Its mistakes and warnings go to standard error as they are found.
pub struct Simulation<'a> {
    trace: &'a Path,
    policy: Run,
    /// The policy of `--compare`. Expectations are not checked against it.
    compared: Option<Run>,
    /// Hidden while a message is written, which it would otherwise draw over.
    progress: ProgressBar,
    /// False if only the summary is wanted.
    prints_lines: bool,
    /// The warnings that have been shown. Each is shown only once.
    warned: HashSet<String>,
    /// The lines so far that were not blank.
    lines: u64,
    /// The requests whose status or cost differs between the two policies.
    differences: u64,
    has_failed: bool,
}

impl<'a> Simulation<'a> {
    pub fn new(
        trace: &'a Path,
        policy: Limiter,
        compared: Option<Limiter>,
        progress: ProgressBar,
        prints_lines: bool,
    ) -> Self {
        Self {
            trace,
            policy: Run::new(policy),
            compared: compared.map(Run::new),
            progress,
            prints_lines,
            warned: HashSet::new(),
            lines: 0,
            differences: 0,
            has_failed: false,
        }
    }

    /// Whether every line so far was blank.
    pub fn is_empty(&self) -> bool {
        self.lines == 0
    }

    /// Whether a line had a mistake, or an expectation that was not met.
    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    /// Plays one line, and returns what to print for it, if anything.
    pub async fn take(&mut self, line: Line<'_>) -> Option<String> {
        let played = match line.text {
            Ok("") => return None,
            Ok(text) => self.play(line.number, text).await,
            Err(mistake) => Err(mistake),
        };
        self.lines += 1;
        let printed = match played {
            Ok(printed) => printed,
            Err(mistake) => {
                self.fail(line.number, &mistake);
                Some(json!({ "error": mistake }).to_string())
            }
        };
        if self.prints_lines { printed } else { None }
    }

    async fn play(&mut self, number: u64, text: &str) -> Result<Option<String>, String> {
        let Some(step) = trace::parse(text)? else {
            let warning = "the recording lost events here, so the replay counts too little";
            self.warn(number, warning.into());
            return Ok(None);
        };
        let decision = self.policy.play(&step).await;
        // Played before the checks, which can fail, so that both policies see the same requests.
        let compared = match &mut self.compared {
            Some(run) => Some(run.play(&step).await),
            None => None,
        };
        for warning in self.policy.replayer.unknown_names(&step) {
            self.warn(number, warning);
        }
        for mismatch in mismatches(&step, &decision)? {
            self.fail(number, &mismatch);
        }

        let Some(compared) = compared else {
            // A long trace would spend much of its time on lines that nobody sees.
            return Ok(self.prints_lines.then(|| describe(&decision)));
        };
        if decision.status == compared.status && decision.cost == compared.cost {
            return Ok(None);
        }
        self.differences += 1;
        Ok(Some(format!(
            r#"{{"line":{number},"policy":{},"compare":{}}}"#,
            describe(&decision),
            describe(&compared)
        )))
    }

    fn fail(&mut self, number: u64, message: &str) {
        self.has_failed = true;
        self.show(number, message);
    }

    fn warn(&mut self, number: u64, message: String) {
        if self.warned.len() < MOST_WARNINGS && !self.warned.contains(&message) {
            self.show(number, &format!("warning: {message}"));
            self.warned.insert(message);
        }
    }

    fn show(&self, number: u64, message: &str) {
        let trace = self.trace.display();
        self.progress
            .suspend(|| eprintln!("{trace}:{number}: {message}"));
    }

    /// What `--summary` prints.
    pub fn summary(&self) -> String {
        let policy = &self.policy.summary;
        let Some(compared) = &self.compared else {
            return policy.to_string();
        };
        format!(
            "--policy: {policy}\n\n--compare: {}\n\n{} requests differ in status or cost",
            compared.summary, self.differences
        )
    }
}

/// A decision as a line of JSON. It is put together by hand, so that the cost keeps all its digits.
fn describe(decision: &Decision) -> String {
    let headers: Json = decision
        .headers()
        .into_iter()
        .map(|(name, value)| (name.to_lowercase(), value))
        .collect();
    let mut line = format!(
        r#"{{"allowed":{},"status":{},"cost":{},"headers":{headers}"#,
        decision.is_allowed(),
        decision.status,
        decision.cost()
    );
    add_text(&mut line, "route", decision.route.as_str());
    add_text(&mut line, "code", &decision.code);
    add_text(&mut line, "limit", &decision.limit);
    if !decision.body.is_empty() {
        line += &format!(r#","body":{}"#, decision.body);
    }
    if decision.outcome == Outcome::Shadow {
        line += r#","shadow":true"#;
    }
    line + "}"
}

/// Adds a field to the open JSON object in `line`, unless its `text` is empty.
fn add_text(line: &mut String, name: &str, text: &str) {
    if !text.is_empty() {
        *line += &format!(r#","{name}":{}"#, Json::from(text));
    }
}
