//! `weir simulate`.

pub mod replay;
mod summary;
pub mod trace;

use std::collections::HashSet;
use std::io::{BufRead, IsTerminal, Read, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressStyle};

use crate::Clock;
use crate::cli::check;
use crate::cli::exit::{Exit, Failure};
use crate::limiter::{Limiter, LoadOptions, Options};
use crate::ratelimit::RatelimitOptions;
use replay::Replayer;
use summary::Summary;

const LONGEST_LINE: u64 = 1 << 20;
/// A file of this many bytes gets a progress bar.
const LONG_FILE: u64 = 4 << 20;
const MOST_WARNINGS: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    /// A policy file or folder; repeatable
    #[arg(long, required = true, value_name = "PATH")]
    policy: Vec<PathBuf>,
    /// JSON Lines, or `-` for standard input
    trace: PathBuf,
    /// Print who would be refused and by which limit, in place of a line for each request
    #[arg(long)]
    summary: bool,
    /// Also run this policy, and print only the requests whose status or cost differs
    #[arg(long, value_name = "PATH")]
    compare: Vec<PathBuf>,
    /// As for `weir serve`
    #[arg(long)]
    merge_domains: bool,
    /// As for `weir serve`
    #[arg(long)]
    all_or_nothing: bool,
    /// As for `weir serve`
    #[arg(long)]
    stop_increment: bool,
    /// As for `weir serve`
    #[arg(long)]
    calendar_months: bool,
}

struct Simulation<'a> {
    args: &'a Args,
    /// The policy, and any that it is compared with.
    runs: Vec<(Replayer, Summary)>,
    progress: ProgressBar,
    warned: HashSet<String>,
    /// Not counting blank ones.
    lines: u64,
    differences: u64,
    failures: u64,
}

impl Args {
    fn replayer(&self, paths: &[PathBuf]) -> Result<(Replayer, Summary), Failure> {
        let policies = check::load(
            paths,
            LoadOptions {
                merge_domains: self.merge_domains,
                ..LoadOptions::default()
            },
        )?;
        let ratelimit = RatelimitOptions {
            all_or_nothing: self.all_or_nothing,
            stop_increment: self.stop_increment,
            calendar_months: self.calendar_months,
            ..Default::default()
        };
        let limiter = Limiter::open(
            policies,
            Clock::manual(0),
            Options {
                ratelimit,
                ..Options::default()
            },
        )?;
        Ok((Replayer::new(limiter), Summary::default()))
    }

    fn open(&self) -> std::io::Result<(impl BufRead, ProgressBar)> {
        if self.trace.as_os_str() == "-" {
            return Ok((
                crate::text::decoder(Box::new(std::io::stdin()) as Box<dyn Read>)?,
                ProgressBar::hidden(),
            ));
        }
        let file = std::fs::File::open(&self.trace)?;
        // Lines scrolling by on the same terminal would tear the bar.
        let progress = match file.metadata()?.len() {
            length @ LONG_FILE.. if self.summary || !std::io::stdout().is_terminal() => {
                ProgressBar::new(length)
            }
            _ => ProgressBar::hidden(),
        };
        progress.set_style(
            ProgressStyle::with_template("{wide_bar} {percent}% {eta} left")
                .map_err(std::io::Error::other)?,
        );
        Ok((
            crate::text::decoder(Box::new(progress.wrap_read(file)) as Box<dyn Read>)?,
            progress,
        ))
    }
}

pub async fn run(args: &Args) -> Exit {
    let runs = [&args.policy, &args.compare]
        .into_iter()
        .filter(|paths| !paths.is_empty())
        .map(|paths| args.replayer(paths));
    let runs = runs.collect::<Result<_, _>>()?;
    let named = |error| format!("{}: {error}", args.trace.display());
    let (mut input, progress) = args.open().map_err(named)?;
    let mut simulation = Simulation {
        args,
        runs,
        progress,
        warned: HashSet::new(),
        lines: 0,
        differences: 0,
        failures: 0,
    };
    let mut out = std::io::BufWriter::new(std::io::stdout());
    let mut line = Vec::new();
    for number in 1.. {
        line.clear();
        if input
            .by_ref()
            .take(LONGEST_LINE)
            .read_until(b'\n', &mut line)
            .map_err(named)?
            == 0
        {
            break;
        }
        let text = match str::from_utf8(&line) {
            _ if line.len() as u64 == LONGEST_LINE && !line.ends_with(b"\n") => {
                input.skip_until(b'\n').map_err(named)?;
                Err(format!("the line is longer than {LONGEST_LINE} bytes"))
            }
            // Files joined with `cat` have a byte-order mark in the middle.
            Ok(text) => Ok(text.trim_start_matches('\u{feff}').trim()),
            Err(_) => Err("the line is not UTF-8 or UTF-16; save the file as UTF-8".into()),
        };
        if let Some(printed) = simulation
            .line(number, text)
            .await
            .filter(|_| !args.summary)
        {
            writeln!(out, "{printed}")?;
            if args.trace.as_os_str() == "-" {
                out.flush()?;
            }
        }
    }
    simulation.progress.finish_and_clear();
    if simulation.lines == 0 {
        return Err(format!("{}: the trace is empty", args.trace.display()).into());
    }
    if args.summary {
        writeln!(out, "{}", simulation.summary())?;
    }
    out.flush()?;
    Ok(if simulation.failures == 0 {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

impl Simulation<'_> {
    /// What to print for one line, if anything.
    async fn line(&mut self, number: u64, text: Result<&str, String>) -> Option<String> {
        let played = match text {
            Ok("") => return None,
            Ok(text) => self.play(number, text).await,
            Err(mistake) => Err(mistake),
        };
        self.lines += 1;
        played.unwrap_or_else(|mistake| {
            self.fail(number, &mistake);
            Some(serde_json::json!({ "error": mistake }).to_string())
        })
    }

    async fn play(&mut self, number: u64, text: &str) -> Result<Option<String>, String> {
        let Some(step) = trace::parse(text)? else {
            self.warn(
                number,
                "the recording lost events here, so the replay counts too little".into(),
            );
            return Ok(None);
        };
        let mut decisions = Vec::new();
        for (replayer, summary) in &mut self.runs {
            let replayed = replayer.play(&step).await;
            summary.add(&step, &replayed);
            decisions.push(replayed.decision);
        }
        self.runs[0]
            .0
            .unknown_names(&step)
            .into_iter()
            .for_each(|warning| self.warn(number, warning));
        replay::mismatches(&step, &decisions[0])?
            .iter()
            .for_each(|mismatch| self.fail(number, mismatch));
        Ok(match &decisions[..] {
            [first, second] if (first.status, first.cost) == (second.status, second.cost) => None,
            [first, second] => {
                self.differences += 1;
                Some(format!(
                    r#"{{"line":{number},"policy":{},"compare":{}}}"#,
                    replay::describe(first),
                    replay::describe(second)
                ))
            }
            _ => (!self.args.summary).then(|| replay::describe(&decisions[0])),
        })
    }

    fn fail(&mut self, number: u64, message: &str) {
        self.failures += 1;
        self.progress
            .suspend(|| eprintln!("{}:{number}: {message}", self.args.trace.display()));
    }

    fn warn(&mut self, number: u64, message: String) {
        if self.warned.len() < MOST_WARNINGS && self.warned.insert(message.clone()) {
            self.progress.suspend(|| {
                eprintln!("{}:{number}: warning: {message}", self.args.trace.display())
            });
        }
    }

    fn summary(&self) -> String {
        match &self.runs[..] {
            [(_, first), (_, second)] => {
                format!(
                    "--policy: {first}\n\n--compare: {second}\n\n{} requests differ in status or cost",
                    self.differences
                )
            }
            runs => runs
                .iter()
                .map(|(_, summary)| summary.to_string())
                .collect(),
        }
    }
}
