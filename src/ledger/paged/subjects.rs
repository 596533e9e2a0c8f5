//! Which subjects get rows of their own, of those that the operator has not listed.
//!
//! Anybody can make up a key, so the roster has a size. Those on it keep their place however many
//! others come. Every day, those who came only once make room.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::head::{Account, Head, Resolution};
use crate::digest::Digest;
use crate::ledger::rows::Row;
use crate::ledger::{
    Ledger, LedgerError, Line, OTHERS, PARTS, Record, Sums, decode_or_default, encode,
};
use crate::limit::{DAY, Millis};
use crate::store::{Item, Lease};

/// A regular subject keeps its place through this long a silence.
const LONGEST_ABSENCE: Millis = 35 * DAY;

#[derive(Serialize, Deserialize)]
struct Place {
    last_hour: Millis,
    /// It has been seen in two different hours.
    is_regular: bool,
}

/// By 64 bits of the subject's digest.
type Part = BTreeMap<u64, Place>;

pub(super) fn subjects_name(domain: &str, part: usize) -> String {
    format!("roster/{part}/{domain}")
}

impl Ledger<'_> {
    /// The rows as records, with those that find no room added up as [`OTHERS`], and the changes
    /// to the roster.
    pub(super) fn admit<'r>(
        &self,
        head: &mut Head,
        rows: &'r [Row<'_>],
    ) -> Result<(Vec<Record<'r>>, Vec<Item>), LedgerError> {
        let mut records = Vec::with_capacity(rows.len());
        let mut unlisted = Vec::new();
        for row in rows {
            match row.line()? {
                line if row.is_listed || line.subject == OTHERS => {
                    records.push(Record::Usage(line, row.sums.clone()))
                }
                line => unlisted.push((line, &row.sums, Digest::of(line.subject.as_bytes()))),
            }
        }
        let part_of = |line: &Line<'r>, digest: Digest| (line.domain, usize::from(digest.0[0]));
        let needed: BTreeSet<_> = unlisted
            .iter()
            .map(|(line, _, id)| part_of(line, *id))
            .collect();
        let names: Vec<_> = needed
            .iter()
            .map(|(domain, part)| subjects_name(domain, *part))
            .collect();
        let mut parts = BTreeMap::new();
        for (key, bytes) in needed.into_iter().zip(self.store.read_shelf(&names)?) {
            parts.insert(key, (decode_or_default::<Part>(&bytes)?, false));
        }

        let mut others = BTreeMap::<Line<'_>, Sums>::new();
        for (line, sums, digest) in unlisted {
            let (part, has_changed) = parts.entry(part_of(&line, digest)).or_default();
            match part.get_mut(&(digest.bits() as u64)) {
                Some(place) if place.last_hour < line.hour => {
                    *place = Place {
                        last_hour: line.hour,
                        is_regular: true,
                    };
                    *has_changed = true;
                }
                Some(_) => {}
                None if self.take_place(head.account(line.domain)) => {
                    part.insert(
                        digest.bits() as u64,
                        Place {
                            last_hour: line.hour,
                            is_regular: false,
                        },
                    );
                    *has_changed = true;
                }
                None => {
                    others
                        .entry(Line {
                            subject: OTHERS,
                            ..line
                        })
                        .or_default()
                        .add(sums);
                    continue;
                }
            }
            records.push(Record::Usage(line, sums.clone()));
        }
        for (line, sums) in others {
            let requests = sums.allowed + sums.refused;
            let labels = [("domain", line.domain)];
            self.metrics
                .counter("weir_ledger_overflow_total", &labels)
                .increment(requests);
            records.push(Record::Usage(line, sums));
        }
        let changed = names
            .into_iter()
            .zip(parts.into_values())
            .filter(|(_, (_, is))| *is);
        Ok((
            records,
            changed
                .map(|(name, (part, _))| (name, encode(&part)))
                .collect(),
        ))
    }

    fn take_place(&self, account: &mut Account) -> bool {
        if account.subjects == 0 {
            account.swept = Resolution::Day.floor(self.now);
        }
        if account.subjects + 1 == account.retention.max_subjects {
            tracing::warn!("a ledger has reached `max_subjects`; new ones count as {OTHERS}");
        }
        let has_room = account.subjects < account.retention.max_subjects;
        account.subjects += u64::from(has_room);
        has_room
    }

    pub(super) fn is_sweep_due(&self, account: &Account) -> bool {
        account.subjects > 0 && account.swept < Resolution::Day.floor(self.now)
    }

    pub(super) fn sweep_subjects(
        &self,
        lease: &Lease<'_>,
        head: &mut Head,
    ) -> Result<(), LedgerError> {
        let today = Resolution::Day.floor(self.now);
        let due = head
            .accounts
            .iter()
            .filter(|(_, account)| self.is_sweep_due(account));
        for domain in due.map(|(domain, _)| domain.clone()).collect::<Vec<_>>() {
            let names: Vec<_> = (0..PARTS)
                .map(|part| subjects_name(&domain, part))
                .collect();
            let mut subjects = 0;
            let mut items = Vec::new();
            for (bytes, name) in self.store.read_shelf(&names)?.into_iter().zip(names) {
                let mut part: Part = decode_or_default(&bytes)?;
                let before = part.len();
                part.retain(|_, place| {
                    place.last_hour + if place.is_regular { LONGEST_ABSENCE } else { 0 } >= today
                });
                subjects += part.len() as u64;
                items.extend((part.len() < before).then(|| (name, encode(&part))));
            }
            lease.write_each(items)?;
            let account = head.account(&domain);
            account.subjects = subjects;
            account.swept = today;
            lease.write(vec![head.item()])?;
        }
        Ok(())
    }
}
