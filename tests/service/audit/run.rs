//! One run of the audit: a deployment, the traffic through it, and the account of that traffic.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::account::{Entry, Exposure};
use super::back_end::BackEnd;
use super::books::{Ledger, counter};
use super::deployment::{Deployment, Setup};
use super::exchange::{Exchange, at_once};
use super::findings::{Charged, Findings};
use super::prices::decimal;
use super::script::Script;

/// How long to wait for what should take a second or two.
const PATIENCE: Duration = Duration::from_secs(20);
const POLL_PAUSE: Duration = Duration::from_millis(100);

/// A run that is under way.
pub struct Run {
    pub deployment: Deployment,
    pub account: Vec<Entry>,
    back_end: BackEnd,
    /// How many of the account's entries [`Self::await_records`] has waited for.
    awaited: usize,
}

impl Run {
    pub fn start(setup: Setup) -> Self {
        let back_end = BackEnd::start();
        Self {
            deployment: Deployment::start(setup, &back_end.address),
            account: Vec::new(),
            back_end,
            awaited: 0,
        }
    }

    /// Plays all of `scripts` at once, up to their pauses.
    pub fn begin(&self, scripts: Vec<Script>) -> Vec<Exchange> {
        let address = &self.deployment.envoy.address;
        let back_end = &self.back_end;
        at_once(scripts, |script| {
            Exchange::begin(address, back_end, Arc::new(script))
        })
    }

    /// Plays the rest of `exchanges` at once, and enters them in the account.
    pub fn finish(&mut self, exchanges: Vec<Exchange>, exposure: Exposure) {
        let entries = at_once(exchanges, |exchange| exchange.finish(exposure));
        self.account.extend(entries);
    }

    /// Plays all of `scripts` at once, from start to end.
    pub fn play(&mut self, scripts: Vec<Script>, exposure: Exposure) {
        let exchanges = self.begin(scripts);
        self.finish(exchanges, exposure);
    }

    /// Waits until the records have the reservations of `open`, and the settlements of all that is
    /// over. A fault that follows has no excuse for losing those.
    pub fn await_records(&mut self, open: &[Exchange]) {
        let weir = &self.deployment.replicas[0].weir;
        let is_owed = |entry: &&Entry| entry.was_admitted() && entry.exposure == Exposure::None;
        let owed: Vec<_> = self.account[self.awaited..]
            .iter()
            .filter(is_owed)
            .collect();
        wait_for(|| {
            let records = Ledger::from_records(weir, self.deployment.setup.plan);
            let is_reserved = |exchange: &Exchange| {
                !exchange.was_admitted() || records.of(&exchange.script.key).allowed > 0
            };
            let is_settled = |entry: &&Entry| {
                let sums = records.of(&entry.script.key);
                sums.allowed > 0 && sums.unsettled == 0
            };
            open.iter().all(is_reserved) && owed.iter().all(is_settled)
        });
        self.awaited = self.account.len();
    }

    /// Compares Weir's books with the account.
    pub fn close(&mut self) -> Findings {
        self.await_records(&[]);
        // A clean stop stores all that is under way, so no charge can come after the comparison.
        for replica in &mut self.deployment.replicas {
            replica.weir.signal("TERM");
            replica.start_again();
        }
        let setup = self.deployment.setup;
        let weir = &self.deployment.replicas[0].weir;
        let mut report = Ledger::default();
        let mut records = Ledger::default();
        wait_for(|| {
            report = Ledger::from_report(weir, setup.plan);
            records = Ledger::from_records(weir, setup.plan);
            report.total_cost() == records.total_cost()
        });
        let mut findings = Findings::default();
        let mut unexplained = report.total_cost();
        for entry in &self.account {
            let key = &entry.script.key;
            let charged = Charged {
                counter: counter(weir, setup.plan, key),
                report: report.of(key),
                records: records.of(key),
            };
            unexplained -= charged.report.cost;
            findings.check(entry, &charged, setup.store);
        }
        if unexplained != 0 {
            findings.add("a charge to nobody's key".into(), decimal(unexplained));
        }
        findings
    }
}

/// Polls until `is_so`. It gives up quietly, since the comparison at the end says what is missing.
pub fn wait_for(mut is_so: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !is_so() && Instant::now() < deadline {
        std::thread::sleep(POLL_PAUSE);
    }
}
