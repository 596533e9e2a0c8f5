//! The audit: whatever happens, Weir bills what was delivered, or says that it has estimated.
//!
//! A run draws its exchanges and its faults from a seed, and plays them through a real Envoy. Each
//! exchange has a key of its own. At the end, that key's counter, report and records must show a
//! charge that the plan allows for what the client and the back end have noted.
//!
//! | step | files |
//! |---|---|
//! | draw | `dice`, `plans`, `prices`, `script`, `wire`, `encoding` |
//! | play | `run`, `deployment`, `faults`, `exchange`, `client`, `back_end` |
//! | compare | `account`, `books`, `findings` |
//!
//! CONTRIBUTING.md says how to replay a seed and how to add to the audit.

mod account;
mod back_end;
mod books;
mod client;
mod deployment;
mod dice;
mod encoding;
mod exchange;
mod faults;
mod findings;
mod plans;
mod prices;
mod run;
mod script;
mod wire;

use std::ops::RangeInclusive;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use weir::Clock;

use account::Entry;
use deployment::{Setup, Store, Unreachable};
use dice::Dice;
use faults::{Fault, Round};
use plans::{CREDITS, HEADERS, HEADERS_AFTER_SETTLING, LLM, Plan};
use prices::Mark;
use run::Run;
use script::Script;

/// How many exchanges of a round are over before its fault, are open, and are untimely.
const EARLIER: usize = 60;
const OPEN: usize = 16;
const UNTIMELY: usize = 8;

#[test]
fn credits_in_a_data_folder() {
    audit(&CREDITS, Store::Folder, Unreachable::Deny);
}

#[test]
fn credits_on_redis() {
    audit(&CREDITS, Store::Redis, Unreachable::AsShipped);
}

#[test]
fn llm_in_a_data_folder() {
    audit(&LLM, Store::Folder, Unreachable::AsShipped);
}

#[test]
fn llm_on_redis() {
    audit(&LLM, Store::Redis, Unreachable::Deny);
}

#[test]
fn headers_in_a_data_folder() {
    audit(&HEADERS, Store::Folder, Unreachable::Deny);
}

#[test]
fn headers_on_redis() {
    audit(&HEADERS, Store::Redis, Unreachable::AsShipped);
}

#[test]
fn headers_after_settling_in_a_data_folder() {
    audit(
        &HEADERS_AFTER_SETTLING,
        Store::Folder,
        Unreachable::AsShipped,
    );
}

#[test]
fn headers_after_settling_on_redis() {
    audit(&HEADERS_AFTER_SETTLING, Store::Redis, Unreachable::Deny);
}

fn audit(plan: &'static Plan, store: Store, unreachable: Unreachable) {
    let setup = Setup {
        plan,
        store,
        unreachable,
    };
    for seed in seeds() {
        // This shows with any failure, also one of a process that does not start.
        println!("AUDIT_SEEDS={seed}");
        audit_seed(setup, seed);
    }
}

fn audit_seed(setup: Setup, seed: u64) {
    let first_month = month();
    let rounds = draw(setup, seed);
    let mut run = Run::start(setup);
    for round in rounds {
        round.play(&mut run);
    }
    let findings = run.close();
    // The plans' counters have started again, so they cannot be held against the ledger.
    if month() != first_month {
        drop(run);
        return audit_seed(setup, seed);
    }
    assert!(
        findings.is_empty(),
        "with AUDIT_SEEDS={seed}, among {} exchanges:\n{}",
        run.account.len(),
        findings.summary(),
    );
    assert_is_strict(&run.account);
}

/// The present month in UTC.
fn month() -> i8 {
    let now = Timestamp::from_millisecond(Clock::system().now()).unwrap();
    TimeZone::UTC.to_datetime(now).month()
}

/// The seed or the range in `AUDIT_SEEDS`, such as `7` or `1-20`.
fn seeds() -> RangeInclusive<u64> {
    let text = std::env::var("AUDIT_SEEDS").unwrap_or("1".into());
    let (first, last) = text.split_once('-').unwrap_or((&text, &text));
    let parse = |seed: &str| seed.parse().expect("AUDIT_SEEDS is like 7 or 1-20");
    parse(first)..=parse(last)
}

/// Draws a whole run before any of it is played, so that no timing can change what a seed means.
fn draw(setup: Setup, seed: u64) -> Vec<Round> {
    // The same plan gets other exchanges on each store.
    let mut dice = Dice::new(seed << 8 | setup.store as u64);
    let faults = Fault::all_for(setup);
    let mut rounds = Vec::new();
    for number in 0..faults.len() {
        let fault = dice.pick("fault", &faults);
        dice.take_recent();
        let victim = dice.number(0..=1);
        let mut scripts = |group: &str, count: usize| {
            let mut scripts = Vec::new();
            for index in 0..count {
                let key = format!("{number}-{fault:?}-{group}-{index}");
                let call = (setup.plan.draw)(&mut dice, &key);
                scripts.push(Script::draw(&mut dice, key, call, group == "open"));
            }
            scripts
        };
        rounds.push(Round {
            fault,
            victim,
            earlier: scripts("earlier", EARLIER),
            open: scripts("open", OPEN),
            untimely: scripts("untimely", UNTIMELY),
        });
    }
    let missing = dice.never_picked();
    assert!(missing.is_empty(), "the draw lacks {missing:?}");
    rounds
}

/// Fails if the account left so much open that marking everything, or nothing, could have passed.
fn assert_is_strict(account: &[Entry]) {
    let must_be = |mark| {
        let is_bound = |entry: &&Entry| entry.dues().iter().all(|due| due.mark == mark);
        account.iter().filter(is_bound).count()
    };
    let exact = must_be(Mark::Exact);
    let estimated = must_be(Mark::Estimated);
    let all = account.len();
    println!("of {all} exchanges, {exact} had to be exact and {estimated} had to be estimated");
    assert!(exact >= all / 3 && estimated >= all / 12);
}
