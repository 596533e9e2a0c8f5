//! Which subjects get rows of their own, of those that the operator has not listed.
//!
//! Anybody can make up a key, so there are only `max_subjects` places. A subject that has one keeps
//! it however many others come. Every day, those who came only once make room.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::head::{DomainHead, Head, Resolution};
use super::values::{Item, Lease};
use super::work::{PARTS, Work, decode_or_default, encode};
use crate::digest::Digest;
use crate::ledger::error::LedgerError;
use crate::ledger::record::{Line, OTHERS, Record};
use crate::ledger::rows::JournalRow;
use crate::ledger::sums::Sums;
use crate::limit::{DAY, Millis};

/// A regular subject keeps its place through this long a silence.
const LONGEST_ABSENCE: Millis = 35 * DAY;

/// One subject's place. The order of the fields is the stored format.
#[derive(Serialize, Deserialize)]
struct Place {
    last_hour: Millis,
    /// It has been seen in two different hours.
    is_regular: bool,
}

/// One stored value: places by 64 bits of their subject's digest.
type Places = BTreeMap<u64, Place>;

/// Names one such value.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct PartId<'r> {
    domain: &'r str,
    part: usize,
}

/// One such value as it has been read, and whether it must be written back.
#[derive(Default)]
struct Part {
    places: Places,
    has_changed: bool,
}

/// A row whose subject needs a place.
struct Unlisted<'r> {
    line: Line<&'r str>,
    sums: &'r Sums,
    digest: Digest,
}

/// Rows that have been made into records.
pub struct Sorted<'r> {
    pub records: Vec<Record<&'r str>>,
    /// What stores the places that were taken or renewed.
    pub changes: Vec<Item>,
}

/// `roster` is part of the stored format.
pub fn subjects_name(domain: &str, part: usize) -> String {
    format!("roster/{part}/{domain}")
}

impl<'r> Unlisted<'r> {
    fn part_id(&self) -> PartId<'r> {
        PartId {
            domain: self.line.domain,
            part: self.digest.0[0].into(),
        }
    }
}

/// Makes a record of each row, and adds up those that find no place as [`OTHERS`].
pub fn sort_out<'r>(
    work: &Work<'_>,
    head: &mut Head,
    rows: &'r [JournalRow<'_>],
) -> Result<Sorted<'r>, LedgerError> {
    let mut records = Vec::with_capacity(rows.len());
    let mut unlisted = Vec::new();
    for row in rows {
        let line = row.line()?;
        if row.is_listed || line.subject == OTHERS {
            records.push(Record::Usage(line, row.sums.clone()));
        } else {
            unlisted.push(Unlisted {
                line,
                sums: &row.sums,
                digest: Digest::of(line.subject.as_bytes()),
            });
        }
    }

    let mut parts = read_parts(work, unlisted.iter().map(Unlisted::part_id).collect())?;
    let mut others = BTreeMap::<Line<&str>, Sums>::new();
    for row in unlisted {
        let part = parts.entry(row.part_id()).or_default();
        if find_place(work, head, part, &row) {
            records.push(Record::Usage(row.line, row.sums.clone()));
        } else {
            others
                .entry(Line {
                    subject: OTHERS,
                    ..row.line
                })
                .or_default()
                .add(row.sums);
        }
    }
    for (line, sums) in others {
        let labels = [("domain", line.domain)];
        work.metrics
            .counter("weir_ledger_overflow_total", &labels)
            .increment(sums.allowed + sums.refused);
        records.push(Record::Usage(line, sums));
    }

    let mut changes = Vec::new();
    for (id, part) in parts {
        if part.has_changed {
            changes.push(Item::put(
                subjects_name(id.domain, id.part),
                encode(&part.places),
            ));
        }
    }
    Ok(Sorted { records, changes })
}

fn read_parts<'r>(
    work: &Work<'_>,
    ids: BTreeSet<PartId<'r>>,
) -> Result<BTreeMap<PartId<'r>, Part>, LedgerError> {
    let names: Vec<_> = ids
        .iter()
        .map(|id| subjects_name(id.domain, id.part))
        .collect();
    let mut parts = BTreeMap::new();
    for (id, bytes) in ids.into_iter().zip(work.values.read(&names)?) {
        parts.insert(
            id,
            Part {
                places: decode_or_default(&bytes)?,
                has_changed: false,
            },
        );
    }
    Ok(parts)
}

/// Whether the row's subject has a place, or can be given one.
fn find_place(work: &Work<'_>, head: &mut Head, part: &mut Part, row: &Unlisted<'_>) -> bool {
    let key = row.digest.bits() as u64;
    let last_hour = row.line.hour;
    if let Some(place) = part.places.get_mut(&key) {
        // Only a new hour changes the place, so a busy subject does not rewrite its part each time.
        if place.last_hour < last_hour {
            *place = Place {
                last_hour,
                is_regular: true,
            };
            part.has_changed = true;
        }
        return true;
    }

    let domain = head.domain(row.line.domain);
    if domain.subjects == 0 {
        // Otherwise the first subject would make a sweep due at once.
        domain.swept = Resolution::Day.floor(work.now);
    }
    if domain.subjects >= domain.retention.max_subjects {
        return false;
    }
    domain.subjects += 1;
    if domain.subjects == domain.retention.max_subjects {
        tracing::warn!("a ledger has reached `max_subjects`; new ones count as {OTHERS}");
    }
    part.places.insert(
        key,
        Place {
            last_hour,
            is_regular: false,
        },
    );
    part.has_changed = true;
    true
}

pub fn is_sweep_due(work: &Work<'_>, domain: &DomainHead) -> bool {
    domain.subjects > 0 && domain.swept < Resolution::Day.floor(work.now)
}

/// Once a day, frees the places of subjects that have not come back.
pub fn sweep(work: &Work<'_>, lease: &Lease<'_>, head: &mut Head) -> Result<(), LedgerError> {
    let today = Resolution::Day.floor(work.now);
    let is_kept = |place: &Place| {
        let allowed_absence = if place.is_regular { LONGEST_ABSENCE } else { 0 };
        place.last_hour + allowed_absence >= today
    };
    let due = head
        .domains
        .iter()
        .filter(|(_, domain)| is_sweep_due(work, domain));
    let due: Vec<_> = due.map(|(name, _)| name.clone()).collect();
    for domain_name in due {
        let names: Vec<_> = (0..PARTS)
            .map(|part| subjects_name(&domain_name, part))
            .collect();
        let stored = work.values.read(&names)?;
        // Counted afresh, so that a sweep that was cut short can simply be done again.
        let mut subjects = 0;
        let mut writer = lease.writer();
        for (name, bytes) in names.into_iter().zip(stored) {
            let mut places: Places = decode_or_default(&bytes)?;
            let before = places.len();
            places.retain(|_, place| is_kept(place));
            subjects += places.len() as u64;
            if places.len() < before {
                writer.add(Item::put(name, encode(&places)))?;
            }
        }
        writer.flush()?;
        let domain = head.domain(&domain_name);
        domain.subjects = subjects;
        domain.swept = today;
        lease.write(vec![head.item()])?;
    }
    Ok(())
}
