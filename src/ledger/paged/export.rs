//! Exports the ledger, and adds an exported one to this.
//!
//! Pages stay in the book of the stream that wrote them, and reports sum all books. So importing
//! only ever adds a book or replaces it with a later copy, and cannot count anything twice.

use serde::{Deserialize, Serialize};

use super::head::{Head, chunk_name};
use super::publish::alerted_name;
use super::stream::delivered_item;
use super::subjects::subjects_name;
use crate::ledger::{Chunk, Ledger, LedgerError, PARTS, decode, encode};

const ITEMS_AT_ONCE: usize = 64;
const IMPORTS_REMEMBERED: usize = 100;

/// The order of variants and fields is the format of exports.
#[derive(Serialize, Deserialize)]
pub enum Piece {
    /// Comes first.
    Head { head: Vec<u8>, delivered: u64 },
    Page {
        stream_id: u64,
        name: String,
        bytes: Vec<u8>,
    },
    /// In the order of the stream.
    Chunk(Vec<u8>),
    /// The roster and the alerts that have been raised.
    Note { name: String, bytes: Vec<u8> },
}

impl Ledger<'_> {
    /// The ledger stands still meanwhile, and new usage waits in the inbox.
    pub fn export<E: From<LedgerError>>(
        &self,
        mut each: impl FnMut(Piece) -> Result<(), E>,
    ) -> Result<(), E> {
        let (lease, head) = self.posted()?;
        each(Piece::Head {
            head: encode(&head).unwrap_or_default(),
            delivered: self.delivered()?,
        })?;
        let mut send = |names: Vec<String>, piece: &dyn Fn(String, Vec<u8>) -> Piece| {
            for some in names.chunks(ITEMS_AT_ONCE) {
                let stored = lease.renew().and_then(|()| self.store.read_shelf(some));
                for (name, bytes) in some.iter().zip(stored.map_err(LedgerError::from)?) {
                    bytes.map_or(Ok(()), |bytes| each(piece(name.clone(), bytes)))?;
                }
            }
            Ok::<_, E>(())
        };
        let note = |name, bytes| Piece::Note { name, bytes };
        for (domain, account) in &head.accounts {
            for period in &account.periods {
                let page = |name, bytes| Piece::Page {
                    stream_id: period.stream_id,
                    name,
                    bytes,
                };
                send(period.pages(domain).collect(), &page)?;
            }
            send(
                (0..PARTS).map(|part| subjects_name(domain, part)).collect(),
                &note,
            )?;
        }
        send((0..PARTS).map(alerted_name).collect(), &note)?;
        send(
            (head.first..head.next).map(chunk_name).collect(),
            &|_, bytes| Piece::Chunk(bytes),
        )?;
        Ok(lease.renew().map_err(LedgerError::from)?)
    }

    pub fn has_imported(&self, export: u64) -> Result<bool, LedgerError> {
        Ok(self.head()?.imports.contains(&export))
    }

    /// Nothing shows until the last piece has come. Returns how many records the stream gained.
    pub fn import<E: From<LedgerError>>(
        &self,
        export: u64,
        mut next: impl FnMut() -> Result<Option<Piece>, E>,
    ) -> Result<u64, E> {
        let Some(Piece::Head {
            head: source,
            delivered,
        }) = next()?
        else {
            return Err(LedgerError::Invalid("the export has no ledger".into()).into());
        };
        let source: Head = decode(&source)?;
        let (lease, mut head) = self.posted()?;
        let mut imported_streams = source.imported_streams.clone();
        imported_streams.insert(source.id, source.next);
        imported_streams.retain(|id, chunks| {
            *id != head.id && head.imported_streams.get(id).unwrap_or(&0) < chunks
        });
        let is_empty = head.next == 0;
        let before = head.records;
        if is_empty {
            head.first = source.first;
            head.next = source.first;
            head.oldest = source.oldest;
        }

        let mut items = Vec::new();
        while let Some(piece) = next()? {
            match piece {
                Piece::Page {
                    stream_id,
                    name,
                    bytes,
                } if imported_streams.contains_key(&stream_id) => items.push((name, Some(bytes))),
                Piece::Note { name, bytes } if is_empty => items.push((name, Some(bytes))),
                Piece::Chunk(bytes) if imported_streams.contains_key(&source.id) => {
                    let chunk = Chunk {
                        is_imported: true,
                        ..decode(&bytes)?
                    };
                    items.push((chunk_name(head.next), encode(&chunk)));
                    head.next += 1;
                    head.records += chunk.records.len() as u64;
                }
                _ => {}
            }
            if items.len() == ITEMS_AT_ONCE {
                lease
                    .write_each(items.drain(..))
                    .map_err(LedgerError::from)?;
            }
        }
        lease.write_each(items).map_err(LedgerError::from)?;

        for (domain, imported) in source.accounts {
            let account = head.account(&domain);
            let periods = imported
                .periods
                .iter()
                .filter(|period| imported_streams.contains_key(&period.stream_id));
            account.periods.extend(periods);
            account.dropped_until = [0, 1].map(|resolution| {
                account.dropped_until[resolution].max(imported.dropped_until[resolution])
            });
            if !self.retentions.contains_key(&domain) {
                account.retention = imported.retention;
            }
            if is_empty {
                account.subjects = imported.subjects;
                account.swept = imported.swept;
            }
        }
        // Only then does this stream go on from the other, so that its cursors hold.
        if is_empty {
            head.predecessors = source.predecessors;
            head.predecessors.insert(source.id, head.next);
        }
        head.imported_streams.extend(imported_streams);
        head.posted = head.next;
        head.imports.insert(0, export);
        head.imports.truncate(IMPORTS_REMEMBERED);
        let last = [head.item()]
            .into_iter()
            .chain(is_empty.then(|| delivered_item(delivered)));
        lease.write(last.collect()).map_err(LedgerError::from)?;
        Ok(head.records - before)
    }
}
