//! A journal that fills while the store takes nothing. Through the binary, that would take minutes.

use super::rows::Merged;
use super::{Journal, Line, Sums};

/// As the documentation promises.
const MOST_ROWS: usize = 1_000_000;

fn add(journal: &Journal, subject: &str, is_listed: bool, cost: i128) {
    let line = Line {
        domain: "d",
        hour: 0,
        subject,
        route: "r",
        dimensions: "",
    };
    journal.add(
        &line,
        is_listed,
        &Sums {
            cost,
            allowed: 1,
            ..Sums::default()
        },
    );
}

#[test]
fn a_full_journal_loses_the_names_of_newcomers_and_no_usage() {
    let journal = Journal::default();
    add(&journal, "early", false, 10);
    for number in 1..MOST_ROWS {
        add(&journal, &number.to_string(), false, 1);
    }
    // A deposit has failed.
    journal.compact();
    add(&journal, "late", false, 200);
    add(&journal, "later", false, 3000);
    add(&journal, "listed", true, 40_000);
    add(&journal, "early", false, 500_000);

    journal.cut();
    let batches: Vec<_> = journal
        .take()
        .into_iter()
        .map(|batch| batch.bytes)
        .collect();
    assert!(journal.is_empty());
    let mut fillers = 0;
    let mut named = Vec::new();
    for row in Merged::of(&batches, usize::MAX).unwrap().rows {
        if row.sums.cost == 1 {
            fillers += 1;
        } else {
            let subject = row.line().unwrap().subject;
            named.push(format!(
                "{subject}: {} for {}",
                row.sums.cost, row.sums.allowed
            ));
        }
    }
    named.sort();
    assert_eq!(fillers, MOST_ROWS - 1);
    assert_eq!(
        named,
        [
            "(others): 3200 for 2",
            "early: 500010 for 2",
            "listed: 40000 for 1"
        ]
    );

    // Once the store has taken those, there is room again.
    add(&journal, "late", false, 7);
    journal.cut();
    let batches: Vec<_> = journal
        .take()
        .into_iter()
        .map(|batch| batch.bytes)
        .collect();
    let rows = Merged::of(&batches, usize::MAX).unwrap().rows;
    assert_eq!(rows.len(), 1);
    assert_eq!(
        (rows[0].line().unwrap().subject, rows[0].sums.cost),
        ("late", 7)
    );
}
