//! Adds the stream's usage to the pages of its hour and its day.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::head::{Head, Period, Resolution, chunk_name};
use crate::ledger::record::part_of;
use crate::ledger::{Chunk, Ledger, LedgerError, Record, Sums, decode, decode_or_default, encode};
use crate::store::Lease;

const CHUNKS_IN_A_POSTING: u64 = 4096;
const PAGES_AT_ONCE: usize = 64;

/// A subject, a route and dimensions.
pub type Key<'a> = (&'a str, &'a str, &'a str);

/// The sums of one part of a domain's subjects, in one period.
#[derive(Default, Serialize, Deserialize)]
pub struct Page<'a> {
    /// It has had every chunk before this one, which makes posting safe to repeat.
    through: u64,
    /// In the order of their keys.
    #[serde(borrow)]
    pub rows: Vec<(Key<'a>, Sums)>,
}

/// With the number of its chunk.
type Posting<'a> = (u64, Key<'a>, &'a Sums);

impl<'a> Page<'a> {
    fn add(&mut self, postings: &[Posting<'a>], through: u64) {
        let new = postings.iter().filter(|(chunk, ..)| *chunk >= self.through);
        self.rows
            .extend(new.map(|(_, key, sums)| (*key, Sums::clone(sums))));
        self.rows.sort_by_key(|(key, _)| *key);
        self.rows.dedup_by(|(key, sums), (kept_key, kept)| {
            (key == kept_key).then(|| kept.add(sums)).is_some()
        });
        self.through = self.through.max(through);
    }
}

impl Ledger<'_> {
    /// Posts some chunks, and returns how many bytes that wrote. The caller stores the head.
    pub(super) fn post(&self, lease: &Lease<'_>, head: &mut Head) -> Result<usize, LedgerError> {
        let numbers = head.posted..head.next.min(head.posted + CHUNKS_IN_A_POSTING);
        let stored = self
            .store
            .read_shelf(&numbers.clone().map(chunk_name).collect::<Vec<_>>())?;
        let mut chunks = Vec::new();
        for (number, bytes) in numbers.clone().zip(&stored) {
            match bytes {
                Some(bytes) => chunks.push((number, decode::<Chunk<'_>>(bytes)?)),
                None => tracing::error!(number, "the store has lost a chunk of the ledger"),
            }
        }
        let mut postings = BTreeMap::<_, Vec<Posting<'_>>>::new();
        for (number, chunk) in chunks.iter().filter(|(_, chunk)| !chunk.is_imported) {
            for record in &chunk.records {
                let Record::Usage(line, sums) = record else {
                    continue;
                };
                let part = part_of(line.subject);
                let key = (line.subject, line.route, line.dimensions);
                for resolution in [Resolution::Hour, Resolution::Day] {
                    let period = Period {
                        resolution,
                        start: resolution.floor(line.hour),
                        stream_id: head.id,
                    };
                    postings
                        .entry((period, part, line.domain))
                        .or_default()
                        .push((*number, key, sums));
                }
            }
        }

        let mut written = 0;
        for some in Vec::from_iter(postings).chunks(PAGES_AT_ONCE) {
            let names: Vec<_> = some
                .iter()
                .map(|((period, part, domain), _)| period.page(domain, *part))
                .collect();
            let mut pages = Vec::new();
            for (((period, _, domain), postings), bytes) in
                some.iter().zip(self.store.read_shelf(&names)?)
            {
                let mut page: Page<'_> = decode_or_default(&bytes)?;
                page.add(postings, numbers.end);
                pages.push(encode(&page));
                head.account(domain).periods.insert(*period);
            }
            written += pages.iter().flatten().map(Vec::len).sum::<usize>();
            lease.write_each(names.into_iter().zip(pages))?;
        }
        head.posted = numbers.end;
        Ok(written)
    }
}
