//! Exports the ledger, and adds an exported one to this.
//!
//! Pages keep the id of the stream that was posted to them, and reports sum those of all streams.
//! So importing only ever adds a stream's pages or replaces them with a later copy, and cannot
//! count anything twice.

use std::collections::BTreeMap;

use super::head::{Head, chunk_name};
use super::publish::alerted_name;
use super::stream::{self, delivered_item};
use super::subjects::subjects_name;
use super::upkeep::{self, Held};
use super::values::Item;
use super::work::{PARTS, Work, decode, encode};
use crate::ledger::error::LedgerError;
use crate::ledger::export::Piece;
use crate::ledger::record::Chunk;

const ITEMS_AT_ONCE: usize = 64;
const IMPORTS_REMEMBERED: usize = 100;

/// The lease makes the ledger stand still meanwhile, and new usage waits in the inbox.
pub fn export(
    work: &Work<'_>,
    write: &mut dyn FnMut(Piece) -> Result<(), LedgerError>,
) -> Result<(), LedgerError> {
    let Held { lease, head } = upkeep::post_everything(work)?;
    write(Piece::Head {
        head: encode(&head),
        delivered: stream::delivered(work)?,
    })?;
    let mut send = |names: Vec<String>, piece: &dyn Fn(String, Vec<u8>) -> Piece| {
        for some in names.chunks(ITEMS_AT_ONCE) {
            lease.renew()?;
            for (name, bytes) in some.iter().zip(work.values.read(some)?) {
                if let Some(bytes) = bytes {
                    write(piece(name.clone(), bytes))?;
                }
            }
        }
        Ok::<_, LedgerError>(())
    };
    let note = |name, bytes| Piece::Note { name, bytes };
    for (domain_name, domain) in &head.domains {
        for period in &domain.periods {
            let page = |name, bytes| Piece::Page {
                stream_id: period.stream_id,
                name,
                bytes,
            };
            send(period.page_names(domain_name).collect(), &page)?;
        }
        send(
            (0..PARTS)
                .map(|part| subjects_name(domain_name, part))
                .collect(),
            &note,
        )?;
    }
    send((0..PARTS).map(alerted_name).collect(), &note)?;
    send(
        (head.first..head.next).map(chunk_name).collect(),
        &|_, bytes| Piece::Chunk(bytes),
    )?;
    // Fails if the lease has lapsed on the way, for the pieces may then not fit together.
    Ok(lease.renew()?)
}

pub fn import(
    work: &Work<'_>,
    export_id: u64,
    read: &mut dyn FnMut() -> Result<Option<Piece>, LedgerError>,
) -> Result<u64, LedgerError> {
    let Some(Piece::Head {
        head: source,
        delivered,
    }) = read()?
    else {
        return Err(LedgerError::Invalid("the export has no ledger".into()));
    };
    let source: Head = decode(&source)?;
    // Imported chunks come with their pages, so the head will count them as posted. This ledger's
    // own chunks must be posted before that, or they would be passed over too.
    let Held { lease, mut head } = upkeep::post_everything(work)?;
    let streams = newer_streams(&source, &head);
    let records_before = head.records;
    // A ledger with no records of its own goes on from the other, so that its cursors hold.
    let is_restore = head.next == 0;
    if is_restore {
        head.first = source.first;
        head.next = source.first;
        head.oldest = source.oldest;
    }

    let mut writer = lease.writer();
    while let Some(piece) = read()? {
        match piece {
            Piece::Page {
                stream_id,
                name,
                bytes,
            } if streams.contains_key(&stream_id) => {
                writer.add(Item::put(name, bytes))?;
            }
            // Notes cannot be merged, and a ledger in use has its own.
            Piece::Note { name, bytes } if is_restore => writer.add(Item::put(name, bytes))?,
            Piece::Chunk(bytes) if streams.contains_key(&source.id) => {
                let chunk: Chunk<&str> = Chunk {
                    is_imported: true,
                    ..decode(&bytes)?
                };
                writer.add(Item::put(chunk_name(head.next), encode(&chunk)))?;
                head.next += 1;
                head.records += chunk.records.len() as u64;
            }
            _ => {}
        }
        // Only writing renews the lease, so small items are not left to gather for long.
        if writer.len() == ITEMS_AT_ONCE {
            writer.flush()?;
        }
    }
    writer.flush()?;

    merge_domains(work, &mut head, &source, &streams, is_restore);
    if is_restore {
        head.predecessors = source.predecessors;
        head.predecessors.insert(source.id, head.next);
    }
    head.imported_streams.extend(streams);
    head.posted = head.next;
    head.imports.insert(0, export_id);
    head.imports.truncate(IMPORTS_REMEMBERED);
    let mut commit = vec![head.item()];
    if is_restore {
        commit.push(delivered_item(delivered));
    }
    lease.write(commit)?;
    Ok(head.records - records_before)
}

/// The streams of which `source` has later pages than `head`, and how many chunks those cover.
fn newer_streams(source: &Head, head: &Head) -> BTreeMap<u64, u64> {
    let mut streams = source.imported_streams.clone();
    streams.insert(source.id, source.next);
    streams.retain(|id, chunks| {
        let known = head.imported_streams.get(id).copied().unwrap_or(0);
        // A copy of this ledger's own stream is never later than the stream itself.
        *id != head.id && known < *chunks
    });
    streams
}

/// Makes the head list the pages that have been imported from `streams`.
fn merge_domains(
    work: &Work<'_>,
    head: &mut Head,
    source: &Head,
    streams: &BTreeMap<u64, u64>,
    is_restore: bool,
) {
    for (name, imported) in &source.domains {
        let domain = head.domain(name);
        let periods = imported
            .periods
            .iter()
            .filter(|period| streams.contains_key(&period.stream_id));
        domain.periods.extend(periods);
        // A time that either ledger has dropped is no longer whole.
        domain.hours_dropped_until = domain.hours_dropped_until.max(imported.hours_dropped_until);
        domain.days_dropped_until = domain.days_dropped_until.max(imported.days_dropped_until);
        if !work.retentions.contains_key(name) {
            domain.retention = imported.retention;
        }
        if is_restore {
            domain.subjects = imported.subjects;
            domain.swept = imported.swept;
        }
    }
}
