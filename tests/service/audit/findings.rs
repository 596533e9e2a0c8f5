//! Holds Weir's books against the audit's account.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::account::{Entry, Exposure};
use super::books::Sums;
use super::deployment::Store;
use super::prices::{Due, Mark, decimal};

/// How many findings of each kind a failure prints in full.
const EXAMPLES: usize = 8;

/// What Weir has for one exchange, in each of the three places.
pub struct Charged {
    pub counter: i64,
    pub report: Sums,
    pub records: Sums,
}

/// All that is wrong in one run, by kind.
#[derive(Default)]
pub struct Findings(BTreeMap<String, Vec<String>>);

impl Findings {
    pub fn check(&mut self, entry: &Entry, charged: &Charged, store: Store) {
        let mischarge = mischarge(entry, charged, store).map(String::from);
        for kind in mischarge.into_iter().chain(entry.misdelivery()) {
            self.add(kind, describe(entry, charged));
        }
    }

    pub fn add(&mut self, kind: String, details: String) {
        self.0.entry(kind).or_default().push(details);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn summary(&self) -> String {
        let mut text = String::new();
        for (kind, all) in &self.0 {
            writeln!(text, "\n== {} times: {kind}", all.len()).unwrap();
            for details in all.iter().take(EXAMPLES) {
                writeln!(text, "{details}").unwrap();
            }
        }
        text
    }
}

fn mischarge(entry: &Entry, charged: &Charged, store: Store) -> Option<&'static str> {
    let report = charged.report;
    let dues = entry.dues();
    let is_journal_lost = store == Store::Redis && has_lost_a_journal(entry, charged);
    // A settlement without its reservation takes a mark below zero, which only records can show.
    if charged.records.cost != report.cost || (charged.records != report && !is_journal_lost) {
        return Some("the records differ from the report");
    }
    // A data folder loses a charge from its counters and its ledger together.
    let is_last_second = entry.exposure == Exposure::LastSecond;
    if is_last_second && store == Store::Folder && charged.counter == 0 && report.is_empty() {
        return None;
    }
    if !dues.iter().any(|due| due.cost.contains(&charged.counter)) {
        return Some("a wrong charge");
    }
    if is_journal_lost {
        return None;
    }
    if charged.counter != report.cost {
        return Some("the report differs from the counter");
    }
    if report.allowed != i64::from(entry.was_admitted()) {
        return Some("a wrong count of requests");
    }
    let mut matching = dues.iter().filter(|due| due.cost.contains(&report.cost));
    if !matching.any(|due| report.has_mark(due.mark)) {
        return Some("a wrong mark");
    }
    let shown = entry.shown_cost();
    if shown.is_some_and(|shown| shown != decimal(report.cost)) {
        return Some("the client was shown another cost");
    }
    None
}

/// Whether the ledger lacks only what a killed replica had not deposited. Redis has the counters at
/// once, and the reservation and the settlement may have been made by different replicas.
fn has_lost_a_journal(entry: &Entry, charged: &Charged) -> bool {
    let report = charged.report;
    let reserved = &entry.script.prices.reserved.cost;
    let lacks_settlement = report.has_mark(Mark::Unsettled) && reserved.contains(&report.cost);
    let missing = charged.counter - report.cost;
    let lacks_reservation = report.allowed == 0 && reserved.contains(&missing);
    match entry.exposure {
        Exposure::Killed => lacks_settlement,
        Exposure::LastSecond => lacks_settlement || lacks_reservation || report.is_empty(),
        _ => false,
    }
}

fn describe(entry: &Entry, charged: &Charged) -> String {
    let script = &entry.script;
    let received = &entry.received;
    let body = String::from_utf8_lossy(&received.body);
    let tail = &body[body.ceil_char_boundary(body.len().saturating_sub(160))..];
    let lines = [
        format!("{}: {}", script.key, script.request.line),
        format!("drawn:    {}", script.description),
        format!("exposure: {:?}", entry.exposure),
        format!(
            "back end: {:?}, status {}, {} bytes in all",
            entry.sent.stage,
            script.response.status,
            script.response.body.len(),
        ),
        format!(
            "client:   status {:?}, whole {}, {} bytes ending in {tail:?}",
            entry.status(),
            received.is_whole,
            received.body.len(),
        ),
        format!("due:      {}", list(&entry.dues())),
        format!("counter:  {}", decimal(charged.counter)),
        format!("report:   {:?}", charged.report),
        format!("records:  {:?}", charged.records),
    ];
    lines.join("\n    ")
}

/// The charges, without the middle of a long run of rows.
fn list(dues: &[Due]) -> String {
    let mut texts: Vec<_> = dues.iter().map(|due| format!("{due:?}")).collect();
    if texts.len() > 8 {
        texts.splice(2..texts.len() - 5, ["...".into()]);
    }
    texts.join(", or ")
}
