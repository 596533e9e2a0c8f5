//! Posting: adds the stream's usage to the pages of its hour and its day, which reports read.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::head::{Head, Period, Resolution, chunk_name};
use super::values::{Item, Lease};
use super::work::{Work, decode, decode_or_default, encode};
use crate::digest::Digest;
use crate::ledger::error::LedgerError;
use crate::ledger::record::{Chunk, Record};
use crate::ledger::sums::Sums;
use crate::limit::{MINUTE, Millis};

const CHUNKS_IN_A_ROUND: u64 = 4096;
const PAGES_AT_ONCE: usize = 64;
/// A page is rewritten whole, however little is added. So the next posting waits a millisecond for
/// each so many bytes that this one wrote.
const BYTES_FOR_A_MILLISECOND: usize = 200;
const LONGEST_WAIT: Millis = MINUTE;

/// What a page's rows are kept apart by. The order of the fields is the stored format.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RowKey<'a> {
    pub subject: &'a str,
    pub route: &'a str,
    pub dimensions: &'a str,
}

/// The sums of one part of a domain's subjects, in one period.
#[derive(Default, Serialize, Deserialize)]
pub struct Page<'a> {
    /// It has had every chunk before this one, which makes posting safe to repeat.
    through: u64,
    /// In the order of their keys.
    #[serde(borrow)]
    pub rows: Vec<(RowKey<'a>, Sums)>,
}

/// Names a page.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct PageId<'a> {
    period: Period,
    part: usize,
    domain: &'a str,
}

/// One record, on its way to one page.
struct Posting<'a> {
    chunk_number: u64,
    key: RowKey<'a>,
    sums: &'a Sums,
}

/// Which of a period's pages has this subject.
pub fn part_of(subject: &str) -> usize {
    Digest::of(subject.as_bytes()).0[0].into()
}

impl<'a> Page<'a> {
    fn add(&mut self, postings: &[Posting<'a>], through: u64) {
        for posting in postings {
            // An earlier attempt may have written this page, and died before it wrote the head.
            if posting.chunk_number >= self.through {
                self.rows.push((posting.key, posting.sums.clone()));
            }
        }
        self.rows.sort_by_key(|(key, _)| *key);
        self.rows.dedup_by(|(key, sums), (kept_key, kept_sums)| {
            let is_same = key == kept_key;
            if is_same {
                kept_sums.add(sums);
            }
            is_same
        });
        self.through = self.through.max(through);
    }
}

/// Posts every chunk that has not been posted.
pub fn post_all(work: &Work<'_>, lease: &Lease<'_>, head: &mut Head) -> Result<(), LedgerError> {
    while head.posted < head.next {
        let written = post_round(work, lease, head)?;
        let wait = (written / BYTES_FOR_A_MILLISECOND) as Millis;
        head.post_at = work.now + wait.min(LONGEST_WAIT);
        lease.write(vec![head.item()])?;
    }
    Ok(())
}

/// Posts some chunks, and returns how many bytes that wrote. The caller stores the head.
fn post_round(work: &Work<'_>, lease: &Lease<'_>, head: &mut Head) -> Result<usize, LedgerError> {
    let numbers = head.posted..head.next.min(head.posted + CHUNKS_IN_A_ROUND);
    let names: Vec<_> = numbers.clone().map(chunk_name).collect();
    let stored = work.values.read(&names)?;
    let mut chunks = Vec::new();
    for (number, bytes) in numbers.clone().zip(&stored) {
        match bytes {
            Some(bytes) => chunks.push((number, decode::<Chunk<&str>>(bytes)?)),
            // Waiting would not bring it back, and would hold up all later usage.
            None => tracing::error!(number, "the store has lost a chunk of the ledger"),
        }
    }

    let mut written = 0;
    for some in Vec::from_iter(by_page(&chunks, head.id)).chunks(PAGES_AT_ONCE) {
        let names: Vec<_> = some
            .iter()
            .map(|(id, _)| id.period.page_name(id.domain, id.part))
            .collect();
        let stored = work.values.read(&names)?;
        let mut writer = lease.writer();
        for (((id, postings), name), bytes) in some.iter().zip(names).zip(stored) {
            let mut page: Page<'_> = decode_or_default(&bytes)?;
            page.add(postings, numbers.end);
            let bytes = encode(&page);
            written += bytes.len();
            writer.add(Item::put(name, bytes))?;
            head.domain(id.domain).periods.insert(id.period);
        }
        writer.flush()?;
    }
    head.posted = numbers.end;
    Ok(written)
}

/// Sorts the records of numbered chunks by the pages that they go to, so that each is written once.
fn by_page<'a>(
    chunks: &'a [(u64, Chunk<&'a str>)],
    stream_id: u64,
) -> BTreeMap<PageId<'a>, Vec<Posting<'a>>> {
    let mut pages = BTreeMap::<_, Vec<_>>::new();
    // An import counts its chunks as posted, so none should come here. One that did would count twice.
    for &(chunk_number, ref chunk) in chunks.iter().filter(|(_, chunk)| !chunk.is_imported) {
        for record in &chunk.records {
            let Record::Usage(line, sums) = record else {
                continue;
            };
            let key = RowKey {
                subject: line.subject,
                route: line.route,
                dimensions: line.dimensions,
            };
            let part = part_of(line.subject);
            // Days have pages of their own, since they outlast hours, and a month reads far fewer.
            for resolution in [Resolution::Hour, Resolution::Day] {
                let period = Period {
                    resolution,
                    start: resolution.floor(line.hour),
                    stream_id,
                };
                let id = PageId {
                    period,
                    part,
                    domain: line.domain,
                };
                pages.entry(id).or_default().push(Posting {
                    chunk_number,
                    key,
                    sums,
                });
            }
        }
    }
    pages
}
